"""Step rules: how far to go along the direction that a curvature model gives."""
