"""Timing, records and the tables of the manual."""
