"""The values that are derived from the concentrations for the output, and their derivatives by the parameters."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ...discrete.coefficient import by_region, to_ufl
from ...discrete.place import Place
from ...discrete.pointwise import Pointwise
from ...problem import Problem
from ...stepper import StrangStepper
from ...support.parallel import warn
from ...symbolic.derivatives import defined, derivative
from ...symbolic.expressions import Symbol, symbols
from ...system.sensitivity.parameter import Parameter
from .pieces import Fields


class Derived:
    """The ``expressions`` by name, each in the place where all its species live."""

    def __init__(self, stepper: StrangStepper, expressions: Mapping[str, Any]) -> None:
        self._stepper, problem = stepper, stepper.problem
        for name in expressions:
            if name in problem.species or not isinstance(name, str) or not name:
                raise ValueError(f"A derived value needs a name that no species has, not {name!r}.")
        places = {name: _common_place(problem, name, value) for name, value in expressions.items()}
        self._expressions, self.places = expressions, {name: place for name, place in places.items() if place}
        self._evaluators: dict[str | None, list[Pointwise]] = {None: self._prepare(places, expressions, [])}

    def _prepare(self, places: Mapping[str, Any], expressions: Mapping[str, Any], more: list[str]) -> list[Pointwise]:
        problem = self._stepper.problem
        space, time, species = problem.space, problem.time, [*problem.species, *more]
        return [
            Pointwise(space, time, species, {n: expressions[n] for n, own in places.items() if own is place}, place)
            for place in dict.fromkeys(places.values())
        ]

    def _differentiate(self, parameter: Parameter) -> list[Pointwise]:
        problem, slopes = self._stepper.problem, {}
        marked = {Symbol(name): Symbol(parameter.label(name)) for name in problem.species}
        for name in self.places:
            label, value = f"derived value {name}", self._expressions[name]
            whole = isinstance(value, Mapping)
            value = by_region(label, value, Place(problem.space), signed=True) if whole else to_ufl(label, value)
            directions = parameter.directions_in([value]) | marked
            parameter.require_smooth(label, value, directions)
            slopes[name] = defined(derivative(value, directions))
        return self._prepare(self.places, slopes, [symbol.name for symbol in marked.values()])

    def fields(self, by: str | None = None) -> Fields:
        """Return the present nodal values with their places, or their derivatives by a parameter."""
        stepper, values = self._stepper, self._stepper.state.values
        if by is not None and self.places:
            index = list(stepper.sensitivities).index(by)
            if by not in self._evaluators:
                self._evaluators[by] = self._differentiate(stepper.parameters[index])
            values = np.vstack([values, stepper.state.sensitivities[index].values])
        evaluators = self._evaluators[by] if self.places else []
        found = {name: row for pointwise in evaluators for name, row in pointwise(values, stepper.t).items()}
        return {name: (found[name], place) for name, place in self.places.items()}


def _common_place(problem: Problem, name: str, value: Any) -> Place | None:
    used = {s for part in (value.values() if isinstance(value, Mapping) else [value]) for s in symbols(part)}
    species = [s for s in problem.species if s in used]
    with suppress(ValueError):
        return problem.places.meeting(species, None, name)
    where = ", ".join(f"{s} lives {problem.place(s).label}" for s in species)
    warn(problem.space.comm, f"The derived value {name} is not written, as its species never meet: {where}.")
    return None
