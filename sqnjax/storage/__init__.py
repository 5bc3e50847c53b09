"""Files that survive a crash, locks, and what a stored result was made with."""
