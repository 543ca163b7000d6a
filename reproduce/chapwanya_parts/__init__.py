"""The tables, figures and theorems that reproduce/chapwanya.py lists."""
