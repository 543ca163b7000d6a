"""The derived scheme as text, LaTeX and Python."""
