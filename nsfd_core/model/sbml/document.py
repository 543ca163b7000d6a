"""Parsing screened SBML files with libsbml, and flattening submodels (the comp package) into one model."""

from __future__ import annotations

import itertools
import os
from collections.abc import Sequence
from typing import Any

from nsfd_core.errors import InputError, located, quoted
from nsfd_core.model.sbml.screening import MAX_BYTES, File

MAX_SUBMODELS, _DEEPEST = 2_000, 50
# libsbml's error numbers for faults in notes, annotations, metaids and SBO terms, which do not affect the mathematics.
_HARMLESS = {*range(10307, 10310), *range(10401, 10405), *range(10801, 10806)}
_REASONS_FOLLOW = 1090104  # libsbml's general notice that flattening failed; the errors after it give the reasons
_RATE_OF = 'definitionURL="http://www.sbml.org/sbml/symbols/rateOf"'
LOCAL_MARK = "__local__"  # the suffix of a local parameter's id that was renamed before flattening


def library() -> Any:
    """The module libsbml, which is an optional dependency."""
    try:
        import libsbml
    except ImportError:
        raise InputError(
            "reading SBML needs python-libsbml, the extra sbml. Install it, with: pip install python-libsbml"
        ) from None
    return libsbml


def flat_document(files: Sequence[File]) -> Any:
    """The libsbml document of the first file, with its submodels flattened.

    The document owns the memory of its elements, so keep a reference to it for as long as any element is in use.
    """
    documents = {files[0].path: _read(files[0].text)}
    document = documents[files[0].path]
    if document.getModel() is None:
        raise InputError("the file holds no model. Export it again.")
    if document.getPlugin("comp") is None:
        return document
    for file in files[1:]:
        with located(os.path.basename(file.path)):
            documents[file.path] = _read(file.text)
    sources = {file.path: dict(file.sources) for file in files}
    _check_expansion(files[0].path, sources, documents)
    _prepare_submodels([model for parsed in documents.values() for model in _models(parsed)], document.getModel())
    if files[1:]:
        _gather(files[0].path, sources, documents)
    _flatten(document)
    return document


def _gather(first: str, sources: dict[str, dict[str, str]], documents: dict[str, Any]) -> None:
    """Copy each external model that is used into the document of the file `first`, as a local model definition.

    If libsbml resolved external models itself, it would also search other folders, and on Windows it cannot open every
    path.
    """
    plugin, names = documents[first].getPlugin("comp"), dict[tuple[str, str], str]()
    taken = {model.getId() for model in _models(documents[first])}
    queue = [(first, documents[first].getModel())]
    for path, model in queue:
        for submodel in _submodels(model):
            home, definition = _resolved(sources, documents, path, submodel.getModelRef())
            if (key := (home, definition.getId())) not in names:
                names[key] = next(name for k in itertools.count() if (name := f"definition{k}") not in taken)
                taken.add(names[key])
                copy = library().ModelDefinition(definition)
                copy.setId(names[key])
                plugin.getListOfModelDefinitions().appendAndOwn(copy)
                queue.append((home, plugin.getModelDefinition(names[key])))
            submodel.setModelRef(names[key])
    plugin.getListOfExternalModelDefinitions().clear()


def _resolved(sources: dict[str, dict[str, str]], documents: dict[str, Any], path: str, name: str) -> tuple[str, Any]:
    """The pair (file, model) that the model reference `name` in the file `path` points to.

    An empty name is the main model.
    """
    for _ in range(_DEEPEST):
        document = documents[path]
        model, plugin = document.getModel(), document.getPlugin("comp")
        if not (plugin and name and (external := plugin.getExternalModelDefinition(name))):
            if model is None or name not in ("", model.getId()):
                model = plugin and plugin.getModelDefinition(name)
            if model is None:
                raise InputError(f"a submodel needs the model {quoted(name)}, which is not defined. Add it.")
            return path, model
        path, name = sources[path][external.getSource()], external.getModelRef()
        if _edition(documents[path]) != _edition(document):
            raise InputError(
                f"the externalModelDefinition {quoted(external.getSource())} is {_edition(documents[path])}, and "
                f"cannot be flattened into {_edition(document)}. Convert both files to the same level and version."
            )
    raise _too_deep(name)


def _too_deep(name: str) -> InputError:
    return InputError(f"the submodel {quoted(name)} holds itself, or is nested over {_DEEPEST} deep. Correct the file.")


