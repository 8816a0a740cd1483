"""The times at which steps must end, because a coefficient jumps there or changes too briefly to be seen."""

import heapq
import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import ufl

from ..discrete.coefficient import is_number
from ..discrete.series import Reading, Series
from ..problem import Problem
from ..support.expressions import nodes
from ..support.parallel import global_max
from .enclosure import Span, Term, parse
from .rows import ReadingTerm, first_row
from .sampling import first_jump

_PATIENCE = 1000  # spans. Bounds that are still undecided then may never be, as those of t - t > 0
_NEGLIGIBLE = 1e-9  # of a term's size
_PIECES, _SHARE = 8, 0.6  # a step resolves a term if none of its pieces holds this share of the change


class Switches:
    """Find where a problem's coefficients jump in time. Expressions are bounded, and callables are sampled."""

    def __init__(self, problem: Problem) -> None:
        self._time, self._start, self._comm = problem.time, problem.start, problem.space.comm
        timed, terms = [c for c in problem.coefficients if c.timed], dict[int, Term]()
        readings = [n for c in timed for n in nodes(c.expression) if isinstance(n, Reading) and n.clock is self._time]
        terms |= {id(reading): ReadingTerm(reading, self._time, terms) for reading in readings}
        read = partial(parse, time=self._time, terms=terms)
        self._roots = list(dict.fromkeys(read(c.expression) for c in timed if not c.of_time))
        # In exp(-x**2 - t**2), the pulse is no part of the expression.
        mixed = [term for term in terms.values() if term.kind == "Exp" and term.timed and not term.uniform]
        self._factors = {term: read(ufl.as_ufl(ufl.exp(_in_time(term.parts[0])))) for term in mixed}
        users = [term for term in terms.values() if not term.fixed]
        self._fixed = {part: None for term in users for part in term.parts if part.fixed}
        callables = {id(c.of_time): c.of_time for c in timed if c.of_time}
        self._tabled: list[Any] = [*callables.values(), *{reading.series: None for reading in readings}]
        self._sampled = [partial(_call, f) for f in callables.values() if not isinstance(f, Series)]
        self._sampled += [partial(self._evaluate, e) for root in self._roots for e in _without_rules(root, set())]

    def next(self, t: float, end: float, horizon: float | None = None) -> float | None:
        """Return the first time in ``(t, end]`` that a step from ``t`` must not pass, if there is one.

        That is a jump, unless it is within rounding of ``t``, or the end of the longest step that resolves the
        expressions' smooth pulses. What grows without bound is judged by its size up to the ``horizon``.
        """
        grain = 1e-19 * (end - t)  # matters near zero, where floats are dense
        start = t + 8 * max(math.ulp(t), grain)
        if not (self._roots or self._tabled) or start >= end:
            return None
        for term in self._fixed:
            term.read()
        first = math.inf
        for root in self._roots:
            stop = min(first, end)
            first = min(first, _roundest(_first_switch(root, start, stop + 2 * math.ulp(stop), grain), end))
        for function in self._sampled:
            first = min(first, _roundest(first_jump(function, start, min(first, end), grain), end))
        for tabled in self._tabled:
            first = min(first, first_row(tabled, start, max(start, min(first - 2 * math.ulp(end), end)), grain))
        life = (min(self._start, t), max(end, horizon or end))
        span, visited = (start, max(start, min(first, end) - 8 * math.ulp(min(first, end)))), set[Term]()
        for root in self._roots:
            for term, floor in self._shapes(root, span, life, visited):
                first = min(first, _longest_resolved(term, span[0], min(first, span[1]), floor))
        first = -float(global_max(self._comm, -first))
        return first if first <= end else None

    def _shapes(self, term: Term, span: Span, life: Span, visited: set[Term]) -> Iterator[tuple[Term, float]]:
        """Yield the terms and factors in time alone that change in a span, each with its negligible change."""
        if term in visited or not (term.timed and term.parts) or isinstance(term.expression, ufl.classes.Condition):
            return
        visited.add(term)
        low, high = term.bounds(span)
        sizes = (max(map(abs, term.bounds(s))) for s in ((life[0], math.inf), life, span[:1] * 2, span[1:] * 2))
        floor = _NEGLIGIBLE * next((size for size in sizes if size < 1e300), 0.0) if term.known else 0.0
        if high - low <= floor:
            return
        parts = [self._factors[term]] if term in self._factors else term.parts
        if term.kind == "Conditional":
            surely, possibly = parts[0].bounds(span)
            parts = [part for part, taken in ((parts[1], possibly), (parts[2], not surely)) if taken]
        elif term.known and term.kind not in ("Sum", "Product") and not (term.kind == "Division" and parts[1].fixed):
            yield term, floor
            return
        for part in parts:
            yield from self._shapes(part, span, life, visited)

    def _evaluate(self, expression: Any, t: float) -> float:
        now = float(self._time)
        try:
            self._time.assign(t)
            return float(expression)
        except (ArithmeticError, TypeError, ValueError):
            return math.nan
        finally:
            self._time.assign(now)


