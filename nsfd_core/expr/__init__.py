"""Expressions: the graph, its parser, and what each operator means."""
