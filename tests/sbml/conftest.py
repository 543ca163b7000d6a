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
        texts = {
            key: str(value).lower() if isinstance(value, bool) else str(value) for key, value in attributes.items()
        }
        return f"<{name} {' '.join(f'{key}={quoteattr(text)}' for key, text in texts.items())}>{inner}</{name}>"

    def compartment(self, name, size, constant=True):
        return "Compartments", self.tag("compartment", id=name, size=size, constant=constant)

    def parameter(self, name, value=None, constant=True):
        return "Parameters", self.tag(
            "parameter", id=name, constant=constant, **{"value": value} if value is not None else {}
        )

    def species(self, name, value, compartment="V", given="Concentration", **attributes):
        usual = {
            "hasOnlySubstanceUnits": False,
            "boundaryCondition": False,
            "constant": False,
            f"initial{given}": value,
        }
        return "Species", self.tag("species", id=name, compartment=compartment, **usual | attributes)

    def reaction(self, name, reactants, products, law, local=None):
        """Each reactant or product is a species' id, or a dict of the attributes of its speciesReference."""
        inner = ""
        for title, members in (("Reactants", reactants), ("Products", products)):
            given = ({"species": member} if isinstance(member, str) else member for member in members)
            references = "".join(
                self.tag("speciesReference", **{"stoichiometry": 1, "constant": True} | g) for g in given
            )
            inner += self.tag(f"listOf{title}", references) if members else ""
        values = "".join(self.tag("localParameter", id=key, value=value) for key, value in (local or {}).items())
        inner += (
            self.tag("kineticLaw", self.math(law) + self.tag("listOfLocalParameters", values) * bool(local))
            if law
            else ""
        )
        return "Reactions", self.tag("reaction", inner, id=name, reversible=True)

    def rule(self, kind, name, formula):
        return "Rules", self.tag(f"{kind}Rule", self.math(formula), **{"variable": name} if name else {})

    def initial(self, name, formula):
        return "InitialAssignments", self.tag("initialAssignment", self.math(formula), symbol=name)

    def function(self, name, formula):
        return "FunctionDefinitions", self.tag("functionDefinition", self.math(formula), id=name)

    def constraint(self, formula):
        return "Constraints", self.tag("constraint", self.math(formula))

    def event(self, when, sets, delay=None, priority=None, early=True, initially=True, persistent=True):
        inner = self.tag("trigger", self.math(when), initialValue=initially, persistent=persistent)
        inner += "".join(self.tag(key, self.math(f)) for key, f in (("priority", priority), ("delay", delay)) if f)
        each = "".join(self.tag("eventAssignment", self.math(f), variable=name) for name, f in sets.items())
        return "Events", self.tag(
            "event", inner + self.tag("listOfEventAssignments", each), useValuesFromTriggerTime=early
        )

    def __call__(self, *parts, root="", inside="", after="", file=None, name="test"):
        lists = {title: "".join(text for section, text in parts if section == title) for title, _ in parts}
        model = self.tag(
            "model", "".join(self.tag(f"listOf{k}", v) for k, v in lists.items()) + inside, id="m", name=name
        )
        path = self.folder / (file or f"model{next(self.numbers)}.xml")
        space = "http://www.sbml.org/sbml/level3/version2/core"
        path.write_text(f'<sbml xmlns="{space}" level="3" version="2" {root}>{model}{after}</sbml>', encoding="utf-8")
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
