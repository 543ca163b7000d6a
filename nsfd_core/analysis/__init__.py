"""Equilibria, R0, stability, observed order and the audit."""
