"""A rate law in UFL, taken apart into a program of the concentrations and the inputs that hold all else.

No value enters the program, so laws that differ only in their numbers share their compiled code.
"""

import math
import zlib
from collections.abc import Mapping
from itertools import islice
from numbers import Real
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.classes import Expr

from ..symbolic.expressions import Floor, Symbol, is_literal, nodes
from ..symbolic.program import CORNERS, EDGES, JUMPS, Program
from ..symbolic.tables import Table, table_of

MAX_NODES = 100_000

_FUNCTIONS = "Power Abs Sqrt Exp Ln Sin Cos Tan Sinh Cosh Tanh Asin Acos Atan Atan2 Erf BesselJ BesselY BesselI BesselK"
_OPERATIONS = {
    **{getattr(classes, name): name.upper() for name in _FUNCTIONS.split()},
    classes.Sum: "ADD",
    classes.Product: "MULTIPLY",
    classes.Division: "DIVIDE",
    classes.MinValue: "MIN",
    classes.MaxValue: "MAX",
    classes.Conditional: "CHOOSE",
    classes.AndCondition: "BOTH",
    classes.OrCondition: "EITHER",
    classes.NotCondition: "UNLESS",
    classes.EQ: "EQUAL",
    classes.NE: "EQUAL",
    classes.LT: "LESS",
    classes.GT: "LESS",
    classes.LE: "AT_MOST",
    classes.GE: "AT_MOST",
    Floor: "FLOOR",
}
_TRANSPARENT = (classes.Variable, classes.Conj, classes.Real)


class Address(float):
    """An input that tells a kernel where the rows of a ``table`` lie."""

    table: Table


class RateLaw:
    """A rate, given as a number, a UFL scalar, or a dictionary of these by region.

    Attributes
    ----------
    parts
        The expression by region, or under None if it holds everywhere.
    species
        The names of the program's arguments.
    inputs
        The largest parts that hold no symbol: numbers, UFL, or a region as ``{tag: 1}``. A condition is 1 or 0.
    instructions
        The program for the rate and its derivative by each of ``species``.
    jumps, nonsmooth
        Whether the rate may jump as the concentrations change, and whether it has a jump or a corner.
    """

    def __init__(self, label: str, rate: Any) -> None:
        self.label = label
        self.species: list[str] = []
        self.inputs: list[Any] = []
        self.jumps, self.nonsmooth, program = False, False, Program()
        try:
            regions = rate if isinstance(rate, Mapping) and rate else {None: rate}
            self.parts = {tag: _scalar(part) for tag, part in regions.items()}
            results: list[int] = []
            for tag, part in self.parts.items():
                value = self._translate(program, part)
                if tag is not None:
                    value = program("CHOOSE", self._input(program, {tag: 1}), value, program.zero)
                results.append(program("ADD", results[-1], value) if results else value)
            self.instructions = program.finish(results[-1], len(self.species))
        except ValueError as error:
            raise ValueError(f"The {label} {error}.") from None

    def _input(self, program: Program, value: Any) -> int:
        if isinstance(value, classes.Condition):
            value = ufl.conditional(value, 1.0, 0.0)
        self.inputs.append(float(value) if is_literal(value) else value)
        return program("INPUT", len(self.inputs) - 1)

    def _translate(self, program: Program, expression: Expr) -> int:
        shapes = _shapes(expression)
        positions: dict[int, int] = {}

        def operands(node: Any) -> list[Any]:
            """UFL orders a sum by its numbers. Here the order must not depend on them."""
            if id(node) not in shapes:
                return []
            if table := table_of(node):
                return [table.argument(node)]
            if isinstance(node, classes.Sum | classes.Product):
                return sorted(node.ufl_operands, key=lambda operand: shapes.get(id(operand), 0))
            return list(node.ufl_operands[: 1 if isinstance(node, _TRANSPARENT) else None])

        def position(node: Any) -> int:
            if id(node) in positions:
                return positions[id(node)]
            if is_literal(node):  # UFL shares equal numbers
                return self._input(program, node)
            return positions.setdefault(id(node), self._input(program, node))

        for node in nodes(expression, operands):
            if isinstance(node, Symbol):
                if node.name not in self.species:
                    self.species.append(node.name)
                positions[id(node)] = program("ARGUMENT", self.species.index(node.name))
            elif (table := table_of(node)) and id(node) in shapes:
                positions[id(node)] = self._look_up(program, table, position(table.argument(node)))
            elif isinstance(node, _TRANSPARENT) and id(node) in shapes:
                positions[id(node)] = position(node.ufl_operands[0])
            elif id(node) in shapes:
                positions[id(node)] = self._operate(program, node, operands(node), position)
        return position(expression)

    def _look_up(self, program: Program, table: Table, x: int) -> int:
        for flank in table.flanks:  # This leaves x as it is, but gives it a corner, so that no step passes over a peak.
            x, self.nonsmooth = program("MAX", program("MIN", x, self._input(program, flank)), x), True
        address = Address(table.rows.ctypes.data)
        address.table = table
        return program("TABLE", x, self._input(program, address))

    def _operate(self, program: Program, node: Any, operands: list[Any], position: Any) -> int:
        operation = _OPERATIONS[type(node)]
        self.jumps |= operation in JUMPS
        self.nonsmooth |= operation in JUMPS | CORNERS | EDGES
        if (negated := _negated(node)) is not None:
            return program("NEGATE", position(negated))
        if operation == "ADD":  # exp(x) - 1 and 1 - exp(x) would lose all digits beside a removable 0 / 0
            first, second = operands
            if _is(first, -1) and isinstance(second, classes.Exp):
                return program("EXPM1", position(second.ufl_operands[0]))
            if _is(first, 1) and isinstance(power := _negated(second), classes.Exp):
                return program("NEGATE", program("EXPM1", position(power.ufl_operands[0])))
        if isinstance(node, classes.BesselFunction) and not float(operands[0]).is_integer():
            raise ValueError("has a Bessel function whose order is not a whole number")
        swapped = isinstance(node, classes.GT | classes.GE | classes.BesselFunction)
        result = program(operation, *map(position, operands[::-1] if swapped else operands))
        return program("UNLESS", result) if isinstance(node, classes.NE) else result


