"""Positive, conservative time-stepping for compartment models."""
