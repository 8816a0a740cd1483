"""Expressions of the columns of a history, such as ``-[flux_H@right]``."""

from collections.abc import Collection, Mapping
from typing import Any

import firedrake as fd
import numpy as np

from ...discrete.formula import is_timed
from ...discrete.series import Reading
from ...support.parallel import Array
from ...symbolic.derivatives import Directions, defined, derivative
from ...symbolic.expressions import Symbol, symbols
from ...symbolic.tape import Tape
from .scope import Scope
from .table import load

Columns = Mapping[str, Any]


class Observable:
    """The expression in ``entry``, of some ``columns``, of the time and of the parameters of a ``scope``.

    Attributes
    ----------
    columns
        Those that it holds.
    """

    def __init__(self, label: str, entry: Any, columns: Collection[str], scope: Scope) -> None:
        entry = f"[{entry}]" if isinstance(entry, str) and entry in columns else entry
        self._time, self.expression = scope.time, scope.of_columns(label, entry, columns)
        self.columns = symbols(self.expression)

    def __call__(self, history: Columns) -> Array:
        """Return the value in each row."""
        return self._evaluate(self.expression, history)

    def slope(self, history: Columns, slopes: Columns, directions: Directions) -> Array:
        """Return the derivative in each row, given the ``slopes`` of the columns and how the parameters change."""
        marked = {Symbol(name): Symbol(f"{name}\n") for name in self.columns}  # no column has a line break
        values = {**history, **{symbol.name: slopes[column.name] for column, symbol in marked.items()}}
        return self._evaluate(defined(derivative(self.expression, {**directions, **marked})), values)

    def _evaluate(self, expression: Any, history: Columns) -> Array:
        t = np.asarray(history["t"], float)

        def read(node: Any) -> Any:
            if isinstance(node, Symbol):
                return np.asarray(history[node.name], float)
            if is_timed(node, self._time):
                return node.series.sample(t) if isinstance(node, Reading) else t
            return np.float64(float(node))

        tape = Tape(expression)
        return tape(list(map(read, tape.inputs))) + np.zeros(t.shape)


def evaluate(text: str, history: Columns, model: str | None = None, values: Mapping[str, Any] | None = None) -> Array:
    """Return an expression's value in each row.

    It may hold the parameters of the model file with this content, of which some were set to other ``values``.
    """
    try:
        parameters = load(model or "").get("parameters", {}) | dict(values or {})
    except ValueError:  # a script may describe its model in any words
        parameters = {}
    known = {name: entry for name, entry in parameters.items() if name not in history and not isinstance(entry, dict)}
    try:
        return Observable(repr(text), text, list(history), Scope(known, (), fd.Constant(0.0)))(history)
    except ValueError as error:
        for name in (name for name in parameters if name not in known and f"{name!r} is unknown" in str(error)):
            raise ValueError(
                f"{text!r} needs the parameter {name}, whose data are not in the results. Run with derived = "
                f'["{name}"] in [output], and use the column max_{name}.'
            ) from None
        raise
