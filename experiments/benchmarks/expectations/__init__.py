"""`minimize_expectation`."""
