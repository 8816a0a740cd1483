"""A scalar expression at the nodes, prepared once so that a new time or state costs a few NumPy operations."""

import zlib
from collections.abc import Callable, Collection
from typing import Any

import firedrake as fd
import numpy as np
from ufl.classes import Expr
from ufl.domain import extract_domains

from ..support import internals
from ..support.parallel import Array, global_sum
from ..symbolic.expressions import is_literal, nodes
from ..symbolic.intervals import INTERVALS
from ..symbolic.tape import OPERATIONS, Tape, axis, evaluator, holding, written_out
from .series import Reading
from .space import Space


class Stamp:
    """Calling it gives what differs whenever a Constant or a Function in the ``expressions`` may have changed.

    It is collective. What ``ignore`` picks is left out.
    """

    def __init__(self, space: Space, *expressions: Expr, ignore: Callable[[Any], bool] = lambda node: False) -> None:
        leaves = {id(n): n for e in expressions for n in nodes(e) if not n.ufl_operands and not ignore(n)}.values()
        self._comm, self._functions = space.comm, [leaf for leaf in leaves if isinstance(leaf, fd.Function)]
        self._readings = [leaf for leaf in leaves if isinstance(leaf, Reading)]
        self._constants = [c.values() for c in leaves if isinstance(c, fd.Constant)]  # views, which stay up to date
        self._checksums: list[int] = []

    def notice_writes(self) -> None:
        """Let all stamps see what was written into a kept array of a Function's values, which Firedrake cannot."""
        before, self._checksums = self._checksums, [zlib.crc32(f.dat.data_ro) for f in self._functions]
        for i in np.flatnonzero(global_sum(self._comm, np.not_equal(before, self._checksums))) if before else ():
            _ = self._functions[i].dat.data  # which counts as a change, and makes the ghosts follow

    def __call__(self) -> tuple:
        for reading in self._readings:
            reading.values()  # which follows its clock only when it is read
        stamp = [values.tobytes() for values in self._constants]
        if self._functions:
            stamp += global_sum(self._comm, [internals.changes(f) for f in self._functions]).tolist()
        return tuple(stamp)


class Formula:
    """A scalar ``expression`` as a function of ``time``: one number if it is uniform, or else one for each node.

    The parts that hold neither the time nor one of the ``changing`` Functions are kept until the user changes them.
    """

    def __init__(self, expression: Expr, space: Space, time: fd.Constant, changing: Collection[Any] = ()) -> None:
        def changes(node: Any) -> bool:
            return is_timed(node, time) or any(node is function for function in changing)

        expression = written_out(expression, changes)
        varying = holding(expression, changes)
        self.tape = Tape(expression, lambda node: id(node) not in varying)
        inputs = dict(enumerate(self.tape.inputs))
        self._numbers = [np.float64(float(node)) if is_literal(node) else None for node in inputs.values()]
        self._timed = [(i, None if n is time else n.series) for i, n in inputs.items() if is_timed(n, time)]
        self._kept = [(i, _kept(n, space)) for i, n in inputs.items() if not (is_literal(n) or is_timed(n, time))]

    def inputs(self, t: Any, where: Any = None) -> list[Any]:
        """Return the values that the ``tape`` takes."""
        values: list[Any] = self._numbers.copy()
        for i, series in self._timed:
            values[i] = series.sample(t) if series else t
        for i, read in self._kept:
            value = read()
            values[i] = value[where] if where is not None and np.ndim(value) else value
        return values

    def __call__(self, t: Any, where: Any = None) -> Any:
        """Return the value at ``t``, at all nodes or at some. A column of times gives a row for each."""
        return self.tape(self.inputs(t, where))

    def bounds(self, start: Array, end: Array) -> Any:
        """Enclose the values of a uniform expression in each span of time."""
        ends = zip(self.inputs(start), self.inputs(end), strict=True)
        return self.tape(
            [(1.0 * a,) * 2 if a is b else (np.minimum(a, b), np.maximum(a, b)) for a, b in ends], INTERVALS
        )


def is_timed(node: Any, time: fd.Constant) -> bool:
    """Whether a part of an expression is the time, or a series that is read at that time."""
    return node is time or (isinstance(node, Reading) and node.clock is time)


def _kept(node: Any, space: Space) -> Callable[[], Any]:
    """Return a function for the value of an expression, which evaluates it only if it has changed."""
    if is_literal(node):
        number = np.float64(float(node))
        return lambda: number
    if isinstance(node, fd.Function) and node.function_space() == space.V:
        return lambda: node.dat.data_ro
    evaluate, stamp, last = _evaluator(node, space), Stamp(space, node), list[Any]([None, None])

    def read() -> Any:
        if (now := stamp()) != last[0]:
            last[:] = now, evaluate()
        return last[1]

    return read


def _evaluator(node: Any, space: Space) -> Callable[[], Any]:
    if not extract_domains(node):
        number = evaluator(node)
        return lambda: np.float64(number())
    if (k := axis(node)) is not None:
        return lambda: space.points[:, k]
    if type(node) not in OPERATIONS:
        return lambda: space.interpolate(node)
    tape = Tape(node)
    inputs = [_kept(part, space) for part in tape.inputs]
    return lambda: tape([read() for read in inputs])
