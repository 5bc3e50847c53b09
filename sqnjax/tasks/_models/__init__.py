"""Noisy statistical and scientific models, each judged by its distance from a known minimum."""
