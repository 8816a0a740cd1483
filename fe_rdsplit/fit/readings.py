"""What a run predicts for one data file, with its derivatives. There is a class for each kind of first column."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from ..discrete.series import directions_of
from ..errors import NoDerivativeError
from ..io.model.columns import Observable
from ..io.model.reader import Model
from ..io.model.scope import Scope
from ..io.output.history import WITHOUT_DERIVATIVE, History
from ..io.output.probes import Probes
from ..support.parallel import Array
from ..symbolic.derivatives import jumps_with
from ..symbolic.expressions import Symbol, nodes
from .tables import Data

_SAMPLES = 4096  # intervals of a run in which a quantity is seen to rise
_HALVINGS = 60  # of one of those, which find a time to its last digit
_KNOTS = 200  # the fewest steps through which a curve is drawn against a quantity that is not known beforehand
_OVERRUN = 2  # Data that span more than so many times the model's run are likely to be in another unit.
_ROUNDING = 1e-9  # the share of a span by which a user's number may pass its end


class Recorder:
    """Collects what some ``observables`` need of a run, for ``data``. The run calls `record` at each of the ``times``.

    Attributes
    ----------
    times
        Sorted. With ``every_step``, it records between them too.
    """

    every_step = False
    times: Array

    def __init__(self, data: Data, model: Model, scope: Scope, history: History, columns: Sequence[str]) -> None:
        self._data, self._model, self._scope, self._history = data, model, scope, history
        self._observable = Observable(f"observe in {data.label}", data.observe, columns, scope)
        self._observables = [self._observable]
        self._rows: dict[str | None, dict[str, list]] = defaultdict(lambda: defaultdict(list))

    def _directions(self, name: str) -> dict[Any, Any]:
        constant = self._scope.constants[name]
        return directions_of(constant, [observable.expression for observable in self._observables])

    def require_derivatives(self) -> None:
        """Raise a `NoDerivativeError` unless what is observed has a derivative by each varied parameter."""
        derived = [
            own
            for value in self._model.derived.values()
            for own in (value.values() if isinstance(value, dict) else [value])
        ]
        for name, constant in self._scope.constants.items():
            moves = name in self._model.stepper.sensitivities
            for observable in self._observables:
                for column in (c for c in observable.columns if moves and self._lacks_derivative(c)):
                    raise NoDerivativeError(name, f"{column} has no derivative.")
                moving = self._directions(name) | {Symbol(column): 1 for column in observable.columns if moves}
                if jumps_with(observable.expression, moving):
                    raise NoDerivativeError(name, f"it moves a jump in what {self._data.label} observes.")
            if not moves and any(node is constant for e in derived if not isinstance(e, float) for node in nodes(e)):
                raise NoDerivativeError(name, "only a derived value uses it.")

    def _lacks_derivative(self, column: str) -> bool:
        return column.startswith(WITHOUT_DERIVATIVE)

    def _measure(self, columns: list[str], by: str | None) -> dict[str, Any]:
        return self._history.measure(columns, by)

    def record(self) -> None:
        """Note the present values."""
        stepper, columns = self._model.stepper, list({c: 1 for own in self._observables for c in own.columns})
        for by in (None, *stepper.sensitivities):
            found = self._measure(columns, by) | {"t": stepper.t}
            for column in ("t", *columns):
                self._rows[by][column].append(math.nan if isinstance(found.get(column, ""), str) else found[column])

    def _evaluate(self, observable: Observable) -> Array:
        """Return its recorded values, and under them their derivative by each varied parameter."""
        rows, zeros = self._rows[None], dict.fromkeys(observable.columns, 0.0)
        slopes = (observable.slope(rows, self._rows.get(n, zeros), self._directions(n)) for n in self._scope.constants)
        return np.array([observable(rows), *slopes])

    def result(self) -> Array:
        """Return a column for each row of the data: the prediction, and its derivative by each varied parameter."""
        raise NotImplementedError


class AtTimes(Recorder):
    """The history at ``times`` that are known beforehand."""

    def __init__(self, data: Data, model: Model, scope: Scope, history: History, times: Array) -> None:
        super().__init__(data, model, scope, history, history.plain_columns)
        self.times, self._order = np.unique(times, return_inverse=True)

    def result(self) -> Array:
        return self._evaluate(self._observable)[:, self._order]


class AgainstResult(Recorder):
    """The history against a rising ``quantity`` that only the run can tell. Splines join its steps."""

    every_step = True

    def __init__(self, data: Data, model: Model, scope: Scope, history: History, quantity: Observable) -> None:
        super().__init__(data, model, scope, history, history.plain_columns)
        self._observables.append(quantity)
        self.times = np.linspace(model.stepper.t, model.end or 0, _KNOTS + 1)

    def result(self) -> Array:
        y, x = map(self._evaluate, self._observables)
        rise = _last_rise(self._data, x[0])
        kept = rise[np.append(np.diff(x[0, rise]) > _ROUNDING * np.ptp(x[0, rise]), True)]
        ys, xs = (CubicSpline(x[0, kept], rows[:, kept], axis=1) for rows in (y, x))
        found, at = ys(self._data.x), self._data.x
        found[1:] -= ys(at, 1)[0] * xs(at)[1:]  # a parameter also moves the time at which a value is reached
        return found


class Profile(Recorder):
    """Species and derived values along a line, at one ``time``."""

    def __init__(self, data: Data, model: Model, scope: Scope, history: History, time: float) -> None:
        super().__init__(data, model, scope, history, list(history.fields_by(None)))
        space, self.times = model.stepper.problem.space, np.array([time])
        if data.along is not None:
            start, direction = data.along[0], data.along[1] - data.along[0]
            points = start + data.x[:, None] * direction / np.linalg.norm(direction)
        elif space.mesh.geometric_dimension == 1:
            points = data.x[:, None]
        else:
            raise ValueError(f"{data.label} is a profile, so it needs its line, as in along = [[0, 0], [1, 0]]")
        self._probes = Probes(space, {f"number {row} of {data.file}": at for row, at in enumerate(points.tolist(), 1)})

    def _lacks_derivative(self, column: str) -> bool:
        return False

    def record(self) -> None:
        for by in (None, *self._model.stepper.sensitivities):
            fields, rows = self._history.fields_by(by), self._rows[by]
            rows["t"] = [self._model.stepper.t] * len(self._data.x)
            for name in self._observable.columns:
                found = self._probes.columns(name, *fields[name]).values()
                rows[name] = [math.nan if isinstance(value, str) else value for value in found]

    def result(self) -> Array:
        return self._evaluate(self._observable)


def is_profile(data: Data) -> bool:
    """Whether the first column is a position."""
    return data.along is not None or data.against == "x" or (data.against is None and data.time is not None)


def recorder(data: Data, model: Model, scope: Scope, history: History, *, at_one_time: bool) -> Recorder:
    """Return what suits the first column of the data. Those ``at_one_time`` have a run for each of its values."""
    start, end = model.stepper.t, model.end
    if end is None and data.time is not None:
        raise ValueError(f"{data.label} has a time, but the model asks for a steady state. Give an end in [time]")
    time = data.time if data.time is not None else start if end is None else end
    if is_profile(data):
        return Profile(data, model, scope, history, time)
    if at_one_time:
        return AtTimes(data, model, scope, history, np.full(len(data.x), time))
    if end is None or data.time is not None:
        raise ValueError(
            f"{data.label} is of one state, so its first column must be a position or a parameter. Name that in against"
        )
    if data.against in (None, "t"):
        if data.x.max() - start > _OVERRUN * (end - start):
            raise ValueError(
                f"{data.file} goes on to the time {data.x.max():g}, far past the end in [time], {end:g}. Check its "
                "unit and that its first column is the time, or move the end"
            )
        return AtTimes(data, model, scope, history, data.x)
    quantity = Observable(f"against in {data.label}", data.against, history.plain_columns, scope)
    if quantity.columns or any(node is c for c in scope.constants.values() for node in nodes(quantity.expression)):
        return AgainstResult(data, model, scope, history, quantity)
    return AtTimes(data, model, scope, history, _times_of(data, quantity, start, end))


def _last_rise(data: Data, values: Array) -> NDArray:
    """Return the indices of the last stretch in which ``values`` do not fall, and which spans the first column."""
    margin = _ROUNDING * np.ptp(values)
    stretches = np.split(np.arange(len(values)), 1 + np.flatnonzero(~(np.diff(values) >= -margin)))
    for rows in stretches[::-1]:
        if len(rows) > 1 and values[rows[0]] - margin <= data.x.min() and data.x.max() <= values[rows[-1]] + margin:
            return rows
    raise ValueError(
        f"{data.file} runs from {data.x.min():.6g} to {data.x.max():.6g}, but {data.against} does not rise through "
        f"that. It stays between {values.min():.6g} and {values.max():.6g}. Check its unit, and the end in [time]"
    )


def _times_of(data: Data, quantity: Observable, start: float, end: float) -> Array:
    """Return when a quantity of time passes each value in the first column, by bisection."""
    times = np.linspace(start, end, _SAMPLES + 1)
    rise = _last_rise(data, values := quantity({"t": times}))
    times, values = times[rise], values[rise]
    # A value that holds for a while is taken where the rise leaves it, or, at its top, where the rise arrives.
    top = data.x >= values[-1]
    index = np.where(top, values.searchsorted(values[-1]), values.searchsorted(data.x, "right")).clip(1, len(times) - 1)
    early, late = times[index - 1], times[index]
    for _ in range(_HALVINGS):
        found = quantity({"t": (middle := (early + late) / 2)})
        before = np.where(top, found < values[-1], found <= data.x)
        early, late = np.where(before, middle, early), np.where(before, late, middle)
    return early
