"""The forcing of a problem as a few numbers that depend on time alone, however the user has given it."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray

from ..boundary import PointSource
from ..discrete.coefficient import Coefficient, is_number
from ..discrete.formula import Formula, is_timed
from ..discrete.series import Reading, Series, consulted
from ..problem import Problem
from ..support.parallel import TINY, Array, global_max, global_sum
from ..symbolic.expressions import nodes
from ..symbolic.intervals import Bounds
from ..symbolic.separation import separate, uniform_parts

_PROBES = 256  # nodes on a rank at which a moving feature is watched
_SCOUTS = 64  # To find those, each node is looked at in at least one of so many samples.
_CHUNK = 128  # times at which the probes are evaluated at once, which bounds the memory
_BACKGROUND = 1e-3  # the share of a field's size beside which a change of it counts as small


class Signals:
    """Each callable, each part of an expression in time alone, and a measure of each field that changes its shape.

    Calling it gives a row for each time and a column for each signal, with the fields last. It is collective if there
    are any of those. A value that is not finite counts as zero: it lies in a branch that is not taken, or a step will
    report it.

    Attributes
    ----------
    uniform
        The number of signals that are no fields.
    """

    def __init__(self, problem: Problem) -> None:
        timed, space, time = [c for c in problem.coefficients if c.timed and not c.follows], problem.space, problem.time
        self._callables = list({id(c.of_time): c.of_time for c in timed if c.of_time}.values())
        of_time, parts, self._fields = partial(is_timed, time=time), dict[Any, None](), list[_Field]()
        for coefficient in (c for c in timed if not c.of_time):
            expression = coefficient.expression
            for component in (expression[index] if index else expression for index in np.ndindex(expression.ufl_shape)):
                parts |= dict.fromkeys(uniform_parts(component, of_time))
                if separate(component, of_time) is None and not _needs_facets(component):
                    self._fields.append(_Field(problem, coefficient, component))
        self._formula = Formula(ufl.classes.ExprList(*parts), space, time) if parts else None
        self.uniform = len(parts) + len(self._callables)
        self.count = self.uniform + len(self._fields)
        readings = (node for part in parts for node in nodes(part) if isinstance(node, Reading))
        self._series = {*(r.series for r in readings), *(f for f in self._callables if isinstance(f, Series))}

    def __call__(self, times: Array) -> Array:
        values = np.empty((len(times), self.count), order="F")
        columns = [*(self._formula(times) if self._formula else ()), *(_call(f, times) for f in self._callables)]
        for column, signal in enumerate(columns + [field(times) for field in self._fields]):
            values[:, column] = signal
        np.copyto(values, 0, where=~np.isfinite(values))
        return values

    def bounds(self, start: Array, end: Array) -> Sequence[Bounds]:
        """Enclose the first signals, which are the expressions, in each span of time."""
        return self._formula.bounds(start, end) if self._formula else ()

    def watch(self, times: Array) -> None:
        """Choose where to watch the fields during these times."""
        for field in self._fields:
            field.watch(times)

    def rows(self, times: Array) -> Array:
        """Return the times, among these, of the rows of each table. A callable may shift, scale or repeat one."""
        found = [series.between(times[0], times[-1]) for series in self._series]
        for function in self._callables:
            if isinstance(function, Series) or not any(consulted(function, t) for t in times[[0, -1]].tolist()):
                continue
            calls = [consulted(function, t) for t in times.tolist()]
            for start, end, before, after in zip(times, times[1:], calls, calls[1:], strict=False):
                for (series, a), (same, b) in zip(before, after, strict=False):
                    if series is same and a < b:
                        found.append(start + (series.between(a, b) - a) / (b - a) * (end - start))
        return np.concatenate([np.empty(0), *found])


def _call(function: Callable[[float], Any], times: Array) -> Any:
    if isinstance(function, Series):
        return function.sample(times)
    values = map(function, times.tolist())
    return [value if type(value) is float or is_number(value) else math.nan for value in values]


def _needs_facets(expression: Any) -> bool:
    return any(isinstance(node, ufl.classes.GeometricFacetQuantity) for node in nodes(expression))


class _Field:
    """The squared distance of a field from where it was when the watch began, at the nodes where it changes most."""

    def __init__(self, problem: Problem, coefficient: Coefficient, expression: Any) -> None:
        self._comm, present = problem.space.comm, coefficient.place.present
        for bc, values in problem.boundary_values.items():
            if coefficient in values and not isinstance(bc, PointSource):
                present = present & problem.facets_of(bc).present
        # Concentrations are taken as they were at the start, so that a resumed run sees the same.
        dependent = [d for d in (*problem.diffusivity.values(), *problem.potential.values()) if d[0] is coefficient]
        frozen = {
            f: problem.space.function(problem.initial[row])
            for d in dependent
            for row, f in (d.concentrations or {}).items()
        }
        self._formula = Formula(ufl.replace(expression, frozen) if frozen else expression, problem.space, problem.time)
        self._nodes = np.flatnonzero(present)

    def _values(self, times: Array, where: NDArray) -> Array:
        values = np.broadcast_to(self._formula(times[:, None], where), (len(times), len(where)))
        return np.where(np.isfinite(values), values, 0.0)

    def watch(self, times: Array) -> None:
        self._probes = self._nodes
        if global_max(self._comm, len(self._nodes)) > _PROBES:
            self._probes = self._most_changing(times)
        self._weights = 1 + np.arange(len(self._probes)) / _PROBES  # so that a feature that only moves shows too
        self._start = self._values(times[:1], self._probes)[0]
        self._least = (_BACKGROUND * global_max(self._comm, abs(self._start).max(initial=0))) ** 2

    def _most_changing(self, times: Array) -> NDArray:
        scouts = min(math.ceil(global_max(self._comm, len(self._nodes)) / _PROBES), _SCOUTS, len(times))
        chosen = np.full(len(times), -1)
        for scout in range(scouts):
            where = self._nodes[scout::scouts]
            start = self._values(times[:1], where)
            for turn in np.array_split(np.arange(scout, len(times), scouts), 1 + len(times) // (scouts * _CHUNK)):
                change = abs(self._values(times[turn], where) - start)
                if len(where):
                    chosen[turn] = np.where(change.max(axis=1) > TINY, where[change.argmax(axis=1)], -1)
        distinct = chosen[np.sort(np.unique(chosen, return_index=True)[1])]
        distinct = distinct[distinct >= 0]
        return distinct[:: max(math.ceil(len(distinct) / _PROBES), 1)]

    def __call__(self, times: Array) -> Array:
        chunks = (times[first : first + _CHUNK] for first in range(0, len(times), _CHUNK))
        with np.errstate(all="ignore"):
            parts = [(self._values(chunk, self._probes) - self._start) ** 2 @ self._weights for chunk in chunks]
        return global_sum(self._comm, np.concatenate([np.empty(0), *parts])) + self._least
