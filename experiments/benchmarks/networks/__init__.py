"""Optimizers on networks: the ready benchmark, larger models, and the cost of an update."""
