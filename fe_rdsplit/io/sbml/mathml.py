"""Translate SBML's mathematics into UFL, or into a float where nothing varies. Numbers follow IEEE 754."""

import math
import operator
from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import ufl
from scipy import special
from ufl.classes import Condition, ScalarValue, Zero

from ...chemistry.symbols import ceiling, floor
from .document import library

MAX_WORK = 500_000

_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}


def plain(value: Any) -> Any:
    """Return a float for any kind of number, and other UFL as it is."""
    return float(value) if isinstance(value, int | float | np.generic | ScalarValue | Zero) else value


def scalar(value: Any) -> Any:
    """Return 1 or 0 for a condition."""
    return ufl.conditional(value, 1.0, 0.0) if isinstance(value, Condition) else value


def truth(value: Any) -> Any:
    """Return a float or a condition, as any number but 0 is true."""
    return value if isinstance(value, float | Condition) else ufl.ne(value, 0)


def _either(on_numbers: Callable, on_ufl: Callable) -> Callable:
    def apply(*arguments: Any) -> Any:
        arguments = tuple(map(plain, arguments))
        with np.errstate(all="ignore"):
            return plain((on_numbers if all(isinstance(a, float) for a in arguments) else on_ufl)(*arguments))

    return apply


def _fold(function: Callable, operands: Any, empty: float = math.nan) -> Any:
    """Combine in a balanced tree, as UFL would run out of stack on a long chain."""
    if len(operands) < 2:
        return operands[0] if operands else empty
    half = (len(operands) + 1) // 2
    return function(_fold(function, operands[:half]), _fold(function, operands[half:]))


def _is_zero(value: Any) -> bool:
    return isinstance(value, float) and not value


def _ufl_power(base: Any, exponent: Any) -> Any:
    if _is_zero(base):
        return ufl.conditional(ufl.gt(exponent, 0), 0.0, ufl.conditional(ufl.lt(exponent, 0), math.inf, 1.0))
    return base ** (int(exponent) if isinstance(exponent, float) and exponent in range(9) else exponent)


def _choose(condition: Any, yes: Any, no: Any) -> Any:
    return (yes if condition else no) if isinstance(condition, float) else plain(ufl.conditional(condition, yes, no))


def _not(a: Any) -> Any:
    return float(not a) if isinstance(a, float) else ufl.Not(a)


def _and(a: Any, b: Any) -> Any:
    a, b = (b, a) if isinstance(b, float) else (a, b)
    return (b if a else 0.0) if isinstance(a, float) else ufl.And(a, b)


def _or(a: Any, b: Any) -> Any:
    a, b = (b, a) if isinstance(b, float) else (a, b)
    return (1.0 if a else b) if isinstance(a, float) else ufl.Or(a, b)


def _implies(a: Any, b: Any) -> Any:
    return _or(_not(a), b)


def _factorial(value: Any) -> Any:
    """Stirling's series for ``(value + 15)!``, which is exact to 1e-13 there."""
    n = value + 15
    series = (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * n**2)) / n**2) / n**2) / n
    shift = _fold(operator.mul, [value + k for k in range(1, 16)])
    return ufl.exp((n + 0.5) * ufl.ln(n) - n + series) * math.sqrt(math.tau) / shift


def _minus(a: Any, b: Any = None) -> Any:
    return -a if b is None else a - b


def _quotient(a: Any, b: Any) -> Any:
    ratio = divide(a, b)
    return _choose(_RELATIONS["lt"](ratio, 0.0), ceiling(ratio), floor(ratio))


