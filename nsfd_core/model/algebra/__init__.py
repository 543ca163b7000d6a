"""Equations as sums of terms, and the pairing of those terms into flows."""
