"""Reading an SBML file as a Model.

The modules, in the order of their use: `screening` checks the XML before libsbml sees it. `document` parses it and
flattens submodels. `contents` and `mathml` copy its mathematics into expressions. `quantities` decides whether each id
is a state, a parameter or a formula. `reactions` makes the flows, and `building` assembles the Model.
"""
