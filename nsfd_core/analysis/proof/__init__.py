"""Exact algebra: proofs of identities and signs."""
