"""What every layer shares: pytree algebra, control flow, checks and records."""
