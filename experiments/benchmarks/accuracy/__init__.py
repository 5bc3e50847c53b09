"""Whether `minimize` gets the right answer."""
