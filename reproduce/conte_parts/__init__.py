"""The tables, figures and theorems that reproduce/conte.py lists."""
