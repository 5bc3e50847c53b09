"""What a study costs, and whether its intervals are right."""
