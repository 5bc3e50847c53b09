"""The ready benchmark: tuned baselines, their stored trials, and the call that ranks a newcomer."""
