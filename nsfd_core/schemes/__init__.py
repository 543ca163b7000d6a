"""Schemes: each turns a model's structure into a Step, which the rest of the library runs or studies."""
