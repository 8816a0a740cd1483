"""The boundary conditions' terms of the equation, on the vectors of a coupled solve."""

from itertools import product
from typing import Any

import numpy as np

from ..errors import StepError
from ..linalg.multigrid.level import Level
from ..problem import Problem
from ..support.native import Struct
from ..support.parallel import Array, global_any, global_max, global_sum
from .conditions import GAUSS, OVERDRAWN, Conditions


class Boundaries:
    """The terms ``b - B c`` and the Dirichlet values, in arrays over the nodes of one condition after another.

    ``B`` is added to the matrix of the ``level``, unless a ``twin`` has put it there.

    Attributes
    ----------
    rows
        The species of each condition.
    condition, nodes, positions, held
        For each node of each condition: the number of that, the node, its position in a vector of the ``level``, and
        whether it is held.
    struct
        The struct Boundaries of ``equation.c``.
    """

    def __init__(
        self, problem: Problem, conditions: Conditions, level: Level, twin: "Boundaries | None" = None
    ) -> None:
        self._problem, self._conditions = problem, conditions
        self.rows, counts = [c.row for c in conditions], [len(c.nodes) for c in conditions]
        self._parts = [slice(end - count, end) for count, end in zip(counts, np.cumsum(counts), strict=True)]
        self.condition = np.repeat(np.arange(len(conditions)), counts)
        self.nodes, self.positions, self._species = np.empty((3, sum(counts)), np.int64)
        self.held, self._value, self._load, self._transfer, self._mass, self._uncertain = np.zeros((6, sum(counts)))
        self._reactive: Array
        diagonal, self._reactive = (
            np.empty_like(self.nodes),
            np.zeros(len(self.nodes)) if twin is None else twin._reactive,
        )
        for c, part in zip(conditions, self._parts, strict=True):
            slots = level.layout.slot[c.row][c.nodes]
            diagonal[part] = level.entries((c.row, c.row), slots)
            self.nodes[part], self.positions[part] = c.nodes, level.layout.start[c.row] + slots
            self._species[part], self.held[part], self._uncertain[part] = c.row, c.holds, c.holds or c.exchanges
            if c.holds:
                self._mass[part] = problem.storage[c.row].mass[c.nodes]
            elif not twin:
                level.add_to_blocks((c.row, c.row), slots, self._transfer[part], np.ones(1))
        self._timed = [i for i, c in enumerate(conditions) if c.coefficients[0].timed and not (c.holds or c.exchanges)]
        self._drains = any(not (c.holds or problem.signed[c.row]) for c in conditions)
        self._drawn = np.zeros(len(self.nodes), bool)
        self._stamps: list[Any] = [None] * len(conditions)
        self.struct = Struct(
            count=len(self.nodes),
            position=self.positions,
            species=self._species,
            held=self.held,
            value=self._value,
            load=self._load,
            transfer=self._transfer,
            mass=self._mass,
            uncertain=self._uncertain,
            diagonal=diagonal,
            reactive=self._reactive,
        )

    def move_to(self, t: float) -> None:
        """Evaluate the conditions at the time ``t``."""
        for index, (c, part) in enumerate(zip(self._conditions, self._parts, strict=True)):
            if (stamp := [coefficient.at(t) for coefficient in c.coefficients]) == self._stamps[index]:
                continue
            if c.holds:
                self._value[part] = c.value(t)
            else:
                weight = c.area * c.transfer(t) if c.exchanges else c.area
                self._load[part], self._transfer[part] = weight * c.value(t), weight * c.exchanges
                self._drawn[part] = self._load[part] < 0
            self._stamps[index] = stamp

    def delivery(self, end: float, step: float) -> Array | None:
        """Return what each prescribed flux that changes in time brings to its nodes in a step, by Gauss's rule."""
        if not self._timed:
            return None
        amounts = np.zeros(len(self.nodes))
        for index, share in product(self._timed, GAUSS):
            condition = self._conditions[index]
            amounts[self._parts[index]] += step / 2 * (condition.area * condition.value(end - share * step))
        return amounts

    def deliver(self, amounts: Array, carried: Array, step: float) -> None:
        """Adjust those fluxes, so that an implicit step brings the ``amounts`` less what each has ``carried``."""
        weights, count = abs(amounts) + step * abs(self._load), len(self.rows)
        sums = [np.bincount(self.condition, part, count) for part in (amounts - step * self._load, weights)]
        missing, total = global_sum(self._problem.space.comm, sums)
        for index in self._timed:
            part, self._stamps[index] = self._parts[index], None
            if total[index]:
                self._load[part] += weights[part] / total[index] * ((missing[index] - carried[index]) / step)

    def by_species(self, values: Array) -> Array:
        """Sum values at the nodes of the conditions over this rank."""
        return np.bincount(self._species, values, len(self._problem.species)).astype(float)

    def stored(self, old: Array, new: Array) -> Array:
        """Return the mass that each held node has gained."""
        return self._mass * (new[self.positions] - old[self.positions])

    def check_outflow(self, old: Array, new: Array, sizes: Array, t: float) -> None:
        """Raise a `StepError` if a prescribed outflow has taken a node below zero."""
        if not self._drains or not global_any(self._problem.space.comm, np.count_nonzero(self._drawn)):
            return
        problem, space, species = self._problem, self._problem.space, self._species
        drained = self._drawn & ~problem.signed[species]
        drained &= new[self.positions] < -OVERDRAWN * sizes[species] * (old[self.positions] > 0)
        if (row := int(global_max(space.comm, species[drained].max(initial=-1)))) >= 0:
            where = space.locate(np.isin(np.arange(space.size), self.nodes[drained & (species == row)]))
            raise StepError(
                f"At t = {t:.6g}, the prescribed flux of {problem.species[row]} takes out more than there is at "
                f"{where}. Lower it, or use a Robin condition."
            )
