"""The methods of `minimize`."""
