"""Exact algebra: proofs of identities and inequalities.

`proofs.prove` is the entry point. It turns expressions into quotients of polynomials (`algebra.py`, `polynomials.py`)
and decides their signs (`inequalities.py`). `field.py` offers the same arithmetic to the searches for equilibria and
Lyapunov functions, and `enclosures.py` adds interval arithmetic for irrational numbers.
"""
