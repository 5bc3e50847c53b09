"""`kronecker` against other optimizers for networks."""
