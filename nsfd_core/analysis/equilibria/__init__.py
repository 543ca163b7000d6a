"""`nsfd analyse`: a model's equilibria, their stability and bifurcations, and R0.

The words *face*, *signed*, *width* and *log coordinates* are defined in `nsfd_core.equilibria`. A model has *memory* if
it has delays or Caputo derivatives.
"""
