"""Discontinuities: conditions in the rates, empty sources, and events. docs/development.md explains the design."""
