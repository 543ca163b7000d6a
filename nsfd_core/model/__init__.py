"""Models: how they are read, represented and saved.

`model.Model` is what users hold. It joins a `system.System`, the symbolic equations that the rest of the library reads,
with numerical values. `files` loads a model and `saving` writes one. The subpackages read the tables of a model
(`reading`) or an SBML file (`sbml`), pair the terms of equations into flows (`algebra`), find linear invariants
(`invariants`), and handle delays and Caputo derivatives (`memory`) and one-dimensional space (`spatial`).
"""
