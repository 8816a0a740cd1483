"""What the reactions produce at given concentrations, and its Jacobian."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...linalg.elimination import Entry
from ...problem import Problem
from ...support.native import INTEGER, POINTER, Library, Struct, pointers
from ...support.parallel import Array
from .rates import RateConstants, Restriction
from .status import Status
from .tables import SOURCES, generate

_SOURCES = [*SOURCES, "system/reactions/term.h", "system/reactions/production.c"]


class Production:
    """The amounts that some ``reactions`` produce at some ``nodes``, each of which has one of the ``weights``.

    Laws stop at zero over a share of the sizes that ``rates`` was last given by `RateConstants.resize`.

    Attributes
    ----------
    rows
        The species that the kernel reads and writes, as rows of the problem.
    entries
        The two species, as rows of the problem, of each entry ``dr_i / dc_j`` that the kernel writes.
    changes, partials
        Each net reaction's stoichiometry by row, and the net reaction and the row of each derivative of the rates.
    reactions, instant
        The numbers of its net reactions, and whether they are instant. All are, or none.
    jumps, nonsmooth
        Whether a law has a jump, and whether one has a jump or a corner.
    produce, struct
        The kernel of ``production.c``, and after `bind` its first argument.
    constants
        What the kernel reads. It must be refreshed when the rate constants have changed.
    """

    def __init__(
        self, problem: Problem, rates: RateConstants, reactions: Sequence[int], nodes: Any, weights: Array
    ) -> None:
        tables = generate(problem, reactions, regularised=True)
        self._problem, self._nodes = problem, nodes
        self.reactions, self.instant = reactions, problem.network.net_reactions[reactions[0]].instant
        self.rows = rows = [problem.species.index(name) for name in tables.species]
        self.entries = [(rows[i], rows[j]) for i, j in tables.entries]
        self.changes = [{rows[i]: change for i, change in column} for column in tables.changes]
        self.partials = [(reaction, rows[j]) for reaction, j in tables.partials]
        self.jumps, self.nonsmooth, self._has_rate_laws = (
            any(tables.switches),
            bool(tables.switches),
            bool(tables.rate_laws),
        )
        sources = [*_SOURCES, *["system/reactions/discontinuities.c"] * self._has_rate_laws]
        self._library = Library(problem.space.comm, tables.source, sources, tables.flags)
        self.produce = self._library.function("produce", *[POINTER] * 3, INTEGER, POINTER, INTEGER)
        self._weights, self.constants = weights, rates.restricted(reactions, nodes)
        self.status = Status(problem, rates, tables, nodes)

    def bind(
        self, starts: Any, jacobian: Callable[[Entry], Array], zone: int = 0, apart: Sequence[int] = (0, 0)
    ) -> None:
        """Say where each row's nodal values start in a vector, and where each entry's lie.

        ``apart`` has the first rows of its derivatives and of its rates in a stiff ``zone``.
        """
        function = self._library.function
        self.struct = Struct(
            produce=self.produce,
            defect=function("defect") if self._has_rate_laws else None,
            chop=function("chop") if self.jumps else None,
            hidden=function("hidden") if self.nonsmooth and not self.instant else None,
            instant=self.instant,
            zone=zone,
            nodes=len(self._weights),
            first_partial=apart[0],
            first_rate=apart[1],
            row=np.array(self.rows, np.int64),
            start=np.array([starts[row] for row in self.rows], np.int64),
            weights=self._weights,
            constants=self.constants.table,
            jacobian=pointers(map(jacobian, self.entries)),
            status=self.status.address,
            state=None,
            slopes=None,
        )

    @cached_property
    def _tangent(self) -> Any:
        tables = generate(self._problem, self.reactions, regularised=True, tangent=True)
        sources = [*_SOURCES, "system/sensitivity/reactions.c"]
        return Library(self._problem.space.comm, tables.source, sources, tables.flags).function("produce_tangent")

    def tangent(self, state: Array, rates: RateConstants) -> tuple[Struct, Restriction]:
        """Return the term of a sensitivity at the concentrations in ``state``, and what it reads of the ``rates``.

        Those are the derivatives of the constants.
        """
        slopes, unused = rates.restricted(self.reactions, self._nodes), dict.fromkeys(["defect", "chop", "hidden"])
        return self.struct.replace(produce=self._tangent, state=state, slopes=slopes.table, **unused), slopes
