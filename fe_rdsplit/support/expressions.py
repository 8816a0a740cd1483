"""What UFL lacks: a symbol for a species, the floor function, and a quick value for an expression of Constants.

UFL's algorithms cannot learn of a new type once they have run, so both types keep the code of their abstract base.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import special
from ufl import classes
from ufl.classes import Expr


class Symbol(classes.Terminal):
    """The concentration of the species ``name``, on no mesh."""

    ufl_shape = ()

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name

    def ufl_domains(self) -> tuple:
        return ()

    def is_cellwise_constant(self) -> bool:
        return False

    def evaluate(self, *arguments: Any) -> float:
        raise ValueError(f"{self!r} is a symbol, and has no value.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Symbol) and other.name == self.name

    def __hash__(self) -> int:
        return hash(repr(self))

    def __reduce__(self) -> tuple:
        return Symbol, (self.name,)

    def __repr__(self) -> str:
        return f"concentration({self.name!r})"

    def __str__(self) -> str:
        return self.name


class Floor(classes.MathFunction):
    """The largest whole number that is not above its operand."""

    def __init__(self, argument: Expr) -> None:
        super().__init__("floor", argument)

    def __reduce__(self) -> tuple:
        return Floor, self.ufl_operands


Floor._ufl_class_ = Floor


def nodes(expression: Expr, operands: Callable[[Any], Any] = lambda node: node.ufl_operands) -> Iterator[Any]:
    """Yield each object in an expression once, after its ``operands``. Equal ones are not merged."""
    stack, seen = [(expression, iter(operands(expression)))], {id(expression)}
    while stack:
        child = next(stack[-1][1], None)
        if child is None:
            yield stack.pop()[0]
        elif id(child) not in seen:
            seen.add(id(child))
            stack.append((child, iter(operands(child))))


def symbols(value: Any) -> list[str]:
    """Return the species whose symbols are in ``value``, sorted."""
    found = nodes(value) if isinstance(value, Expr) else ()
    return sorted({node.name for node in found if isinstance(node, Symbol)})


ON_NUMBERS: dict[type, Callable] = {
    **{
        getattr(classes, name): getattr(np, name.lower())
        for name in ["Abs", "Sqrt", "Exp", "Sin", "Cos", "Tan", "Sinh", "Cosh", "Tanh"]
    },
    **{getattr(classes, name): getattr(operator, name.lower()) for name in ["EQ", "NE", "LT", "LE", "GT", "GE"]},
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: operator.truediv,
    classes.Power: operator.pow,
    classes.Ln: np.log,
    classes.Asin: np.arcsin,
    classes.Acos: np.arccos,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: special.erf,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.AndCondition: operator.and_,
    classes.OrCondition: operator.or_,
    classes.NotCondition: operator.not_,
    classes.Conditional: lambda condition, yes, no: yes if condition else no,
    Floor: np.floor,
}


def evaluator(expression: Expr) -> Callable[[], float]:
    """Return a function for the present value of a scalar on no mesh, which may be infinite or NaN.

    ``float`` would visit a shared part once for each use, and raise where C does not.
    """
    order = list(nodes(expression, lambda node: node.ufl_operands if type(node) in ON_NUMBERS else ()))
    index = {id(node): i for i, node in enumerate(order)}
    values: list[Any] = [np.float64(float(n)) if isinstance(n, classes.ScalarValue) else None for n in order]
    steps = [
        (i, ON_NUMBERS[type(node)], [index[id(operand)] for operand in node.ufl_operands])
        if type(node) in ON_NUMBERS
        else (i, lambda node=node: _leaf(node), [])
        for i, node in enumerate(order)
        if values[i] is None
    ]

    def evaluate() -> float:
        with np.errstate(all="ignore"):
            for i, function, operands in steps:
                values[i] = function(*[values[j] for j in operands])
        return float(values[-1])

    return evaluate


def _leaf(node: Any) -> np.float64:
    try:
        return np.float64(node.values()[0] if hasattr(node, "values") else float(node))
    except (ArithmeticError, TypeError, ValueError):
        return np.float64("nan")
