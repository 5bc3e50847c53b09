"""`minimize`, `minimize_expectation` and error bars. docs/architecture.md describes the layers."""
