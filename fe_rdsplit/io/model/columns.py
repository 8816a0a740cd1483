"""Expressions of the columns of a history, such as ``-[flux_H@right]``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl

from ...support.parallel import Array
from ...symbolic.expressions import Symbol
from ...symbolic.tape import Tape
from .scope import Scope
from .table import load


def evaluate(text: str, history: Mapping[str, Array], model: str | None = None) -> Array:
    """Return an expression's value in each row. It may hold the parameters of the model file with this content."""
    try:
        parameters = load(model or "").get("parameters", {})
    except ValueError:  # a script may describe its model in any words
        parameters = {}
    known = {name: entry for name, entry in parameters.items() if name not in history and not isinstance(entry, dict)}
    tape = Tape(ufl.as_ufl(Scope(known, list(history), Symbol("t")).expression(repr(text), text)))
    inputs: list[Any] = [history[n.name] if isinstance(n, Symbol) else np.float64(float(n)) for n in tape.inputs]
    return tape(inputs) + np.zeros(len(history["t"]))
