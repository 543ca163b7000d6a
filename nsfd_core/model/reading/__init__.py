"""Reading a model's tables (see `tables.read_system`), or a Python function, into a System and its values.

A *key* is the left side of an entry, such as S or S[age]. A *member* is one element of a stratified name, such as
S[child]. A *template* is a parsed expression that still has its indices, and is expanded into one expression for each
member.
"""
