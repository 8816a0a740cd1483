"""What a kernel found in the rate laws, turned into the same error or warning on all ranks."""

import warnings
from typing import Any

import numpy as np

from ...errors import StepError
from ...problem import Problem
from ...support.parallel import global_any, global_max
from .rates import RateConstants
from .tables import Tables


class Status:
    """The struct Status of ``network.h``. Each method but `clear` is collective. The kernel works on ``nodes``."""

    def __init__(self, problem: Problem, rates: RateConstants, tables: Tables, nodes: Any = slice(None)) -> None:
        self._problem, self._warned, self._tables = problem, rates.stopped, tables
        self._nodes = nodes
        self._data = np.empty(2 + len(tables.species) + len(tables.arguments), dtype=np.int64)
        self._values = self._data[2 : 2 + len(tables.species)].view(float)
        self._stopped = self._data[2 + len(tables.species) :]
        self.address = self._data.ctypes.data
        self.clear()

    def clear(self) -> None:
        """Forget all."""
        self._data.fill(-1)

    def require_finite(self, t: float) -> None:
        """Raise a `StepError` if a law was not finite."""
        space, (node, number) = self._problem.space, self._data[:2]
        if not self._tables.rate_laws or not global_any(space.comm, node >= 0):
            return
        found = space.comm.allgather((node, number, self._values))
        rank = next(rank for rank, (node, *_) in enumerate(found) if node >= 0)
        node, number, values = found[rank]
        law = self._tables.rate_laws[number]
        where = self._locate(node if space.comm.rank == rank else -1)
        state = ", ".join(f"{s} = {values[self._tables.species.index(s)]:.6g}" for s in sorted(law.species))
        raise StepError(
            f"The {law.label} is not finite at t = {t:.6g}, {where}{f', where {state}' * bool(state)}. Look for a "
            "division by zero, an overflow, or a root or logarithm of a negative number, and guard it with max or a "
            "condition."
        )

    def warn(self, t: float) -> None:
        """Warn of each law that was stopped at zero, the first time only."""
        space, laws, arguments = self._problem.space, self._tables.rate_laws, self._tables.arguments
        if not arguments or not global_any(space.comm, max(self._stopped.tolist()) >= 0):
            return
        stopped = np.flatnonzero(global_max(space.comm, self._stopped >= 0))
        found = {(laws[arguments[i][0]].label, arguments[i][1]): i for i in stopped}
        if new := [key for key in found if key not in self._warned]:
            self._warned.update(new)
            (label, name), where = new[0], self._locate(self._stopped[found[new[0]]])
            others = ", ".join(f"the {other}" for other, _ in new[1:])
            warnings.warn(
                f"The {label} would go on using up {name} where none is left, as at "
                f"t = {t:.6g}, {where}, so it stops there{f', and so does {others}' * bool(others)}. "
                f"If {name} may be negative, make it signed.",
                stacklevel=2,
            )

    def _locate(self, node: int) -> str:
        space = self._problem.space
        flagged = np.zeros(space.size, bool)
        flagged[self._nodes] = np.arange(len(flagged[self._nodes])) == node
        return space.locate(flagged)
