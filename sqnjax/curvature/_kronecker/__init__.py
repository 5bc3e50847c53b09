"""Curvature as two small matrices for each weight matrix: one for its rows, one for its columns."""
