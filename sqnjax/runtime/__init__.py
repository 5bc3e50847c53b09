"""Compiled programs, threads, devices and clocks."""
