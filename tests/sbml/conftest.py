"""Small SBML files, from formulas in libsbml's own notation."""

import itertools
from xml.sax.saxutils import quoteattr

import pytest


class Writer:
    """Calling a Writer saves a Level 3 file and returns its path. Its other methods build the elements to pass in."""

    def __init__(self, libsbml, folder):
        self.libsbml, self.folder, self.numbers = libsbml, folder, itertools.count()

    def math(self, formula):
        return self.libsbml.writeMathMLToString(self.libsbml.parseL3Formula(formula)).partition("?>")[2]

    def tag(self, name, inner="", /, **attributes):
        """An XML element. An attribute whose value is None is left out."""
        given = {key: str(x).lower() if isinstance(x, bool) else x for key, x in attributes.items() if x is not None}
        return f"<{name} {' '.join(f'{key}={quoteattr(str(x))}' for key, x in given.items())}>{inner}</{name}>"

    def list_of(self, title, elements):
        """The element listOf<title>, or nothing if there are no elements to put in it."""
        return self.tag(f"listOf{title}", "".join(elements)) if elements else ""

    def compartment(self, name, size, constant=True):
        return "Compartments", self.tag("compartment", id=name, size=size, constant=constant)

    def parameter(self, name, value=None, constant=True):
        return "Parameters", self.tag("parameter", id=name, constant=constant, value=value)

    def species(self, name, value, compartment="V", given="Concentration", **attributes):
        usual = {"hasOnlySubstanceUnits": False, "boundaryCondition": False, "constant": False}
        attributes[f"initial{given}"] = value
        return "Species", self.tag("species", id=name, compartment=compartment, **usual | attributes)

    def reaction(self, name, reactants, products, law, local=None):
        """Each reactant or product is a species' id, or a dict of the attributes of its speciesReference."""
        inner, usual = "", {"stoichiometry": 1, "constant": True}
        for title, members in (("Reactants", reactants), ("Products", products)):
            given = ({"species": member} if isinstance(member, str) else member for member in members)
            inner += self.list_of(title, [self.tag("speciesReference", **usual | one) for one in given])
        values = [self.tag("localParameter", id=key, value=value) for key, value in (local or {}).items()]
        if law:
            inner += self.tag("kineticLaw", self.math(law) + self.list_of("LocalParameters", values))
        return "Reactions", self.tag("reaction", inner, id=name, reversible=True)

    def rule(self, kind, name, formula):
        return "Rules", self.tag(f"{kind}Rule", self.math(formula), variable=name or None)

    def variable(self, name, formula):
        """A parameter and the assignment rule that gives its value."""
        return self.parameter(name, constant=False), self.rule("assignment", name, formula)

    def initial(self, name, formula):
        return "InitialAssignments", self.tag("initialAssignment", self.math(formula), symbol=name)

    def function(self, name, formula):
        return "FunctionDefinitions", self.tag("functionDefinition", self.math(formula), id=name)

    def constraint(self, formula):
        return "Constraints", self.tag("constraint", self.math(formula))

    def event(self, when, sets, delay=None, priority=None, early=True, initially=True, persistent=True):
        inner = self.tag("trigger", self.math(when), initialValue=initially, persistent=persistent)
        inner += "".join(self.tag(key, self.math(f)) for key, f in (("priority", priority), ("delay", delay)) if f)
        each = [self.tag("eventAssignment", self.math(f), variable=name) for name, f in sets.items()]
        inner += self.list_of("EventAssignments", each)
        return "Events", self.tag("event", inner, useValuesFromTriggerTime=early)

    def __call__(self, *parts, root="", inside="", after="", file=None, name="test"):
        lists = {title: [text for section, text in parts if section == title] for title, _ in parts}
        model = self.tag("model", "".join(map(self.list_of, lists, lists.values())) + inside, id="m", name=name)
        path = self.folder / (file or f"model{next(self.numbers)}.xml")
        space = "http://www.sbml.org/sbml/level3/version2/core"
        path.write_text(f'<sbml xmlns="{space}" level="3" version="2" {root}>{model}{after}</sbml>', encoding="utf-8")
        return path

    def edit(self, path, old, new):
        """Replace `old` by `new` in a saved file, and return its path."""
        path.write_text(path.read_text().replace(old, new))
        return path


@pytest.fixture
def w(tmp_path):
    return Writer(pytest.importorskip("libsbml"), tmp_path)


@pytest.fixture
def decay(w):
    """[A]' = -k [A], from 3."""
    return (
        w.compartment("V", 2), w.species("A", 3), w.species("B", 0), w.parameter("k", 0.5),
        w.reaction("R", ["A"], ["B"], "V*k*A"),
    )  # fmt: skip
