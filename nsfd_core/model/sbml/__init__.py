"""SBML files as models.

`screening` looks at the XML before libsbml does, `document` reads and flattens it, `contents` and `mathml` copy it into
expressions, `quantities` says what each id is, `reactions` makes the flows, and `building` puts the Model together.
"""
