"""The method of `minimize_expectation`."""
