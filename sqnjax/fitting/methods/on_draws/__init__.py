"""The methods of `minimize_expectation`."""
