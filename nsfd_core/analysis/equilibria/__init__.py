"""A model's equilibria, their stability, and R0."""
