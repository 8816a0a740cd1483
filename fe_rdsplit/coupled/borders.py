"""The boundary conditions of all species, on the vectors of a coupled solve."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..discrete.state import State
from ..errors import StepError
from ..problem import Problem
from ..support.parallel import Array
from ..terms.walls import Walls
from .level import Level


class Border(NamedTuple):
    """The ``nodes`` of one condition, for the species in ``row``, and their ``places`` in a vector."""

    row: int
    nodes: NDArray
    places: NDArray
    holds: bool


class Borders:
    """The terms ``b - B c``, the Dirichlet values, and what crosses.

    Attributes
    ----------
    fixed, held
        By the row of a species with Dirichlet values: those nodes as flags, and as slots.
    each
        The border of each of the problem's conditions.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._rows = problem, [problem.species.index(bc.species) for bc in problem.bcs]
        self._walls = {row: Walls(problem, problem.species[row]) for row in sorted(set(self._rows))}
        self.fixed = {row: walls.fixed for row, walls in self._walls.items() if walls.fixed is not None}

    def attach(self, level: Level) -> None:
        """Find the conditions' places on the finest level."""
        self._level, layout, self.each = level, level.layout, []
        for index, row in enumerate(self._rows):
            nodes, holds = self._walls[row].nodes(index)
            self.each.append(Border(row, nodes, layout.start[row] + layout.slot[row][nodes], holds))
        self._held = {row: np.flatnonzero(fixed) for row, fixed in self.fixed.items()}
        self.held = {row: layout.slot[row][nodes] for row, nodes in self._held.items()}
        self._places = np.concatenate([np.empty(0, int), *(layout.start[row] + s for row, s in self.held.items())])
        self._entries = [
            (block, np.array([[e] for entry, e in pattern.index.items() if row in entry]), layout.rank_in_zone[here])
            for row, nodes in self._held.items()
            for zone, (pattern, block) in enumerate(zip(level.patterns, level.blocks, strict=True))
            if len(here := nodes[layout.zone[nodes] == zone])
        ]

    def impose(self, state: State, t: float) -> None:
        """Set the Dirichlet values of a state."""
        for walls in self._walls.values():
            walls.impose(state, t)

    def move_to(self, t: float, c: Array) -> None:
        """Evaluate the conditions at the time ``t``, and give ``c`` its Dirichlet values."""
        self._terms = {}
        for index, border in enumerate(self.each):
            if border.holds:
                c[border.places] = self._walls[border.row].value(index, t)[border.nodes]
            else:
                self._terms[index] = self._walls[border.row].inflow(index, t, border.nodes)

    def clear(self, vector: Array) -> None:
        """Set a vector to zero at the Dirichlet values."""
        vector[self._places] = 0

    def add(self, c: Array, f: Array) -> None:
        """Add ``b - B c`` to ``f``."""
        for index, (load, transfer) in self._terms.items():
            places = self.each[index].places
            f[places] += load - transfer * c[places]

    def linearise(self) -> None:
        """Add ``B`` to the blocks, and take the Dirichlet values out of them."""
        for index, (_, transfer) in self._terms.items():
            if np.ndim(transfer):
                row, _, places, _ = self.each[index]
                self._level.add_to_diagonal(row, places - self._level.layout.start[row], transfer)
        for block, entries, nodes in self._entries:
            block[entries, nodes] = 0

    def inflows(self, c: Array, f: Array) -> list[Array]:
        """Return the rate at which mass comes in at each node of each border.

        At a Dirichlet value it is what keeps that value from changing, given the present ``f``.
        """
        terms = (self._terms.get(index) for index in range(len(self.each)))
        return [t[0] - t[1] * c[b.places] if t else -f[b.places] for b, t in zip(self.each, terms, strict=True)]

    def conductances(self) -> list[Array | None]:
        """Return by how much each of the `inflows` falls as the concentration rises, or None if it is prescribed."""
        level, result = self._level, list[Array | None]()
        for index, (row, _, places, holds) in enumerate(self.each):
            slots = places - level.layout.start[row]
            value = level.factors[row] * level.stencils[row].diagonal[slots] if holds else self._terms[index][1]
            result.append(abs(value) if np.ndim(value) else None)
        return result

    def check_outflow(self, old: Array, new: Array, sizes: Array, t: float) -> None:
        """Raise a `StepError` if a prescribed outflow has taken a node below zero."""
        space = self._problem.space
        for index, (load, _) in self._terms.items():
            row, nodes, places, _ = self.each[index]
            drained = (load < 0) & (new[places] < -1e-9 * sizes[row] * (old[places] > 0))
            if not self._problem.signed[row] and space.anywhere(drained):
                raise StepError(
                    f"At t = {t:.6g}, the prescribed flux of {self._problem.species[row]} takes out more than there "
                    f"is at {space.place(np.isin(np.arange(space.size), nodes[drained]))}. Lower it, or use a Robin "
                    "condition."
                )
