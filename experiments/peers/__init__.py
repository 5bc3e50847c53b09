"""The solvers that ours are measured against."""
