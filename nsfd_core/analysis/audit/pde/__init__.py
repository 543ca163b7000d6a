"""The audit of a scheme for a model with space, along a relation between h and dx."""
