"""The rows of measured series on which steps must end."""

import math
from collections.abc import Callable
from typing import Any

import firedrake as fd

from ..discrete.series import Reading, consulted
from .enclosure import Term, parse
from .sampling import first_jump


class ReadingTerm(Term):
    """A series in an expression, which its rows bound."""

    def __init__(self, reading: Reading, time: fd.Constant, terms: dict[int, Term]) -> None:
        super().__init__(reading, [parse(time, time, terms)], time)
        self._rule, self.known = reading.series.bounds, True


def first_row(function: Callable[[float], Any], start: float, end: float, grain: float) -> float:
    """Return the first landing of a series that a function calls, or infinity. It may shift, scale or wrap time."""
    first, before = math.inf, consulted(function, start)
    if any(asked != t for t in (start, end) for _, asked in before and consulted(function, t)):
        wrap = first_jump(lambda t: sum(asked for _, asked in consulted(function, t)), start, end, grain)
        end, first = wrap or (end, first)
    for (series, a), (same, b) in zip(before, before and consulted(function, end), strict=False):
        if series is same and a < b:
            row = series.landing(a, b)
            first = min(first, row if (a, b) == (start, end) else start + (row - a) / (b - a) * (end - start))
    return first
