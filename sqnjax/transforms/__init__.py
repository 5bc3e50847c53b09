"""Optax transformations. Their public names are in `sqnjax` itself."""
