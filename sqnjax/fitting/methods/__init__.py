"""Each method joins a curvature model, a step rule and a sampling rule for the engine."""
