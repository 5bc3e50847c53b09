"""Benchmarks, with their problems, peers and harness. `python -m experiments` lists them."""
