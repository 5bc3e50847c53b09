"""The calls that fit, and their error bars. docs/architecture.md follows one through the layers."""
