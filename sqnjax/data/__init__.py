"""Data sets: pytrees of arrays that share their leading axis."""
