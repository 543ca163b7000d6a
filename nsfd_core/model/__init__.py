"""Expressions, flows, the Model and model files."""
