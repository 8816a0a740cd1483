"""A scalar UFL expression as a list of NumPy operations, so that evaluating it again takes no symbolic work."""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.classes import Expr

from . import tables
from .expressions import Floor, nodes
from .tables import Table, table_of


def _choose(condition: Any, then: Any, otherwise: Any) -> Any:
    """As ``np.where``, which would turn numbers into arrays and slow down all that follows."""
    return np.where(condition, then, otherwise) if type(condition) is np.ndarray else then if condition else otherwise


OPERATIONS: dict[type, Callable] = {
    **{
        getattr(classes, name): getattr(np, name.lower())
        for name in ["Abs", "Sqrt", "Exp", "Sin", "Cos", "Tan", "Sinh", "Cosh", "Tanh"]
    },
    **{getattr(classes, name): getattr(operator, name.lower()) for name in ["EQ", "NE", "LT", "LE", "GT", "GE"]},
    **{getattr(classes, f"Bessel{kind}"): getattr(special, f"{kind.lower()}v") for kind in "JYIK"},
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
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Conditional: _choose,
    classes.ExprList: lambda *values: values,
    Floor: np.floor,
    Table: lambda table, x: table(x),
}


class Tape:
    """The operations of an expression in order, each once.

    Parameters
    ----------
    is_input
        Picks the parts that the tape does not look into. So are all that have none of the `OPERATIONS`.

    Attributes
    ----------
    inputs
        The parts whose values a call needs, in order.
    """

    def __init__(self, expression: Expr, is_input: Callable[[Any], bool] = lambda node: False) -> None:
        def operands(node: Any) -> Any:
            return tables.operands(node) if _is_known(node) and not is_input(node) else ()

        order = list(nodes(expression, operands))
        self.inputs = [node for node in order if not operands(node)]
        steps = [node for node in order if operands(node)]
        last_use = {id(operand): node for node in steps for operand in operands(node)}
        slot, size = {id(node): i for i, node in enumerate(self.inputs)}, len(self.inputs)
        self._steps, free, held = [], list[int](), dict[int, Table]()
        for node in steps:  # on a large mesh each value is a large array, so it is overwritten once it has been used
            free += dict.fromkeys(slot[id(operand)] for operand in operands(node) if last_use[id(operand)] is node)
            slot[id(node)], size = (free.pop(), size) if free else (size, size + 1)
            first, *others = (slot[id(operand)] for operand in operands(node))
            if table := table_of(node):  # it gets a slot of its own, as the first operand
                first, others, held[size], size = size, [first], table, size + 1
            self._steps.append((slot[id(node)], Table if table else type(node), first, others))
        self._room, self._result = [held.get(i) for i in range(len(self.inputs), size)], slot[id(expression)]

    @np.errstate(all="ignore")
    def __call__(self, inputs: Sequence[Any], operations: Mapping[type, Callable] = OPERATIONS) -> Any:
        """Return the value, which may be infinite or NaN. Other ``operations`` give another arithmetic."""
        values = [*inputs, *self._room]
        for result, kind, first, others in self._steps:
            if len(others) == 1:  # most are, and for plain numbers the unpacking would cost more than they do
                values[result] = operations[kind](values[first], values[others[0]])
            else:
                values[result] = operations[kind](values[first], *map(values.__getitem__, others))
        return values[self._result]


def _is_known(node: Any) -> bool:
    return type(node) in OPERATIONS or bool(table_of(node))


def holding(expression: Expr, is_wanted: Callable[[Any], bool]) -> set[int]:
    """Return the ids of the parts of an expression that are wanted, or hold one that is."""
    found: set[int] = set()
    for node in nodes(expression):
        if is_wanted(node) or any(id(operand) in found for operand in node.ufl_operands):
            found.add(id(node))
    return found


def written_out(expression: Expr, is_wanted: Callable[[Any], bool]) -> Expr:
    """Write out the vectors and derivatives in a scalar, if any stand between it and a wanted part."""
    between = holding(expression, is_wanted)
    for node in nodes(expression, tables.operands):
        if id(node) in between and node.ufl_operands and (not _is_known(node) or _is_tensor(node)):
            return expand_indices(expand_derivatives(expression))
    return expression


def _is_tensor(node: Any) -> bool:
    return not isinstance(node, classes.Condition | classes.ExprList) and bool(node.ufl_shape or node.ufl_free_indices)


def evaluator(expression: Expr) -> Callable[[], float]:
    """Return a function for the present value of a scalar on no mesh, which may be infinite or NaN.

    ``float`` would visit a shared part once for each use, and raise where C does not.
    """
    tape = Tape(expression)
    return lambda: float(tape([_leaf(node) for node in tape.inputs]))


def _leaf(node: Any) -> np.float64:
    try:
        return np.float64(node.values()[0] if hasattr(node, "values") else float(node))
    except (ArithmeticError, TypeError, ValueError):
        return np.float64("nan")


def axis(node: Any) -> int | None:
    """Return which coordinate an expression is, if it is one."""
    if isinstance(node, classes.Indexed) and isinstance(node.ufl_operands[0], classes.SpatialCoordinate):
        (index,) = node.ufl_operands[1]
        return int(index) if isinstance(index, classes.FixedIndex) else None
    return None
