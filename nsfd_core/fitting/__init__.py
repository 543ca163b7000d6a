"""Data tables, likelihoods and intervals."""
