"""Turns finished trials into means, intervals, speed-ups, ranks and a verdict."""
