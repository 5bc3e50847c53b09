"""What the curvature at a minimum tells: error bars, and derivatives through a fit."""
