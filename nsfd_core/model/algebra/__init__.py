"""Multiplying equations out into sums of terms, and pairing those terms into flows."""
