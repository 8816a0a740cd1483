"""A function that is given by a table, as UFL.

To Firedrake it is a plain sum of hat functions. Its label holds the rows too, so that our own kernels look a value up,
at a cost that hardly grows with their number.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.classes import Expr

from ..support.parallel import Array
from .expressions import nodes

MAX_ROWS = 5000
_PEAKS = 4  # and as many dips, whose flanks a step must not pass unseen. More are likely to be noise.


class Table(classes.Label):
    """Straight lines between the values ``y`` at rising ``x``. The first and the last value hold outside.

    Attributes
    ----------
    source
        What the rows belong to.
    rows
        Their number, and then ``x`` and ``y``, as ``operations.h`` reads them.
    """

    def __init__(self, x: Array, y: Array, source: Any = None) -> None:
        super().__init__()
        self.x, self.y, self.source, self.rows = x, y, source, np.concatenate([[len(x)], x, y])
        self._inner = classes.Label()

    def of(self, argument: Expr) -> Expr:
        """Return the value for an expression."""
        x, z = self.x.tolist(), classes.Variable(argument, self._inner)
        rises = [(z - a) / (b - a) for a, b in pairwise(x)]
        falls = [(b - z) / (b - a) for a, b in pairwise(x)]
        sides = zip([1, *rises], [*falls, 1], self.y.tolist(), strict=True)
        terms = [y * ufl.max_value(ufl.min_value(rise, fall), 0) for rise, fall, y in sides if y]
        while len(terms) > 1:  # in a balanced tree, as UFL would run out of stack on a long chain
            terms = [sum(terms[i : i + 2]) for i in range(0, len(terms), 2)]
        return classes.Variable(terms[0], self)

    def argument(self, value: Expr) -> Expr:
        """Return the expression in a result of `of`."""
        inner = (n for n in nodes(value) if isinstance(n, classes.Variable) and n.label() is self._inner)
        return next(inner).ufl_operands[0]

    def __call__(self, x: Any) -> Any:
        return np.interp(x, self.x, self.y)

    @cached_property
    def steps(self) -> "Table":
        """The derivative, which turns from one slope to the next within the last digit before each row."""
        slopes = np.r_[0, np.diff(self.y) / np.diff(self.x), 0]
        x = np.c_[self.x - np.spacing(abs(self.x).max()), self.x].ravel()
        return Table(x, np.c_[slopes[:-1], slopes[1:]].ravel())

    @cached_property
    def flanks(self) -> list[float]:
        """Where its most prominent peaks and dips have half their height."""
        from scipy.signal import find_peaks, peak_widths  # here, as it would add a second to every start

        found = []
        for y in (self.y, -self.y):
            peaks, shapes = find_peaks(y, prominence=0)
            found += peak_widths(y, peaks[np.argsort(-shapes["prominences"])[:_PEAKS]])[2:]
        return np.interp(np.concatenate(found), np.arange(len(self.x)), self.x).tolist()


def table_of(node: Any) -> Table | None:
    """Return the table if a part of an expression is a result of `Table.of`."""
    label = node.label() if isinstance(node, classes.Variable) else None
    return label if isinstance(label, Table) else None


def operands(node: Any) -> Any:
    """Return the operands of a part of an expression, which for a table is just its argument."""
    return (table.argument(node),) if (table := table_of(node)) else node.ufl_operands


def lookups(expression: Expr) -> Iterator[Any]:
    """Yield each use of a table in an expression, the inner ones first."""
    return (node for node in nodes(expression, operands) if table_of(node))


def tabulate(x: Array, y: Array, argument: Expr, source: Any) -> Expr:
    """Return UFL for the rows of a table. Where an ``x`` stands twice, the value jumps to the later one."""
    if argument.ufl_shape or isinstance(argument, classes.Condition):
        raise ValueError("A table takes a number or a scalar, not a vector or a bare condition.")
    if len(x) > MAX_ROWS:
        raise ValueError(f"A table of anything but time may have {MAX_ROWS:,} rows, and this has {len(x):,}. Thin it.")
    result = None
    for rows in np.split(np.arange(len(x)), 1 + np.flatnonzero(np.diff(x) == 0)):
        piece = Table(x[rows], y[rows], source).of(argument) if np.ptp(y[rows]) else ufl.as_ufl(float(y[rows[0]]))
        result = piece if result is None else ufl.conditional(argument < float(x[rows[0]]), result, piece)
    return result
