"""Open an SBML file, refuse by name what cannot be represented, and describe its units."""

import re
from collections import Counter
from typing import Any
from xml.parsers import expat

from ...network import MAX_REACTIONS
from ..files import decode

_MAX_DEPTH = 400
_ABOUT_NOTES = {*range(10401, 10405), *range(10801, 10806)}  # libsbml's errors that concern no mathematics
_DRAWING = ("layout", "render")
_LEVEL_2_UNITS = {"substance": "mole", "time": "second", "volume": "litre", "area": "metre^2", "length": "metre"}


def library() -> Any:
    """Return libsbml, which is optional."""
    try:
        import libsbml
    except ImportError:
        raise ImportError("Reading SBML needs python-libsbml: pip install python-libsbml") from None
    return libsbml


def load(data: bytes) -> Any:
    """Return libsbml's document, which must outlive its parts."""
    document = library().readSBMLFromString(_without_drawing(_plain_xml(data)))
    _refuse_invalid(document)
    _refuse_unsupported(document)
    return document


def _plain_xml(data: bytes) -> str:
    """Return the text as libsbml wants it, checked first, as libsbml can crash on extreme input."""
    declared = re.match(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"']((?:iso-8859|windows|latin)[-\w]*)", data, re.I)
    try:
        text = decode(data, declared[1].decode() if declared else "utf-8")
    except LookupError as error:
        raise ValueError(f"it declares an {error}") from None
    text = re.sub(r"\A\s*(<\?xml[^>]*>)?", '<?xml version="1.0" encoding="UTF-8"?>', text, count=1)
    parser, open_elements = expat.ParserCreate(), []

    def enter(name: str, attributes: Any) -> None:
        open_elements.append(name)
        if len(open_elements) > _MAX_DEPTH:
            raise ValueError(f"it is nested more than {_MAX_DEPTH} deep")

    def entity(*declaration: Any) -> None:
        raise ValueError("it declares XML entities, which are not supported")

    parser.StartElementHandler, parser.EntityDeclHandler = enter, entity
    parser.EndElementHandler = lambda name: open_elements.pop()
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ValueError(f"it is cut short or not XML ({error})") from None
    return text


def _without_drawing(text: str) -> str:
    """Cut the layout and render markup, in which many tools leave faults. The lines keep their numbers."""
    layouts = r"<((?:[\w.-]+:)?listOfLayouts)\b[^>]*(?<!/)>.*?</\1\s*>"
    flags = r"\s(?:layout|render)\w*:required\s*=\s*[\"']\w*[\"']"
    return re.sub(f"{layouts}|{flags}", lambda match: "\n" * match[0].count("\n"), text, flags=re.S)


def _refuse_invalid(document: Any) -> None:
    for error in (document.getError(i) for i in range(document.getNumErrors())):
        harmless = error.getErrorId() in _ABOUT_NOTES or error.getPackage() in _DRAWING
        if error.getSeverity() >= library().LIBSBML_SEV_ERROR and not harmless:
            raise ValueError(f"line {error.getLine()} is not valid SBML: {' '.join(error.getMessage().split())}")
    model = document.getModel()
    if model is None or document.getLevel() < 2:
        raise ValueError("it holds no model of Level 2 or 3")
    for what, ids in {
        "declarations": [x.getId() for x in (*model.compartments, *model.species, *model.parameters)],
        "rules": [rule.getVariable() for rule in model.rules if not rule.isAlgebraic()],
        "initial assignments": [assignment.getSymbol() for assignment in model.initial_assignments],
    }.items():
        if repeated := [name for name, count in Counter(ids).items() if count > 1]:
            raise ValueError(f"it has several {what} of {repeated[0]!r}")


def _refuse_unsupported(document: Any) -> None:
    model = document.getModel()
    core = library().SBMLNamespaces.getSBMLNamespaceURI(document.getLevel(), document.getVersion())
    plugins = (document.getPlugin(i) for i in range(document.getNumPlugins()))
    found = {
        "algebraic rules": [rule.getId() for rule in model.rules if rule.isAlgebraic()],
        "constraints": [constraint.getId() for constraint in model.constraints if constraint.isSetMath()],
        "fast reactions": [r.getId() for r in model.reactions if r.isSetFast() and r.getFast()],
        "required packages": [
            p.getPackageName()
            for p in plugins
            if document.getLevel() > 2
            and p.getURI() != core
            and p.getPackageName() not in _DRAWING
            and document.getPackageRequired(p.getURI())
        ],
    }
    listed = [f"{what} ({', '.join(n or 'unnamed' for n in ids[:5])})" for what, ids in found.items() if ids]
    if listed:
        raise ValueError(f"it has {' and '.join(listed)}, which are not supported")
    if model.getNumReactions() > MAX_REACTIONS:
        raise ValueError(f"it has more than the limit of {MAX_REACTIONS} reactions")


def units(model: Any) -> dict[str, str]:
    """Return the units of time, of the species' amounts and of the compartments' sizes, in words."""
    old = model.getLevel() < 3

    def describe(own: str, kind: str) -> str:
        name = own or (kind if old else getattr(model, f"get{kind.title()}Units")())
        if (definition := model.getUnitDefinition(name)) is None:
            return (_LEVEL_2_UNITS.get(name, name) if old else name) or "not stated"
        return " * ".join(map(_describe, definition.getListOfUnits()))

    found = {
        "time": [describe("", "time")],
        "amount": [describe(s.getSubstanceUnits(), "substance") for s in model.species],
    }
    for compartment in model.compartments:
        if dimensions := compartment.getSpatialDimensionsAsDouble():
            kind = {1: "length", 2: "area"}.get(dimensions, "volume")
            found.setdefault(kind, []).append(describe(compartment.getUnits(), kind))
    if not old and model.isSetLengthUnits():
        found.setdefault("length", []).append(describe("", "length"))
    return {kind: ", ".join(dict.fromkeys(names)) for kind, names in found.items() if names}


def _describe(unit: Any) -> str:
    factor, power = unit.getMultiplier() * float(f"1e{unit.getScale()}"), unit.getExponentAsDouble()
    text = f"{factor:g} " * (factor != 1) + library().UnitKind_toString(unit.getKind())
    return text if power == 1 else f"{text if factor == 1 else f'({text})'}^{power:g}"
