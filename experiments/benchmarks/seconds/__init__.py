"""How long `minimize` takes."""