def _read(text: str) -> Any:
    document = library().readSBMLFromString(text)
    _check_log(document, "this is not valid SBML")
    return document


def _check_log(document: Any, what: str) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        drawing = error.getPackage() in ("layout", "render") or "L3 package 'layout" in error.getMessage()
        passed = drawing or error.getErrorId() in _HARMLESS or error.getErrorId() == _REASONS_FOLLOW
        if (error.isError() or error.isFatal()) and not passed:
            detail = error.getMessage().strip().rpartition("\n")[2].strip()
            said = quoted(f"{error.getShortMessage()}. {detail}", 400)
            raise InputError(f"line {error.getLine()}: {what}. libsbml says: {said} Correct or re-export the file.")


def _models(document: Any) -> list[Any]:
    plugin = document.getPlugin("comp")
    found = [document.getModel(), *(plugin.getListOfModelDefinitions() if plugin else ())]
    return [model for model in found if model is not None]


def _submodels(model: Any) -> list[Any]:
    plugin = model.getPlugin("comp")
    return list(plugin.getListOfSubmodels()) if plugin else []


def _prepare_submodels(models: Sequence[Any], main: Any) -> None:
    """Work around three faults in libsbml's flattening.

    It drops a submodel's conversionFactor, and it crashes on a kinetic law without math. It also lets a local parameter
    shadow an outer id that it substitutes into the kinetic law.
    """
    parts = [part for model in models for part in model.getListOfAllElements()]
    outer = {part.getId() for model in models if _submodels(model) for part in model.getListOfAllElements()}
    named = {part.getMetaIdRef() for part in parts if isinstance(part, library().SBaseRef)} - {""}
    for model in (model for model in models if model != main):
        for species in model.getListOfSpecies():
            if model.isSetConversionFactor() and not species.isSetConversionFactor():
                species.setConversionFactor(model.getConversionFactor())
        for reaction in (part for part in model.getListOfReactions() if part.isSetKineticLaw()):
            law = reaction.getKineticLaw()
            if not law.isSetMath():
                reaction.unsetKineticLaw()
                continue
            for local in law.getListOfLocalParameters():
                # If comp deletes a local parameter, its id must come to mean the global one, so it is not renamed.
                if local.getId() in outer and local.getMetaId() not in named:
                    law.getMath().renameSIdRefs(local.getId(), local.getId() + LOCAL_MARK)
                    local.setId(local.getId() + LOCAL_MARK)


def _edition(document: Any) -> str:
    return f"Level {document.getLevel()} Version {document.getVersion()}"


def _check_expansion(first: str, sources: dict[str, dict[str, str]], documents: dict[str, Any]) -> None:
    """Refuse submodels that would flatten into too large a model. Nesting can make the size grow exponentially."""
    known: dict[tuple[str, str, bool], tuple[int, int]] = {}

    def size(path: str, name: str, depth: int, retimed: bool = False) -> tuple[int, int]:
        """The number of submodels in the model `name`, and its length in characters once they are expanded."""
        if depth > _DEEPEST:
            raise _too_deep(name)
        if (key := (path, name, retimed)) in known:
            return known[key]
        path, model = _resolved(sources, documents, path, name)
        text = model.toSBML()
        if retimed and _RATE_OF in text:  # libsbml would not convert rateOf to the submodel's time
            raise InputError(
                f"rateOf is not supported in the submodel {quoted(model.getId())}, which has a timeConversionFactor. "
                "Write the rate out as a formula."
            )
        inner = [
            size(path, part.getModelRef(), depth + 1, retimed or part.isSetTimeConversionFactor())
            for part in _submodels(model)
        ]
        known[key] = sum(1 + n for n, _ in inner), len(text) + sum(length for _, length in inner)
        return known[key]

    count, length = size(first, "", 0)
    if count > MAX_SUBMODELS or count and length > MAX_BYTES:
        raise InputError(
            f"its submodels expand to {count:,}, in {length:,} bytes. The limits are {MAX_SUBMODELS:,} and "
            f"{MAX_BYTES:,}. Use fewer."
        )


def _flatten(document: Any) -> None:
    libsbml = library()
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)
    options.addOption("abortIfUnflattenable", "none")  # `screening` admits no other package that has mathematics
    document.getErrorLog().clearLog()
    status = document.convert(options)
    _check_log(document, "its submodels cannot be flattened")
    if status != libsbml.LIBSBML_OPERATION_SUCCESS:
        raise InputError("its submodels cannot be flattened, and libsbml gives no reason. Validate the file.")
