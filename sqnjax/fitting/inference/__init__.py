"""Error bars and derivatives of a fit, both from the curvature at its minimum."""
