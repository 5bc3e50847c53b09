"""Step rules: how far to go along a model's direction, and the constraints that they obey."""
