"""The paper's tables and guarantees."""
