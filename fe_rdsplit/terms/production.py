"""What the reactions produce at given concentrations, and its Jacobian."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..operators.elimination import Entry
from ..problem import Problem
from ..support.native import INTEGER, POINTER, Library, addresses
from ..support.parallel import Array
from .findings import Findings
from .rates import RateConstants
from .tables import SOURCES, generate


class Production:
    """The amounts that some ``channels`` produce at some ``nodes``, each of which has one of the ``weights``.

    Laws stop at zero over a share of the sizes that ``rates`` was last given by `RateConstants.resize`.

    Attributes
    ----------
    rows
        The species that the kernel reads and writes, as rows of the problem.
    entries
        The two species, as rows of the problem, of each entry ``dr_i / dc_j`` that the kernel writes.
    """

    def __init__(
        self, problem: Problem, rates: RateConstants, channels: Sequence[int], nodes: Any, weights: Array
    ) -> None:
        tables = generate(problem, channels)
        self.rows = [problem.species.index(name) for name in tables.species]
        self.entries = [(self.rows[i], self.rows[j]) for i, j in tables.entries]
        source = f"{tables.source}\n#define SURFACE {int(problem.sites[channels[0]].surface)}"
        library = Library(problem.space.comm, source, [*SOURCES, "terms/production.c"], tables.flags)
        self._produce = library.function("produce", INTEGER, *[POINTER] * 7)
        self._weights, self._rates = weights, rates.restricted(channels, nodes)
        self.findings = Findings(problem, rates, tables, nodes)

    def bind(
        self,
        values: Callable[[int], Array],
        result: Callable[[int], Array],
        jacobian: Callable[[Entry], Array],
        conductance: Callable[[int], Array | None],
    ) -> None:
        """Say where each row's and each entry's nodal values lie.

        On a surface, an exchange is slowed if it is far faster than the ``conductance`` that supplies its species.
        """
        self._tables = [np.array(addresses(*map(part, self.rows))) for part in (values, result)]
        self._tables.append(np.array(addresses(*map(jacobian, self.entries))))
        self._limits = np.array(addresses(*map(conductance, self.rows)))
        self._addresses = addresses(self._weights, self._rates.table, self._limits, *self._tables)

    def add(self, t: float, *, jacobian: bool) -> None:
        """Add the amounts to the result, and subtract their derivatives from the ``jacobian``.

        The rates must be those of time ``t``. It is collective, and raises a `StepError` where a law is not finite.
        """
        self._rates.refresh()
        *given, derivatives = self._addresses
        self._produce(len(self._weights), *given, derivatives if jacobian else 0, self.findings.clear())
        self.findings.require_finite(t)
