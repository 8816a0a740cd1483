"""Interval arithmetic on UFL: bounds of an expression over a span of time.

Rounding is monotone, so bounds that are computed plainly enclose the values that are computed plainly.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
import ufl.classes as uc

Span = tuple[float, float]
ANY, MAYBE = (-math.inf, math.inf), (0.0, 1.0)


def _hull(*values: float) -> Span:
    return ANY if any(map(math.isnan, values)) else (min(values), max(values))


def _overflowing(function: Callable[..., float], *arguments: float) -> float:
    try:
        return function(*arguments)
    except (OverflowError, ZeroDivisionError):
        return math.inf


def _monotone(function: Callable[[float], float], least: float = -math.inf, most: float = math.inf) -> Callable:
    return lambda x: _hull(*(_overflowing(function, min(max(end, least), most)) for end in x))


def _abs(x: Span) -> Span:
    return max(x[0], -x[1], 0.0), max(-x[0], x[1])


def _product(x: Span, y: Span) -> Span:
    return _hull(*(a * b if a and b else 0.0 for a in x for b in y))


def _division(x: Span, y: Span) -> Span:
    return ANY if y[0] <= 0 <= y[1] else _hull(*(a / b for a in x for b in y))


def _power(x: Span, y: Span) -> Span:
    if y[0] != y[1] or y[0] % 1:
        return _hull(*(_overflowing(pow, max(a, 0.0), b) for a in x for b in y))
    n = abs(y[0])
    result = _hull(*(math.copysign(_overflowing(pow, abs(a), n), a) for a in (x if n % 2 else _abs(x))))
    return result if y[0] >= 0 else _division((1.0, 1.0), result)


def _passes(x: Span, phase: float, period: float) -> bool:
    return x[0] < x[1] and (x[1] - x[0] >= period or (phase - x[0]) % period <= x[1] - x[0])


def _wave(function: Callable[[float], float], crest: float, x: Span) -> Span:
    low, high = _hull(*map(function, x)) if x[1] - x[0] < math.tau else (-1.0, 1.0)
    return -1.0 if _passes(x, crest + math.pi, math.tau) else low, 1.0 if _passes(x, crest, math.tau) else high


def _on_cut(y: Span, x: Span) -> bool:
    return x[0] <= 0 and y[0] <= 0 <= y[1] and (y[0] < 0 or (x[0] < x[1] and x[1] >= 0))


def _truth(always: bool, never: bool) -> Span:
    return (1.0, 1.0) if always else (0.0, 0.0) if never else MAYBE


def _min(x: Span, y: Span) -> Span:
    return min(x[0], y[0]), min(x[1], y[1])


def _max(x: Span, y: Span) -> Span:
    return max(x[0], y[0]), max(x[1], y[1])


_TESTS: dict[str, Callable[..., Span]] = {
    "LT": lambda x, y: _truth(x[1] < y[0], x[0] >= y[1]),
    "LE": lambda x, y: _truth(x[1] <= y[0], x[0] > y[1]),
    "GT": lambda x, y: _truth(x[0] > y[1], x[1] <= y[0]),
    "GE": lambda x, y: _truth(x[0] >= y[1], x[1] < y[0]),
    "EQ": lambda x, y: _truth(x[0] == x[1] == y[0] == y[1], x[1] < y[0] or x[0] > y[1]),
    "NE": lambda x, y: _truth(x[1] < y[0] or x[0] > y[1], x[0] == x[1] == y[0] == y[1]),
    "Floor": _monotone(math.floor, -1e308, 1e308),
    "Ceil": _monotone(math.ceil, -1e308, 1e308),
}
_RULES: dict[str, Callable[..., Span]] = _TESTS | {
    "Sum": lambda x, y: _hull(*map(operator.add, x, y)),
    "Product": _product,
    "Division": _division,
    "Power": _power,
    "Abs": _abs,
    "MinValue": _min,
    "MaxValue": _max,
    "AndCondition": _min,
    "OrCondition": _max,
    "NotCondition": lambda x: (1 - x[1], 1 - x[0]),
    "Conditional": lambda c, x, y: _hull(*x, *y),  # while it is undecided
    "Sqrt": _monotone(math.sqrt, 0),
    "Exp": _monotone(math.exp),
    "Ln": _monotone(math.log, 5e-324),
    "Sin": partial(_wave, math.sin, math.pi / 2),
    "Cos": partial(_wave, math.cos, 0),
    "Tan": lambda x: ANY if _passes(x, math.pi / 2, math.pi) else _monotone(math.tan, -1e308, 1e308)(x),
    "Sinh": _monotone(math.sinh, -710, 710),
    "Cosh": lambda x: _monotone(math.cosh)(_abs(x)),
    "Tanh": _monotone(math.tanh),
    "Asin": _monotone(math.asin, -1, 1),
    "Acos": _monotone(math.acos, -1, 1),
    "Atan": _monotone(math.atan),
    "Erf": _monotone(math.erf),
    "Atan2": lambda y, x: (-math.pi, math.pi) if _on_cut(y, x) else _hull(*(math.atan2(a, b) for a in y for b in x)),
}


class Term:
    """A part of an expression. What varies in space, is no scalar or has no rule here may have any value.

    Attributes
    ----------
    timed
        Whether it depends on time.
    uniform
        Whether it is the same everywhere.
    known
        Whether it is uniform, and there are rules for all of it.
    """

    def __init__(self, expression: Any, parts: list["Term"], time: fd.Constant) -> None:
        self.expression, self.parts, self.kind = expression, parts, type(expression).__name__
        self.timed: bool = expression is time or any(part.timed for part in parts)
        self.uniform: bool = all(part.uniform for part in parts) and not _is_field(expression)
        self.scalar = not isinstance(expression, uc.MultiIndex | uc.Label) and not (
            isinstance(expression, uc.Condition) or expression.ufl_shape or expression.ufl_free_indices
        )
        self._rule = _RULES.get(self.kind) if self.scalar or isinstance(expression, uc.Condition) else None
        self.fixed = self.uniform and self.scalar and not self.timed
        self.known: bool = self.fixed or expression is time or bool(self._rule and all(p.known for p in parts))
        self._value = ANY

    def read(self) -> None:
        """Take the present value of a ``fixed`` term, whose Constants the user may have assigned."""
        try:
            self._value = _hull(float(self.expression))
        except (ArithmeticError, TypeError, ValueError):
            self._value = ANY

    def bounds(self, span: Span) -> Span:
        """Return bounds of the values in a span of time."""
        return self.enclose(span, {})[0]

    def enclose(self, span: Span, seen: dict["Term", tuple[Span, bool]]) -> tuple[Span, bool]:
        """Return the bounds, and whether it may jump. ``seen`` gets the same for each part that is in force."""
        if self.fixed or not self.parts:
            return span if self.timed else self._value, False
        if self not in seen:
            seen[self] = self._combine(span, seen)
        return seen[self]

    def _combine(self, span: Span, seen: dict["Term", tuple[Span, bool]]) -> tuple[Span, bool]:
        if self.kind == "Conditional" and (test := self.parts[0].enclose(span, seen)[0]) != MAYBE:
            return self.parts[1 if test[0] else 2].enclose(span, seen)
        spans, jumps = zip(*[part.enclose(span, seen) for part in self.parts], strict=True)
        result = self._rule(*spans) if self._rule else ANY
        breaks = self.known and (self.kind in _TESTS or (self.kind == "Atan2" and _on_cut(*spans)))
        return result, result[0] != result[1] and (breaks or any(jumps))

    def choices(self, t: float) -> list[Any]:
        """Return the side of each test at a time. It can jump only where these change."""
        seen: dict[Term, tuple[Span, bool]] = {}
        self.enclose((t, t), seen)
        tests = [value for term, (value, _) in seen.items() if term.kind in _TESTS]
        return [*tests, *(round(value[0]) for term, (value, _) in seen.items() if term.known and term.kind == "Atan2")]


def _is_field(expression: Any) -> bool:
    if isinstance(expression, uc.Coefficient):
        return expression.ufl_element().family() != "Real"
    return isinstance(expression, uc.GeometricQuantity)


def parse(expression: Any, time: fd.Constant, terms: dict[int, Term]) -> Term:
    """Return the term of an expression. ``terms`` gets it and all of its parts, each once."""
    if id(expression) not in terms:
        parts = [parse(part, time, terms) for part in expression.ufl_operands]
        terms[id(expression)] = parts[0] if isinstance(expression, uc.Variable) else Term(expression, parts, time)
    return terms[id(expression)]
