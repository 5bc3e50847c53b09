"""Many seeds in one compiled program. The public names are in `sqnjax` itself."""
