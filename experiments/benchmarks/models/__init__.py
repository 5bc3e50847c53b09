"""`sqn` against Adam and other methods with pairs, on noisy models and on the suite."""
