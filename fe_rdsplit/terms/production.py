"""What the reactions produce at given concentrations, and its Jacobian."""

import numpy as np
from numpy.typing import NDArray

from ..problem import Problem
from ..support.native import INTEGER, POINTER, Library, addresses
from .rates import RateConstants
from .tables import generate

_SOURCES = ["terms/network.h", "support/lanes.h", "terms/kinetics.h", "terms/production.c"]


class Production:
    """The term ``r(c)`` at each node, for a network with at least one reaction.

    Attributes
    ----------
    rows
        The species that the kernel reads and writes, as rows of the problem, in the kernel's order.
    entries
        The two species, as rows of the problem, of each entry ``dr_i / dc_j`` that the kernel writes.
    """

    def __init__(self, problem: Problem, rates: RateConstants) -> None:
        self._rates, self._nodes = rates, problem.space.size
        tables = generate(problem.network)
        self.rows = [problem.species.index(name) for name in tables.species]
        self.entries = [(self.rows[i], self.rows[j]) for i, j in tables.entries]
        library = Library(problem.space.comm, tables.source, _SOURCES)
        self._produce = library.function("produce", INTEGER, *[POINTER] * 4)

    def evaluate(
        self, t: float, values: NDArray[np.int64], result: NDArray[np.int64], jacobian: NDArray[np.int64] | None
    ) -> None:
        """Evaluate at time ``t``. Each array holds the address of nodal values, for each of `rows` or `entries`."""
        self._rates.update(t)
        self._produce(self._nodes, *addresses(values, self._rates.table, result, jacobian))
