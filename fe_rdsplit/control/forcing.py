"""Keep steps from passing over what the coefficients do in time.

A method sees its forcing at a few times only, so no estimate of its error can show a pulse or a period between them.
The forcing is therefore sampled before the steps, and a step is shortened until a polynomial fits the samples in it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..methods.bdf import MAX_ORDER
from ..problem import Problem
from ..support.parallel import TINY, Array
from .constants import BENT, FAINT, JUMP, SAMPLES, STRAIGHT
from .sampling import Samples, is_jump, margin, sample
from .signals import Signals

_LEAST_INTERVALS = 4  # in which even the shortest span is sampled, as a corner needs two slopes on each side
_SAME_TIME = 8  # units of the last digit within which two times are one, as a `margin` lies on either side of a jump
_DIAGONAL, _LOWER = np.eye(MAX_ORDER + 2), np.tri(MAX_ORDER + 2)


@dataclass
class ForcingState:
    """The time at which the run began, its ``origin``, and the ``window`` of time that has been sampled."""

    origin: float | None = None
    window: tuple[float, float] | None = None


class Fit(NamedTuple):
    """By how much the forcing in a step differs from a ``line`` and, if that is worth knowing, from a ``parabola``.

    Both are shares of its size.
    """

    line: float = 0.0
    parabola: float = 0.0


class View(NamedTuple):
    """The ``share`` of a coupled step in which its polynomial fits the forcing, and the ``gaps`` by order.

    A gap is how far the forcing at the step's end is from the trend of so many past values, beside its peak. A step
    that holds too few samples to judge has none.
    """

    share: float
    gaps: dict[int, float]


class Forcing:
    """The coefficients of a problem that depend on time. It is false if there are none."""

    def __init__(self, problem: Problem) -> None:
        self._signals, self.state = Signals(problem), ForcingState()
        self._sampled: tuple[float, ...] = ()
        self._samples: Samples

    def __bool__(self) -> bool:
        return bool(self._signals.count)

    def begin_run(self, t: float) -> None:
        """Let the density of the samples follow a run that starts at ``t``."""
        self.state = ForcingState(origin=t)

    def forget(self) -> None:
        """Sample anew, as the user may have changed a coefficient."""
        self.state.window = None

    def look_ahead(self, t: float, end: float) -> None:
        """Have samples from ``t`` to ``end``.

        They are as dense as in a run from its origin to ``end``, so that the run's own end does not matter.
        """
        if not self:
            return
        state = self.state
        fresh = not (state.window and state.window[0] <= t and end <= state.window[1])
        if state.origin is None or state.origin > t:
            state.origin = t
        start, end = state.window = (t, end) if fresh or not state.window else state.window
        if fresh or self._sampled != (state.origin, start, end):
            intervals = max(math.ceil(SAMPLES * (end - start) / (end - state.origin)), _LEAST_INTERVALS)
            self._samples = sample(self._signals, start, end, intervals)
            self._sampled = state.origin, start, end

    def breaks_at(self, t: float, before: float) -> bool:
        """Whether a coefficient jumps or turns at ``t``, after a step of the length ``before``."""
        if not self:
            return False
        samples, uniform = self._samples, slice(self._signals.uniform)
        if t > samples.times[0]:
            passed = samples.breakpoints.searchsorted(
                [t - _SAME_TIME * math.ulp(t), t + _SAME_TIME * math.ulp(t)], "right"
            )
            return bool(passed[1] > passed[0])
        near = margin(t, before)
        far = max(STRAIGHT * min(before, samples.times[-1] - t), 2 * near)
        values = self._signals(t + np.array([-far, -near, near, far]))[:, uniform]
        early, _, late = np.diff(values, axis=0)
        turns = abs(late - early) > np.maximum(abs(late + early) / 2, JUMP * far / before * self._size(values, uniform))
        return bool(is_jump(values[1], values[2], samples.range[uniform]) or turns.any())

    def next_breakpoint(self, t: float, end: float) -> float | None:
        """Return the first after ``t``, unless it is beyond ``end`` or within rounding of either."""
        if not self:
            return None
        times = self._samples.breakpoints
        first = times.searchsorted(t + _SAME_TIME * math.ulp(t), "right")
        return float(times[first]) if first < len(times) and times[first] < end - _SAME_TIME * math.ulp(end) else None

    def peaks_to_come(self, t: float, end: float) -> list[float]:
        """Return when, up to ``end``, each signal is largest that is still faint at ``t``."""
        if not self or not len((inside := self._within(t, end - t))[0]):
            return []
        shares, values = inside[0], abs(inside[1])
        faint = values[0] < FAINT * values.max(axis=0)
        return (t + (end - t) * np.unique(shares[values[:, faint].argmax(axis=0)])).tolist()

    def _within(self, t: float, step: float) -> tuple[Array, Array]:
        """Return the samples in a step, with their times as shares of it, or none if the forcing is constant there."""
        times, changes, end = self._samples.times, self._samples.changes, t + step
        first, last = times.searchsorted([t + margin(t, step), end - margin(end, step)]).tolist()
        rows = slice(first, last if changes[max(first - 1, 0)] < changes[min(last, len(times) - 1)] else first)
        return (times[rows] - t) / step, self._samples.values[rows]

    def _size(self, values: Array, columns: slice = slice(None)) -> Array:
        return np.maximum(abs(values).max(axis=0), FAINT * self._samples.peak[columns]) + TINY

    def view(self, t: float, ages: Sequence[float], order: int, since: float, tolerance: float) -> View:
        """Find out how well a coupled step from ``t`` sees the forcing.

        Its polynomial goes through its end and ``order`` past times of these ``ages``, none before ``since``. It may
        miss the samples by as much as the error estimate can see, which is how far its end is from their trend.
        """
        if not self or not len((inside := self._within(t, step := ages[0]))[0]):
            return View(1.0, {})
        (shares, values), back = inside, np.array([0.0, *ages[: order + 1]]) / step
        times = (t + step * (1 - back)).clip(since + margin(since, step), t + step - margin(t + step, step))
        differences = _differences(back, seen := self._signals(times))
        fitted, gaps = seen[0] + _basis(back[: order + 1], 1 - shares) @ differences[:order], abs(differences)
        missed = abs(values - fitted) / (gaps[order - 1] + tolerance * np.maximum(self._size(values), abs(seen[0])))
        share = 1.0 if missed.max() <= 1 else min(float(shares[missed.max(axis=1).argmax()]), 0.5)
        largest = (gaps / (self._samples.peak + TINY)).max(axis=1).tolist() if len(shares) >= _LEAST_INTERVALS else []
        return View(share, dict(enumerate(largest, start=1)))

    def fit(self, t: float, step: float) -> Fit:
        """Measure how well a split step and its two halves can see the forcing."""
        if not self or not len((inside := self._within(t, step))[0]):
            return Fit()
        (shares, values), nodes = inside, np.array([0, 1, 0.5])
        seen = self._signals(np.array([t + margin(t, step), t + step - margin(t + step, step), t + step / 2]))
        size = np.maximum(self._size(values), self._size(seen))
        basis, differences = _basis(nodes, shares), _differences(nodes, seen)
        line, parabola = (abs(values - seen[0] - basis[:, :n] @ differences[:n]).max(axis=0) / size for n in (1, 2))
        return Fit(float(line.max()), float((parabola * (parabola > BENT * line)).max()))


def _differences(nodes: Array, values: Array) -> Array:
    """Return the coefficients of Newton's polynomial through a row of values at each node, less the first row.

    The first node is zero. Each divided difference is multiplied by the product of its other nodes. It is then the gap
    between the first value and the trend of the others.
    """
    count = len(nodes)
    products = (nodes[:, None] - nodes + _DIAGONAL[:count, :count]).cumprod(axis=1).T
    return (_LOWER[1:count, :count] * nodes[1:, None].cumprod(axis=0) / products[1:]) @ (values - values[0])


def _basis(nodes: Array, points: Array) -> Array:
    """Return what multiplies each of the `_differences`, in a row for each point."""
    return ((points[:, None] - nodes[:-1]) / nodes[1:]).cumprod(axis=1)