divide = _either(np.divide, lambda a, b: a * math.inf if _is_zero(b) else a / b)
_power, _ln = _either(np.power, _ufl_power), _either(np.log, ufl.ln)
_RELATIONS = {
    name: _either(getattr(operator, short), getattr(ufl, short))
    for name, short in {"eq": "eq", "neq": "ne", "lt": "lt", "leq": "le", "gt": "gt", "geq": "ge"}.items()
}
_LOGIC: dict[str, Callable] = {
    "not": _not,
    "and": lambda *x: _fold(_and, x, 1.0),
    "or": lambda *x: _fold(_or, x, 0.0),
    "xor": lambda *x: _fold(lambda a, b: _and(_or(a, b), _not(_and(a, b))), x, 0.0),
    "implies": _implies,
}
_FUNCTIONS: dict[str, Callable] = {
    **{f: _either(getattr(np, f), getattr(ufl, f)) for f in ("exp", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"arc{f}": _either(getattr(np, f"arc{f}"), getattr(ufl, f"a{f}")) for f in ("sin", "cos", "tan")},
    "arcsinh": _either(np.arcsinh, lambda x: _choose(ufl.lt(x, 0), -1.0, 1.0) * ufl.ln(abs(x) + ufl.sqrt(x**2 + 1))),
    "arccosh": _either(np.arccosh, lambda x: ufl.ln(x + ufl.sqrt(x**2 - 1))),
    "arctanh": _either(np.arctanh, lambda x: ufl.ln((1 + x) / (1 - x)) / 2),
    "plus": lambda *x: _fold(operator.add, x, 0.0),
    "times": lambda *x: _fold(operator.mul, x, 1.0),
    "minus": _minus,
    "divide": divide,
    "power": _power,
    "root": lambda degree, x: _power(x, divide(1.0, degree)),
    "ln": _ln,
    "log": lambda base, x: divide(_ln(x), _ln(base)),
    "abs": abs,
    "floor": floor,
    "ceiling": ceiling,
    "factorial": _either(lambda x: special.gamma(x + 1), _factorial),
    "quotient": _quotient,
    "rem": lambda a, b: a - b * _quotient(a, b),
    "min": lambda *x: _fold(_either(min, ufl.min_value), x),
    "max": lambda *x: _fold(_either(max, ufl.max_value), x),
}
for _name, _inverse in _RECIPROCALS.items():
    _FUNCTIONS[_name] = partial(lambda f, x: divide(1.0, f(x)), _FUNCTIONS[_inverse])
    _FUNCTIONS[f"arc{_name}"] = partial(lambda f, x: f(divide(1.0, x)), _FUNCTIONS[f"arc{_inverse}"])


class Translator:
    """Translate libsbml's syntax trees. ``lookup`` gives the meaning of a symbol of the model."""

    def __init__(self, model: Any, lookup: Callable[[str], Any], time: Any) -> None:
        self._sbml, self._model, self._lookup, self._time, self._work = library(), model, lookup, time, 0

    def __call__(self, node: Any, local: Mapping[str, Callable[[], Any]]) -> Any:
        """Return a float, a UFL scalar or a condition. The ``local`` symbols hide those of the model."""
        if node is None:
            raise ValueError("its mathematics is missing")
        self._work += 1
        if self._work > MAX_WORK:
            raise ValueError(f"writing out its functions takes more than {MAX_WORK:,} operations")
        sbml, kind = self._sbml, node.getType()
        if kind == sbml.AST_NAME:
            return local[node.getName()]() if node.getName() in local else self._lookup(node.getName())
        if kind == sbml.AST_NAME_TIME:
            return self._time
        if node.isNumber() or node.isConstant():
            return {sbml.AST_CONSTANT_PI: math.pi, sbml.AST_CONSTANT_E: math.e}.get(kind, float(node.getValue()))
        if kind in (sbml.AST_FUNCTION_DELAY, sbml.AST_FUNCTION_RATE_OF):
            raise ValueError("it uses delay or rateOf, which are not supported")
        children = _operands(node, chained=kind in (sbml.AST_PLUS, sbml.AST_TIMES))
        if kind == sbml.AST_FUNCTION_PIECEWISE:
            return self._piecewise(children, local)
        arguments = [self(child, local) for child in children]
        if kind == sbml.AST_FUNCTION:
            return self._call(node.getName(), arguments)
        name = "power" if kind == sbml.AST_POWER else node.getOperatorName() or node.getName()
        try:
            if name in _LOGIC:
                return _LOGIC[name](*map(truth, arguments))
            if name in _RELATIONS:
                return _LOGIC["and"](*(_RELATIONS[name](*pair) for pair in pairwise(map(scalar, arguments))))
            if name in _FUNCTIONS:
                return plain(_FUNCTIONS[name](*map(scalar, arguments)))
        except TypeError:
            raise ValueError(f"it gives {name!r} {len(arguments)} arguments") from None
        raise ValueError(f"it uses {name!r}, which is not supported")

    def _piecewise(self, children: list[Any], local: Mapping[str, Callable[[], Any]]) -> Any:
        cases, result = [], math.nan
        for value, test in zip(children[::2], [*children[1::2], None], strict=False):
            condition = 1.0 if test is None else truth(self(test, local))
            if not isinstance(condition, float):
                cases.append((condition, scalar(self(value, local))))
            elif condition:
                result = self(value, local)
                break
        for condition, value in reversed(cases):
            result = _choose(condition, value, scalar(result))
        return result

    def _call(self, name: str, arguments: list[Any]) -> Any:
        function = self._model.getFunctionDefinition(name)
        if name == "rateOf":  # COPASI defines it as NaN, and means the derivative
            raise ValueError("it uses rateOf, which is not supported")
        if function is None or function.getNumArguments() != len(arguments):
            raise ValueError(f"no function {name!r} with {len(arguments)} arguments is defined")
        local: dict[str, Any] = {function.getArgument(i).getName(): lambda a=a: a for i, a in enumerate(arguments)}
        return self(function.getBody(), local)


def _operands(node: Any, *, chained: bool) -> list[Any]:
    """Return a node's children. libsbml nests a long sum or product in pairs, which ``chained`` undoes."""
    found, stack = [], [node]
    while stack:
        if (top := stack.pop()) is node or (chained and top.getType() == node.getType()):
            stack += [top.getChild(i) for i in reversed(range(top.getNumChildren()))]
        else:
            found.append(top)
    return found
