"""Plots, tables, pages and progress bars."""
