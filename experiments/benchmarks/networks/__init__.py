"""`kadamw` against other optimizers for networks."""
