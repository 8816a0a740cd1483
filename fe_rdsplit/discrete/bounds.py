"""Values and bounds of a scalar expression of the coordinates, by NumPy, so that nothing is compiled."""

from collections.abc import Callable
from typing import Any

import numpy as np
from ufl import classes

from ..support.expressions import Floor, evaluator, nodes
from ..support.parallel import Array
from .pointwise import _ON_ARRAYS

Bounds = tuple[Any, Any]


def _extremes(*values: Any) -> Bounds:
    stacked = np.array(np.broadcast_arrays(*values), dtype=float)
    return np.fmin.reduce(stacked), np.fmax.reduce(stacked)


def _product(a: Bounds, b: Bounds) -> Bounds:
    return _extremes(*(x * y for x in a for y in b))


def _nearest_zero(a: Bounds) -> Any:
    return np.clip(0.0, *a)


def _inverse(a: Bounds) -> Bounds:
    pole = _nearest_zero(a) == 0
    return np.where(pole, -np.inf, 1 / a[1]), np.where(pole, np.inf, 1 / a[0])


def _sine(a: Bounds, shift: float = 0.0) -> Bounds:
    low, high = _extremes(np.sin(a[0] + shift), np.sin(a[1] + shift))
    trough, crest = (
        np.ceil((a[0] + shift) / (2 * np.pi) - q) <= (a[1] + shift) / (2 * np.pi) - q for q in (0.75, 0.25)
    )
    return np.where(trough, -1.0, low), np.where(crest, 1.0, high)


def _monotone(function: Callable) -> Callable[..., Bounds]:
    return lambda *operands: _extremes(*(function(*ends) for ends in zip(*operands, strict=True)))


def _even(function: Callable) -> Callable[[Bounds], Bounds]:
    return lambda a: _extremes(*map(function, (*a, _nearest_zero(a))))


def _less(a: Bounds, b: Bounds) -> Bounds:
    return 1.0 * (a[1] < b[0]), 1.0 * (a[0] <= b[1])


_MONOTONE = "Sum Exp Ln Tanh Sinh Atan Erf MinValue MaxValue"
# A condition is 0 or 1.
RULES: dict[type, Callable[..., Bounds]] = {
    **{kind: _monotone(_ON_ARRAYS[kind]) for kind in (Floor, *(getattr(classes, n) for n in _MONOTONE.split()))},
    **dict.fromkeys([classes.LT, classes.LE], _less),
    **dict.fromkeys([classes.GT, classes.GE], lambda a, b: _less(b, a)),
    classes.Product: _product,
    classes.Division: lambda a, b: _product(a, _inverse(b)),
    classes.Power: lambda a, b: _extremes(*(x**y for x in (*a, _nearest_zero(a)) for y in b)),
    classes.Sqrt: _monotone(lambda x: np.sqrt(np.maximum(x, 0))),
    classes.Abs: _even(np.abs),
    classes.Cosh: _even(np.cosh),
    classes.Sin: _sine,
    classes.Cos: lambda a: _sine(a, np.pi / 2),
    classes.AndCondition: _monotone(np.minimum),
    classes.OrCondition: _monotone(np.maximum),
    classes.NotCondition: _monotone(lambda x: 1 - x),
    classes.Conditional: lambda c, a, b: _extremes(*(np.where(e, x, y) for e in c for x, y in zip(a, b, strict=True))),
}


def axis(node: Any) -> int | None:
    """Return which coordinate an expression is, if it is one."""
    if isinstance(node, classes.Indexed) and isinstance(node.ufl_operands[0], classes.SpatialCoordinate):
        (index,) = node.ufl_operands[1]
        return int(index) if isinstance(index, classes.FixedIndex) else None
    return None


def values(expression: Any, points: Array) -> Array:
    """Evaluate an expression of `RULES`, coordinates and Constants at points, with a row for each coordinate."""
    return np.broadcast_to(_evaluate(expression, _ON_ARRAYS, points.__getitem__, lambda x: x), points[0].shape)


def bounds(expression: Any, low: Array, high: Array) -> Bounds:
    """Enclose its values in each box, by interval arithmetic."""
    return _evaluate(expression, RULES, lambda k: (low[k], high[k]), lambda x: (x, x))


def _evaluate(expression: Any, rules: dict[type, Any], coordinate: Callable, constant: Callable) -> Any:
    known: dict[int, Any] = {}
    with np.errstate(all="ignore"):
        for node in nodes(expression, lambda node: node.ufl_operands if type(node) in RULES else ()):
            if type(node) in RULES:
                known[id(node)] = rules[type(node)](*(known[id(operand)] for operand in node.ufl_operands))
            else:
                known[id(node)] = (
                    constant(np.float64(evaluator(node)())) if (k := axis(node)) is None else coordinate(k)
                )
    return known[id(expression)]
