"""The fixed-step schemes. Each builds a `Step`, the formulas of one time step, from a model's structure.

The rest of the library runs or analyses that `Step`. `table.py` lists every built-in scheme by name.
"""
