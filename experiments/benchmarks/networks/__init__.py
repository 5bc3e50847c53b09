"""Optimizers on networks: the ready benchmark, runs with no tuning, and the cost of an update."""
