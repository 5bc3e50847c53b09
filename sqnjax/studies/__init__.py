"""Tuning optimizers, confirming them on fresh seeds, and saying which is best."""
