"""Runs trials in compiled chunks, here or on workers, and keeps them in a folder."""
