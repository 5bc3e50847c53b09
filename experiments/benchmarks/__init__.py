"""The benchmarks, grouped by what they measure."""
