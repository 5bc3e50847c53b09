"""Chooses each optimizer's settings, round by round."""
