"""What the reactions produce at given concentrations, and its Jacobian."""

import numpy as np
from numpy.typing import NDArray

from ..discrete.state import State
from ..problem import Problem
from ..support.native import INTEGER, POINTER, Library, addresses
from .findings import Findings
from .rates import RateConstants
from .tables import SOURCES, generate


class Production:
    """The term ``r(c)`` at each node, for a network with at least one reaction.

    Laws stop at zero over a share of the sizes that ``rates`` was last given by `RateConstants.resize`.

    Attributes
    ----------
    rows
        The species that the kernel reads and writes, as rows of the problem, in the kernel's order.
    entries
        The two species, as rows of the problem, of each entry ``dr_i / dc_j`` that the kernel writes.
    """

    def __init__(self, problem: Problem, rates: RateConstants) -> None:
        self._rates, self._nodes, self._has_laws = rates, problem.space.size, bool(problem.laws)
        tables = generate(problem)
        self.rows = [problem.species.index(name) for name in tables.species]
        self.entries = [(self.rows[i], self.rows[j]) for i, j in tables.entries]
        library = Library(problem.space.comm, tables.source, [*SOURCES, "terms/production.c"], tables.flags)
        self._produce = library.function("produce", INTEGER, *[POINTER] * 5)
        self._findings = Findings(problem, rates, tables)

    def evaluate(
        self, t: float, values: NDArray[np.int64], result: NDArray[np.int64], jacobian: NDArray[np.int64] | None
    ) -> None:
        """Evaluate at time ``t``. Each array holds the address of nodal values, for each of `rows` or `entries`.

        It is collective, and raises a `StepError` where a law is not finite.
        """
        self._rates.update(t)
        self._produce(self._nodes, *addresses(values, self._rates.table, result, jacobian), self._findings.clear())
        self._findings.require_finite(t)

    def accepted(self, state: State, t: float) -> None:
        """Warn, once, of a law that is stopped at zero in the state after a step."""
        if self._has_laws:
            rows = state.values.ctypes.data + np.array(self.rows) * state.values.strides[0]
            self._rates.update(t)
            self._produce(self._nodes, *addresses(rows, self._rates.table, None, None), self._findings.clear())
            self._findings.warn(t)
