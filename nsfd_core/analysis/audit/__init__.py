"""The properties of a scheme on a model, proved or searched."""
