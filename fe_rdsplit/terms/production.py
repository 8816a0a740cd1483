"""What the reactions produce at given concentrations, and its Jacobian."""

from collections.abc import Callable, Sequence
from typing import Any

from ..operators.elimination import Entry
from ..problem import Problem
from ..support.native import INTEGER, POINTER, Library, Struct, pointers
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
    produce, struct
        The kernel of ``production.c``, and after `bind` its first argument.
    rates
        What the kernel reads. It must be refreshed when the rate constants have changed.
    """

    def __init__(
        self, problem: Problem, rates: RateConstants, channels: Sequence[int], nodes: Any, weights: Array
    ) -> None:
        tables = generate(problem, channels)
        self.rows = [problem.species.index(name) for name in tables.species]
        self.entries = [(self.rows[i], self.rows[j]) for i, j in tables.entries]
        self.surface = problem.sites[channels[0]].surface
        source = f"{tables.source}\n#define SURFACE {int(self.surface)}"
        library = Library(problem.space.comm, source, [*SOURCES, "terms/production.c"], tables.flags)
        self.produce = library.function("produce", POINTER, INTEGER)
        self._weights, self.rates = weights, rates.restricted(channels, nodes)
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
        self.struct = Struct(
            produce=self.produce,
            nodes=len(self._weights),
            weights=self._weights,
            constants=self.rates.table,
            conductance=pointers(map(conductance, self.rows)),
            c=pointers(map(values, self.rows)),
            result=pointers(map(result, self.rows)),
            jacobian=pointers(map(jacobian, self.entries)),
            findings=self.findings.address,
        )