def _is(node: Any, number: int) -> bool:
    return isinstance(node, classes.RealValue) and float(node) == number


def _negated(node: Any) -> Any:
    """Return ``x`` for UFL's form of ``-x``, and None for anything else."""
    minus = isinstance(node, classes.Product) and isinstance(node.ufl_operands[0], classes.IntValue)
    return node.ufl_operands[1] if minus and _is(node.ufl_operands[0], -1) else None


def _shapes(expression: Expr) -> dict[int, int]:
    """Return a checksum that ignores all values, for the id of each node that holds a symbol."""
    shapes: dict[int, int] = {}
    for node in nodes(expression):
        below = [shapes.get(id(operand), 0) for operand in node.ufl_operands]
        if isinstance(node, Symbol) or any(below):
            below = sorted(below) if isinstance(node, classes.Sum | classes.Product) else below
            shapes[id(node)] = 1 + zlib.crc32(ascii((below and type(node).__name__, below or node.name)).encode())
    return shapes


def _unsupported(expression: Expr) -> list[Any]:
    shapes, known = _shapes(expression), (*_OPERATIONS, *_TRANSPARENT, Symbol)
    return [node for node in nodes(expression) if id(node) in shapes and (type(node) not in known or node.ufl_shape)]


def _scalar(rate: Any) -> Expr:
    """Check a rate, and write out any vectors of symbols in it."""
    if isinstance(rate, Real) and not isinstance(rate, bool) and math.isfinite(rate):
        return ufl.as_ufl(float(rate))
    if not isinstance(rate, Expr):
        given = "a Python callable" if callable(rate) else repr(rate)
        raise ValueError(
            f"must be a finite number or a UFL expression, not {given}. With S = concentration('S'), write for "
            "example rate=2 * S / (1 + S). For time, use the Constant that the Problem gets as time"
        )
    if rate.ufl_shape or rate.ufl_free_indices or isinstance(rate, classes.Condition):
        raise ValueError("must be a scalar, not a vector or a bare condition")
    if next(islice(nodes(rate), MAX_NODES, None), None) is not None:
        raise ValueError(f"has over {MAX_NODES:,} terms and factors. Simplify it")
    if left := _unsupported(rate):
        if not any(isinstance(node, classes.Derivative) for node in left):
            rate = expand_indices(apply_algebra_lowering(rate))
        if left := _unsupported(rate):
            raise ValueError(
                f"applies {type(left[0]).__name__} to a concentration, but a law sees only the values at one point"
            )
    return rate
