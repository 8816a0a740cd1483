"""A value that is given by a table, of time or of any other quantity."""

from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from ufl.classes import Expr

from ..support.internals import value_of
from ..support.parallel import Array, warn
from ..symbolic.expressions import nodes
from ..symbolic.tables import Table, tabulate

_calls: ContextVar[list[tuple["Series", float]] | None] = ContextVar("calls", default=None)
_SAME_TIME = 1e-9  # the share of a table's span by which a time may pass its end, as a user's times have nine digits
_SAME_VALUE = 1e-3  # and that by which a solution may, as it has the error of its steps


class Series:
    """Straight lines between ``values`` at rising ``times``, as `read_series` returns them.

    Call it with a number for a number, or with UFL for UFL, such as the time Constant or a `concentration`.
    A time that stands twice is a jump, at which the later value holds. The end values hold outside the times,
    and the first call there gives the ``warning``, if there is one.
    """

    def __init__(
        self, times: Array, values: Array, warning: str | None = None, comm: MPI.Comm = MPI.COMM_WORLD
    ) -> None:
        self.times, self.values, self._warning, self._comm = times, values, warning, comm
        self._readings: dict[Any, Expr] = {}

    def __call__(self, t: Any) -> Any:
        if isinstance(t, Expr):
            if t not in self._readings and (not isinstance(t, fd.Constant) or t.ufl_shape):
                self._readings[t] = tabulate(self.times, self.values, t, self)
            elif t not in self._readings:  # the second term shows all who look that it depends on time
                self._readings[t] = Reading(self, t) + fd.Constant(0.0) * t
            return self._readings[t]
        if (calls := _calls.get()) is not None:
            calls.append((self, t))
        elif self._warning and np.size(t):
            self._check(np.min(t), np.max(t), _SAME_TIME * (self.times[-1] - self.times[0]))
        return self.sample(t) if np.ndim(t) else float(self.sample(t))

    @property
    def warns(self) -> bool:
        """Whether a use outside the rows would still get a warning."""
        return bool(self._warning)

    def needed_from(self, low: float, high: float) -> None:
        """Give the warning if a solution with this range passes that of the rows by more than its own error."""
        self._check(low, high, _SAME_VALUE * min(self.times[-1] - self.times[0], max(-low, high)))

    def _check(self, low: float, high: float, margin: float) -> None:
        if self._warning and max(self.times[0] - low, high - self.times[-1]) > margin:
            warning, self._warning = self._warning, None
            warn(self._comm, warning)

    def sample(self, t: Any) -> Any:
        """Return the values at a time or an array of times, without a warning."""
        return np.interp(t, self.times, self.values)

    def between(self, start: float, end: float) -> Array:
        """Return the times of the rows in a span, and the last time before each jump."""
        rows = self.times[self.times.searchsorted(start) : self.times.searchsorted(end, "right")]
        return np.append(rows, np.nextafter(rows[1:][np.diff(rows) == 0], -np.inf))


class Reading(fd.Constant):
    """A Constant that has the value of a ``series`` at the time that a ``clock`` shows, whenever it is read."""

    def __init__(self, series: Series, clock: fd.Constant) -> None:
        self.series, self.clock = series, clock
        super().__init__(0.0)

    @property
    def dat(self) -> Any:
        if (value := self.series(float(value_of(self.clock)))) != self._held.data_ro[0]:
            self._held.data = value
        return self._held

    @dat.setter
    def dat(self, held: Any) -> None:
        self._held = held

    def slope(self) -> "Reading":
        """Return the derivative by the clock."""
        with np.errstate(divide="ignore", invalid="ignore"):  # at a jump
            steps = Table(self.series.times, self.series.values).steps
        kept = np.isfinite(steps.y)
        return Reading(Series(steps.x[kept], steps.y[kept]), self.clock)

    def __repr__(self) -> str:
        return f"Reading({self.count()})"


def directions_of(constant: fd.Constant, expressions: Iterable[Expr]) -> dict[Any, Any]:
    """Return how the terminals of some expressions change with a Constant. A table that is read at it is one."""
    tables = (n for e in expressions for n in nodes(e) if isinstance(n, Reading) and n.clock is constant)
    return {constant: 1.0} | {table: table.slope() for table in tables}


def consulted(function: Callable[[float], Any], t: float) -> list[tuple[Series, float]]:
    """Return each series that a function calls for the time ``t``, with the time that it asks for."""
    calls: list[tuple[Series, float]] = []
    token = _calls.set(calls)
    try:
        function(t)
    finally:
        _calls.reset(token)
    return calls
