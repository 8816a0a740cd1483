"""The boundary conditions as data at the nodes. Every method reads them from here."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..boundary import BoundaryCondition, Dirichlet, PointSource
from ..discrete.coefficient import Coefficient
from ..discrete.place import Place
from ..discrete.points import point_weights
from ..discrete.state import State
from ..problem import Problem
from ..support.parallel import Array, global_sum, warn
from ..tags import EVERYWHERE

GAUSS = (0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6)  # the points of Gauss's rule, as shares of a step
OVERDRAWN = 1e-9  # An outflow that leaves a value below zero by this share of the species' size is past rounding.
_AXIS = "The axis is inside the body, and needs no condition. For a wire or a bead there, cut it out of the mesh."


class Condition:
    """One condition of the species in ``row``, at the ``nodes`` of this rank where it acts.

    A Dirichlet condition ``holds`` them at `value`. Any other brings in ``area * value`` in unit time, or, if it
    ``exchanges`` with the surroundings, ``area * transfer * (value - c)``.
    """

    def __init__(self, problem: Problem, bc: BoundaryCondition, coefficients: list[Coefficient]) -> None:
        self.row, self.coefficients = problem.species.index(bc.species), coefficients
        self.holds, self.exchanges = isinstance(bc, Dirichlet), len(self.coefficients) == 2
        place = problem.places[self.row]
        if self.holds:
            here = _held(problem, bc)
            self.nodes = np.flatnonzero(here)
            evaluators: list[Any] = [lambda: self.coefficients[0].nodal(pointwise=True, where=here)]
        elif isinstance(bc, PointSource):
            area = place.scale * point_weights(place, bc.at, f"point source of {bc.species} at {bc.at}")
            evaluators = [self.coefficients[0].number]
        else:
            area = (rim := _rim(problem, bc)).mass
            evaluators = [_average(coefficient, rim) for coefficient in self.coefficients]
        if not self.holds:
            self.nodes = np.flatnonzero(area)
            self.area = area[self.nodes]
        self._evaluators, self._known = evaluators, [((None,), 0.0)] * len(evaluators)
        for which in range(len(evaluators)):  # so that an invalid value shows before any step
            self._at(which, float(problem.time))

    def value(self, t: float) -> Any:
        """Return the value, the flux or the ambient concentration, as one number or one for each node."""
        return self._at(-1, t)

    def transfer(self, t: float) -> Any:
        """Return the transfer coefficient of a condition that ``exchanges``, likewise."""
        return self._at(0, t)

    def _at(self, which: int, t: float) -> Any:
        stamp: Any = self.coefficients[which].at(t)
        if stamp != self._known[which][0]:
            self._known[which] = stamp, self._evaluators[which]()
        values: Any = self._known[which][1]
        return values[self.nodes] if np.ndim(values) else values


class Conditions(list[Condition]):
    """The conditions of a problem, in its order.

    Attributes
    ----------
    fixed
        By the row of a species with Dirichlet values, those nodes as flags.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(Condition(problem, bc, problem.boundary_values[bc]) for bc in problem.bcs)
        self._problem, self.fixed = problem, dict[int, NDArray[np.bool_]]()
        for condition in reversed(self):  # where two Dirichlet conditions meet, the later one holds
            if condition.holds:
                taken = self.fixed.setdefault(condition.row, np.zeros(problem.space.size, bool))
                condition.nodes = condition.nodes[~taken[condition.nodes]]
                taken[condition.nodes] = True

    def impose(self, state: State, t: float) -> None:
        """Set the Dirichlet values of a state, and count the mass that this takes as having crossed."""
        if not self.fixed:
            return
        gained = np.zeros(len(self))
        for index, condition in enumerate(self):
            if condition.holds:
                c, nodes, values = state.values[condition.row], condition.nodes, condition.value(t)
                gained[index], c[nodes] = self._problem.storage[condition.row].mass[nodes] @ (values - c[nodes]), values
        state.crossed += global_sum(self._problem.space.comm, gained)


def _held(problem: Problem, bc: BoundaryCondition) -> NDArray[np.bool_]:
    """Return the nodes of a Dirichlet condition as flags."""
    space, place, tags = problem.space, problem.place(bc.species), problem.boundary_tags[bc]
    here = problem.facets_of(bc).present & place.present
    if not space.anywhere(here):
        if Place(space, facets=tags).size:
            raise ValueError(f"The boundary {bc.on!r} does not touch the species, which lives {place.label}.")
        if space.symmetry:
            raise ValueError(f"The boundary {bc.on!r} lies on the axis, so it can hold no value. {_AXIS}")
        raise ValueError(f"The boundary {bc.on!r} is empty, as the mesh is periodic or closed there.")
    for tag in tags if space.symmetry and tags != EVERYWHERE else ():
        if not Place(space, facets=(tag,)).size:
            warn(space.comm, f"The boundary {tag} lies on the axis, so {bc.species} is not held there. {_AXIS}")
    return here


def _rim(problem: Problem, bc: BoundaryCondition) -> Place:
    """Return the facets through which a condition lets mass in."""
    place, rim, tags = problem.place(bc.species), problem.facets_of(bc), problem.boundary_tags[bc]
    parts = [problem.facets_of(bc, (tag,)) for tag in tags] if place.whole and tags != EVERYWHERE else []
    if not all(part.size for part in parts or [rim]):
        where = "the outer boundary" if place.whole else f"the rim of the species, which lives {place.label}"
        raise ValueError(
            f"{bc.on!r} is not on {where}{', or lies on the axis' * bool(problem.space.symmetry)}, so nothing can "
            "flow in through it. For a source on an inner surface, give a Reaction on it."
        )
    return rim


def _average(coefficient: Coefficient, rim: Place) -> Callable[[], Array | float]:
    """Return a function for a coefficient's present mean over the facets around each node."""
    if coefficient.uniform:
        return coefficient.number
    averager = rim.averager(coefficient.expression)

    def evaluate() -> Array:
        rim.space.require(coefficient.label, values := averager(), signed=coefficient.signed)
        return values

    return evaluate
