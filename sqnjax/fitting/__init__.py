"""`sqnjax.minimize`. docs/fitting.md describes the method."""
