"""The numerical search for equilibria, and the Newton iteration that the library shares.

A *face* of the non-negative orthant is given by a mask of the states that are not 0. A *signed* state is one that the
model allows to be negative; it belongs to every face. A state's *width* is the size against which changes in it are
measured: its magnitude, kept away from 0 if the state is signed.
"""
