"""Stepping a model through time: one driver for `solve`, `sweep` and `fit`, on single runs and on packs."""
