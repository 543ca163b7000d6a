"""`audit`: which properties of its model a scheme preserves, decided by proof or by a search for a counterexample.

`checks.py` is the entry point, and each property has a module of its own. A property is written as *claims*, which
are comparisons about one step, such as S_next >= 0. `claims.py` proves or refutes them over a `region.Region`.
"""
