"""Read mass-action networks from SBML. What cannot be represented is refused by name, never ignored."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.parsers import expat

from ...chemistry.equation import format_sum
from ...network import MAX_REACTIONS, Reaction, ReactionNetwork
from ..files import PathLike, decode, read_bytes
from .mathml import Expander, Polynomial, constant, value

_MAX_DEPTH = 400
_ABOUT_NOTES = {*range(10401, 10405), *range(10801, 10806)}  # libsbml's errors that concern no mathematics


@dataclass(frozen=True)
class SBMLModel:
    """A model in concentrations, in the units of its file.

    Attributes
    ----------
    network
        The reactions. Boundary and constant species are folded into the rate constants.
    initial
        The concentration of each species that can change, by id.
    fixed
        The concentration of each boundary or constant species, by id.
    volume
        The size of the compartment. An amount is a concentration times this.
    """

    network: ReactionNetwork
    initial: dict[str, float]
    fixed: dict[str, float]
    volume: float


def read_sbml(path: PathLike) -> SBMLModel:
    """Read an SBML file of Level 2 or 3, with one compartment and mass-action kinetics.

    Raises
    ------
    ValueError
        If the file is broken, or has something else, such as an event or a rule. The message names it.
    """
    try:
        import libsbml
    except ImportError:
        raise ImportError("Reading SBML needs python-libsbml: pip install python-libsbml") from None
    data = read_bytes(Path(path), "SBML file")
    try:
        document = libsbml.readSBMLFromString(_plain_xml(data))
        _refuse_unsupported(libsbml, document)
        return _Reader(libsbml, document.getModel()).read()
    except ValueError as error:
        raise ValueError(f"Cannot use the SBML file '{path}': {str(error).rstrip('.')}.") from None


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


def _refuse_unsupported(libsbml: Any, document: Any) -> None:
    for error in (document.getError(i) for i in range(document.getNumErrors())):
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and error.getErrorId() not in _ABOUT_NOTES:
            raise ValueError(f"line {error.getLine()} is not valid SBML: {' '.join(error.getMessage().split())}")
    model = document.getModel()
    if model is None or document.getLevel() < 2:
        raise ValueError("it holds no model of Level 2 or 3")
    core = libsbml.SBMLNamespaces.getSBMLNamespaceURI(document.getLevel(), document.getVersion())
    plugins = (document.getPlugin(i) for i in range(document.getNumPlugins()))
    compartments = sorted({species.getCompartment() for species in model.species})
    found = {
        "events": [event.getId() for event in model.events],
        "rules": [rule.getVariable() for rule in model.rules],
        "constraints": [constraint.getId() for constraint in model.constraints],
        "several compartments": compartments if len(compartments) > 1 else [],
        "fast reactions": [r.getId() for r in model.reactions if r.isSetFast() and r.getFast()],
        "conversion factors": [x.getId() for x in (model, *model.species) if x.isSetConversionFactor()],
        "required packages": [
            p.getPackageName()
            for p in plugins
            if document.getLevel() > 2 and p.getURI() != core and document.getPackageRequired(p.getURI())
        ],
    }
    listed = [f"{what} ({', '.join(n or 'unnamed' for n in ids[:5])})" for what, ids in found.items() if ids]
    if listed:
        raise ValueError(f"it has {' and '.join(listed)}, which are not supported")
    if not model.getNumSpecies() or model.getNumReactions() > MAX_REACTIONS:
        raise ValueError(f"it must have a species, and at most {MAX_REACTIONS} reactions")


class _Reader:
    """Resolves the symbols of a model, first as initial values and then as terms of its rate laws."""

    def __init__(self, libsbml: Any, model: Any) -> None:
        self._model = model
        self._changing = {s.getId() for s in model.species if not (s.getBoundaryCondition() or s.getConstant())}
        self._at_start = Expander(libsbml, model, lambda name: constant(self._start(name)))
        self._in_time = Expander(libsbml, model, self._symbol)
        self._values: dict[str, float | None] = {}

    def read(self) -> SBMLModel:
        volume = self._volume(self._model.species[0])
        if not 0 < volume < math.inf:
            raise ValueError(f"its compartment has the size {volume}")
        values = {s.getId(): self._start(s.getId()) / self._per_concentration(s) for s in self._model.species}
        for name, concentration in values.items():
            if not 0 <= concentration < math.inf:
                raise ValueError(f"the species {name!r} starts at {concentration}")
        reactions = []
        for reaction in self._model.reactions:
            try:
                reactions += self._reactions(reaction, volume)
            except (ValueError, ArithmeticError, RecursionError, TypeError) as error:
                raise ValueError(f"in the reaction {reaction.getId()!r}, {error}") from None
        initial = {name: c for name, c in values.items() if name in self._changing}
        fixed = {name: c for name, c in values.items() if name not in initial}
        return SBMLModel(ReactionNetwork(reactions), initial, fixed, volume)

    def _volume(self, species: Any) -> float:
        compartment = self._model.getCompartment(species.getCompartment())
        point = compartment is not None and compartment.getSpatialDimensionsAsDouble() == 0
        return 1.0 if point else self._start(species.getCompartment())

    def _per_concentration(self, species: Any) -> float:
        """What a species' symbol stands for, over its concentration."""
        return self._volume(species) if species.getHasOnlySubstanceUnits() else 1.0

    def _start(self, name: str) -> float:
        """Return the value of a symbol at the start."""
        if name not in self._values:
            self._values[name] = None
            if (assignment := self._model.getInitialAssignment(name)) is None:
                self._values[name] = self._declared(name)
            else:
                try:
                    self._values[name] = value(self._at_start.expand(assignment.getMath(), {}), name)
                except (ValueError, ArithmeticError, RecursionError, TypeError) as error:
                    raise ValueError(f"in the initial assignment of {name!r}, {error}") from None
        if (result := self._values[name]) is None:
            raise ValueError(f"{name!r} is defined through itself")
        return result

    def _declared(self, name: str) -> float:
        model = self._model
        if (species := model.getSpecies(name)) is not None:
            if species.isSetInitialAmount():
                return species.getInitialAmount() * self._per_concentration(species) / self._volume(species)
            if species.isSetInitialConcentration():
                return species.getInitialConcentration() * self._per_concentration(species)
        elif (parameter := model.getParameter(name)) is not None and parameter.isSetValue():
            return parameter.getValue()
        elif (compartment := model.getCompartment(name)) is not None and not math.isnan(compartment.getSize()):
            return compartment.getSize()
        elif (reference := model.getSpeciesReference(name)) is not None:
            return reference.getStoichiometry()
        raise ValueError(f"{name!r} has no value")

    def _symbol(self, name: str) -> Polynomial:
        if name in self._changing:
            return {frozenset([(name, 1)]): self._per_concentration(self._model.getSpecies(name))}
        reaction = self._model.getReaction(name)
        return constant(self._start(name)) if reaction is None else self._rate(reaction)

    def _rate(self, reaction: Any) -> Polynomial:
        if (law := reaction.getKineticLaw()) is None:
            raise ValueError("the kinetic law is missing")
        local = {p.getId(): p for p in map(law.getParameter, range(law.getNumParameters()))}
        if unset := [name for name, parameter in local.items() if not parameter.isSetValue()]:
            raise ValueError(f"{unset[0]!r} has no value")
        return self._in_time.expand(law.getMath(), {name: constant(p.getValue()) for name, p in local.items()})

    def _side(self, references: Any) -> Counter[str]:
        side: Counter[str] = Counter()
        for reference in references:
            name, count = reference.getSpecies(), reference.getStoichiometry()
            if self._model.getSpecies(name) is None:
                raise ValueError(f"the species {name!r} is not declared")
            if reference.isSetStoichiometryMath():
                count = value(self._in_time.expand(reference.getStoichiometryMath().getMath(), {}), "a stoichiometry")
            elif reference.isSetId():
                count = self._start(reference.getId())
            if name in self._changing:
                if not (count >= 0 and float(count).is_integer()):
                    raise ValueError(f"{name} has the fractional, negative or missing stoichiometry {count:g}")
                side[name] += int(count)
        return +side

    def _reactions(self, reaction: Any, volume: float) -> list[Reaction]:
        """Turn each term of the rate law into a mass-action step with the reaction's net change."""
        left, right = self._side(reaction.reactants), self._side(reaction.products)
        if left == right:
            return []
        steps = []
        for monomial, factor in self._rate(reaction).items():
            taken, given = (left, right) if factor > 0 else (right, left)
            reactants = Counter(dict(sorted(monomial)))
            if min(reactants.values(), default=0) < 0 or (taken - given) - reactants:
                raise ValueError(
                    f"the rate law is not mass action: it uses up {format_sum(taken - given)}, "
                    f"but a term has the orders {dict(reactants)}"
                )
            steps.append((-math.copysign(1, factor), reactants, reactants + given - taken, abs(factor) / volume))
        match sorted(steps, key=lambda step: step[0]):
            case []:
                return [Reaction(f"{format_sum(left)} -> {format_sum(right)}", 0.0)]
            case [(_, a, b, kf), (_, c, d, kr)] if (a, b) == (d, c):
                return [Reaction(f"{format_sum(a)} <=> {format_sum(b)}", kf, kr)]
        return [Reaction(f"{format_sum(a)} -> {format_sum(b)}", k) for _, a, b, k in steps]
