"""What the benchmarks solve: models, losses and data."""
