"""`nsfd derive`: a scheme written out for one model, as text, LaTeX or Python.

`result.py` is the entry point. It picks a writer for the scheme (`derivation.py`, `pesn.py`, `locally_exact.py`,
`fractional.py`, or `indexed.py` for strata and cells), which writes in a notation (`notation.py` or `latex.py`).
"""
