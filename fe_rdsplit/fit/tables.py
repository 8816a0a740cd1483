"""The table ``[fit]`` of a model file: the parameters with their bounds, and the data."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..io.data.series import read_rows
from ..io.model.reader import ModelFile
from ..io.model.scope import Scope
from ..io.model.shapes import locate
from ..io.model.table import Table, flat
from ..support.checks import number, suggestion
from ..support.parallel import Array
from ..system.sensitivity.parameter import MAX_PARAMETERS

MAX_FILES = 200
MAX_ROWS = 100_000  # of all files. A run lands on each.
_DECADES = 10  # the ratio of two bounds above which a parameter is sought on a logarithmic scale


@dataclass(frozen=True)
class Unknown:
    """A parameter to fit. The search sees it as a variable that is 1 at the ``start``, and changes by about 1.

    Its ``size`` is the largest of its starts so far.
    """

    name: str
    start: float
    low: float
    high: float
    size: float

    @property
    def logarithmic(self) -> bool:
        return self.low > 0 and self.high > _DECADES * self.low

    @property
    def unit(self) -> float:
        """The change that counts as large, on a plain scale."""
        span = self.high - self.low
        return min(max(self.size, span / _DECADES), span) if span < math.inf else self.size or 1.0

    def starting_at(self, value: float) -> "Unknown":
        start = min(max(value, self.low), self.high)
        return replace(self, start=start, size=max(self.size, abs(start)))

    def variable(self, value: float) -> float:
        return 1 + (math.log(value / self.start) if self.logarithmic else (value - self.start) / self.unit)

    def value(self, variable: float) -> float:
        found = self.start * np.exp(variable - 1) if self.logarithmic else self.start + (variable - 1) * self.unit
        return float(min(max(found, self.low), self.high))

    def slope(self, value: float) -> float:
        """Return the derivative of the parameter by the variable."""
        return value if self.logarithmic else self.unit

    def nearby(self, value: float) -> float:
        """Return a change of the variable that is at most 1, and no more than the size of a value in wide bounds."""
        return min(max(abs(value), self.size / _DECADES) / self.slope(value), 1) or 1.0


@dataclass(frozen=True)
class Data:
    """One ``[[fit.data]]``, which the manual describes. ``x`` is the first column of its file, and ``y`` the second.

    Attributes
    ----------
    errors
        The standard error of each value, if it is known.
    weight
        The factor of its squared residuals.
    values
        What is set in its experiment.
    """

    label: str
    file: str
    x: Array
    y: Array
    errors: Array | None
    weight: float
    observe: str
    values: dict[str, Any]
    against: str | None
    time: float | None
    along: Array | None

    @property
    def factors(self) -> Array:
        """What turns the residuals into those of the least squares, in which no unit is left."""
        scale = np.full(len(self.y), abs(self.y).max() or 1.0) if self.errors is None else self.errors
        return math.sqrt(self.weight) / scale


def read_fit(source: ModelFile, scope: Scope, values: dict[str, Any]) -> tuple[list[Unknown], list[Data]]:
    """Read and check the table, for the parameters in ``scope``, of which some were set to these ``values``."""
    if "fit" not in source.tables:
        raise ValueError("it has no table [fit]. Add one with parameters = { NAME = [LOW, HIGH] }, and [[fit.data]]")
    table = source.tables.table("fit", "parameters data")
    bounds = flat(table.get("parameters", dict))
    keys = "file columns time_scale decimal observe set error weight against time along"
    entries = list(table.tables("data", keys, "fit.data"))
    if not 0 < len(bounds) <= MAX_PARAMETERS or not 0 < len(entries) <= MAX_FILES:
        raise ValueError(f"[fit] needs 1 to {MAX_PARAMETERS} parameters, and 1 to {MAX_FILES} tables [[fit.data]]")
    unknowns, data, rows = [_unknown(name, entry, scope) for name, entry in bounds.items()], [], 0
    for entry in entries:
        own = flat(entry.get("set", dict, {}))
        starts = {u.name: u.start for u in unknowns if u.name not in own}
        data.append(_data(entry, source, names := source.scope(values | starts | own, list(starts))))
        for name, label in names.frozen.items():
            raise ValueError(f"{label} depends on {name}, which is fitted. Give it a value that stays as it is")
        if (rows := rows + len(data[-1].x)) > MAX_ROWS:
            raise ValueError(f"the data have over {MAX_ROWS:,} rows. Thin them, or average them in bins")
    if len({own.errors is None for own in data}) > 1:
        raise ValueError(
            "some of [[fit.data]] have errors and some have none, so their weights mean nothing. Give all an error"
        )
    if rows < len(unknowns):
        raise ValueError(f"{rows} measured values cannot determine {len(unknowns)} parameters. Fit fewer")
    return unknowns, data


def _unknown(name: str, entry: Any, scope: Scope) -> Unknown:
    label = f"the bounds of {name} in [fit]"
    if name not in scope:
        raise ValueError(f"[fit] has {name!r}, which needs its start in [parameters].{suggestion(name, scope)}")
    if not isinstance(entry, list) or len(entry) != 2:
        raise ValueError(f"{label} must be [LOW, HIGH], not {entry!r}")
    low, high = (bound if bound in (-math.inf, math.inf) else scope.number(label, bound) for bound in entry)
    start = scope.number(f"the fitted parameter {name}", name, is_name=True)
    if not low < high:
        raise ValueError(f"{label} must rise, but are {low:g} and {high:g}")
    if not low <= start <= high:
        raise ValueError(f"{name} starts at {start:g}, outside its bounds in [fit], {low:g} and {high:g}")
    return Unknown(name, start, low, high, abs(start))


def _data(table: Table, source: ModelFile, scope: Scope) -> Data:
    columns = table.get("columns", list, None)
    if columns is not None and not (len(columns) in (2, 3) and all(isinstance(name, str) for name in columns)):
        raise ValueError(f"columns in {table.name} must be two headings, or three with that of the errors")
    path, decimal = locate(source.path.parent, table), table.get("decimal", str, None)
    x, y, *third = read_rows(path, columns, decimal, source.comm, ordered=False).T
    given = scope.numbers(table, time_scale="time_scale", error="error", weight="weight", time="time")
    for key in given.keys() - {"time"}:
        number(f"{key} in {table.name}", given[key], positive=True)
    if third and "error" in given:
        raise ValueError(f"{table.name} has both an error and a column of errors. Leave one out")
    errors = third[0] if third else np.full(len(y), given["error"]) if "error" in given else None
    if errors is not None and errors.min() <= 0:
        raise ValueError(
            f"the errors in '{path}' must be above zero, but one at {x[errors.argmin()]:g} is {errors.min():g}"
        )
    along = table.get("along", list, None)
    if along is not None:
        ends = [[scope.number(f"along in {table.name}", e) for e in p] if isinstance(p, list) else [] for p in along]
        if len(ends) != 2 or not ends[0] or len(ends[0]) != len(ends[1]) or ends[0] == ends[1] or "against" in table:
            raise ValueError(
                f"along in {table.name} must be two different points, as in [[0, 0], [1, 0]], and takes no against"
            )
        along = np.array(ends)
    return Data(
        table.name,
        table.get("file", str),
        x * given.get("time_scale", 1.0),
        y,
        errors,
        given.get("weight", 1.0),
        table.get("observe", str),
        flat(table.get("set", dict, {})),
        table.get("against", str, None),
        given.get("time"),
        along,
    )
