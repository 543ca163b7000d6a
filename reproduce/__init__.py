"""Five papers on nonstandard finite differences, rebuilt claim by claim.

Each module here is one paper, and a package `<paper>_parts` holds the sections of a long one. The package `frame` is
what they share: claims and verdicts, pages, and the command. docs/reproduce.md explains how to add a paper.
"""
