"""The jumps of a function of time that can only be called."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from .enclosure import Span

SAMPLES = 2101  # so no pulse of a 2000th of the span falls between two
_SMALLEST = 1e-9  # jump, as a share of the largest value
_CROWD = 32  # jumps in a span, beyond which small ones are taken for a slope


def first_jump(function: Callable[[float], float], start: float, end: float, grain: float) -> Span | None:
    """Return two times around the first jump, which are neighbours or at most ``grain`` apart."""
    found, floor = None, None
    while end - start > grain:
        times = np.linspace(start, end, SAMPLES).tolist()
        values = np.array([function(t) for t in times])
        if not np.isfinite(values).all() or values.min() == values.max():  # the step reports a bad value
            break
        odd = np.pad(abs(np.diff(values, 3)) / 2, 1)  # how far each rise is from the mean of its neighbours
        least = floor or _SMALLEST * abs(values).max() + 1e-300
        peaks = 1 + np.flatnonzero(odd[1:-1] >= np.maximum(np.maximum(odd[:-2], odd[2:]), least))
        floor = floor or max(least, np.ptp(values) / _CROWD * (len(peaks) > _CROWD))
        cells = [0, *peaks[odd[peaks] >= floor], SAMPLES - 2]
        jumps = (_narrow(function, times[i], times[i + 1], floor, grain) for i in cells)
        if not (jump := next(filter(None, jumps), None)):
            break
        found, end = jump, jump[0]  # it may have hidden an earlier one
    return found


def _narrow(function: Callable[[float], float], a: float, b: float, floor: float, grain: float) -> Span | None:
    """Follow the quarter whose rise is unlike the others'. That difference soon fades, unless there is a jump."""
    while b - a > 16 * max(grain, math.ulp(a), math.ulp(b)):
        times = [a, *(a + (b - a) * share for share in (0.25, 0.5, 0.75)), b]
        rises = [after - before for before, after in pairwise(map(function, times))]
        usual = sorted(rises, key=abs)[1]
        odd, i = max((abs(rise - usual), i) for i, rise in enumerate(rises))
        if not odd > floor:
            return None
        a, b, floor = times[i], times[i + 1], max(floor, odd / 8)
    before, after = function(a), function(b)
    whole = abs(after - before)
    while b - a > grain and a < (middle := a + (b - a) / 2) < b:
        value = function(middle)
        if abs(value - before) >= abs(after - value):
            b, after = middle, value
        else:
            a, before = middle, value
    size = abs(after - before)
    rounding = size < 1e-14 and math.frexp(size)[0] == 0.5  # the last bit, as in 1 + tanh(-18)
    return (a, b) if size > max(floor, 0.9 * whole) and not rounding else None
