"""From the tables of a model, or a Python function, to a System and its values."""