def _call(function: Callable[[float], Any], t: float) -> float:
    value = function(t)
    return value if type(value) is float else float(value) if is_number(value) else math.nan


def _without_rules(term: Term, visited: set[Term]) -> Iterator[Any]:
    """Yield the largest parts in time alone that cannot be bounded."""
    if term.known or not term.timed or term in visited:
        return
    visited.add(term)
    if term.uniform and term.scalar:
        yield term.expression
    elif term.uniform and isinstance(term.expression, ufl.classes.Condition):
        yield ufl.conditional(term.expression, 1.0, 0.0)
    else:
        for part in term.parts:
            yield from _without_rules(part, visited)


def _in_time(term: Term) -> Any:
    """Return a sum without those of its terms that vary in space."""
    if term.known:
        return term.expression
    if term.kind == "Sum":
        return sum(map(_in_time, term.parts))
    if term.kind == "Product":
        return math.prod(map(_in_time, term.parts))
    return _in_time(term.parts[0]) / term.parts[1].expression if term.kind == "Division" and term.parts[1].known else 0


def _first_switch(term: Term, start: float, end: float, grain: float) -> Span | None:
    """Halve each span in which the bounds allow a jump, from the left, down to neighbouring times."""
    spans, count = [(start, end)], 0
    while spans:
        a, b = span = spans.pop()
        if not term.enclose(span, {})[1]:
            continue
        count, middle = count + 1, a + (b - a) / 2
        last = b - a <= grain or not a < middle < b
        if (last or (count > _PATIENCE and b - a < (end - start) / _PATIENCE)) and term.choices(a) == term.choices(b):
            continue
        if last:
            return span
        spans += [(middle, b), (a, middle)]
    return None


def _roundest(span: Span | None, end: float) -> float:
    """Return the time with the fewest digits within rounding of a span, or infinity without one."""
    if span is None:
        return math.inf
    a, b = span
    candidates = [0.0, *(float(f"{b:.{digits}e}") for digits in range(15))]
    return min(next((t for t in candidates if a - math.ulp(a) <= t <= b + math.ulp(b)), b), end)


def _longest_resolved(term: Term, start: float, end: float, floor: float) -> float:
    """Return about the latest end of a step that resolves a term, or infinity if the whole step does."""
    if _resolves(term, start, end, floor):
        return math.inf
    good, bad, least = start, end, max(1e-12 * (end - start), 16 * math.ulp(start))
    while bad - good > max((good - start) / 64, least):
        middle = good + (bad - good) / 2
        good, bad = (middle, bad) if _resolves(term, start, middle, floor) else (good, middle)
    return good if good > start else bad


def _resolves(term: Term, start: float, end: float, floor: float) -> bool:
    """Bounds can be too wide, so they only guide the search for two near times with very different values."""

    def value(t: float) -> float:
        return term.bounds((t, t))[0]

    def entry(a: float, b: float, before: float, after: float) -> tuple[float, ...]:
        low, high = term.bounds((a, b))
        return low - high, b - a, a, b, before, after

    times = [start + (end - start) * i / _PIECES for i in range(_PIECES + 1)]
    values = [value(t) for t in times]
    limit = max(_SHARE * (max(values) - min(values)), floor)
    widest = sorted(entry(*span, *ends) for span, ends in zip(pairwise(times), pairwise(values), strict=True))
    for _ in range(64):
        width, _length, a, b, before, after = heapq.heappop(widest)
        if not -width > limit:
            break
        if abs(after - before) > limit:
            return False
        middle = a + (b - a) / 2
        between = value(middle)
        heapq.heappush(widest, entry(a, middle, before, between))
        heapq.heappush(widest, entry(middle, b, between, after))
    return True
