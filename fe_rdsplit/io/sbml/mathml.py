"""Multiply out SBML's mathematics into a polynomial in the concentrations, however it is written."""

import math
import operator
from collections import Counter
from collections.abc import Callable, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any

Monomial = frozenset[tuple[str, int]]  # species and their powers, which may be negative on the way
Polynomial = dict[Monomial, float]

_MAX_WORK = 200_000
_FUNCTIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in ("exp", "floor", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"arc{name}": getattr(math, f"a{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "abs": abs,
    "ceiling": math.ceil,
    "factorial": lambda x: math.gamma(x + 1),
    "ln": math.log,
    "log": lambda base, x: math.log(x, base),
    "root": lambda degree, x: math.pow(x, 1 / degree),
    "min": lambda *x: min(x),
    "max": lambda *x: max(x),
    "not": lambda x: not x,
    "and": lambda *x: all(x),
    "or": lambda *x: any(x),
}
_RELATIONS = {"eq": "eq", "neq": "ne", "lt": "lt", "leq": "le", "gt": "gt", "geq": "ge"}


def constant(value: float) -> Polynomial:
    """Return a polynomial of degree zero."""
    return {frozenset(): float(value)} if value else {}


def value(polynomial: Polynomial, use: str) -> float:
    """Return the value of a constant polynomial, which has the given ``use``."""
    if species := sorted({name for monomial in polynomial for name, _ in monomial}):
        raise ValueError(f"{', '.join(species)} in {use} is not mass action")
    return polynomial.get(frozenset(), 0.0)


class Expander:
    """Expand libsbml's syntax trees. ``lookup`` gives the polynomial for a symbol of the model."""

    def __init__(self, libsbml: Any, model: Any, lookup: Callable[[str], Polynomial]) -> None:
        self._sbml, self._model, self._lookup, self._work = libsbml, model, lookup, 0

    def expand(self, node: Any, local: Mapping[str, Polynomial]) -> Polynomial:
        """Expand ``node``. The ``local`` symbols hide those of the model."""
        if node is None:
            raise ValueError("its mathematics is missing")
        self._spend(1)
        sbml, kind = self._sbml, node.getType()
        if kind == sbml.AST_NAME:
            return local[node.getName()] if node.getName() in local else self._lookup(node.getName())
        if kind == sbml.AST_NAME_TIME:
            raise ValueError("it depends on time, which is not supported")
        if node.isNumber() or node.isConstant():
            return constant(node.getValue())
        children = [node.getChild(i) for i in range(node.getNumChildren())]
        if kind == sbml.AST_FUNCTION_PIECEWISE:
            for result, condition in zip(children[::2], [*children[1::2], None], strict=False):
                if condition is None or value(self.expand(condition, local), "a piecewise condition"):
                    return self.expand(result, local)
            raise ValueError("no case of a piecewise function applies")
        arguments = [self.expand(child, local) for child in children]
        if kind == sbml.AST_FUNCTION:
            return self._call(node.getName(), arguments)
        if kind in (sbml.AST_FUNCTION_DELAY, sbml.AST_FUNCTION_RATE_OF):
            raise ValueError("it uses delay or rateOf, which are not supported")
        return self._apply(node.getOperatorName() or node.getName(), arguments)

    def _call(self, name: str, arguments: list[Polynomial]) -> Polynomial:
        function = self._model.getFunctionDefinition(name)
        if function is None or function.getNumArguments() != len(arguments):
            raise ValueError(f"no function {name!r} with {len(arguments)} arguments is defined")
        return self.expand(function.getBody(), {function.getArgument(i).getName(): a for i, a in enumerate(arguments)})

    def _apply(self, name: str, arguments: list[Polynomial]) -> Polynomial:
        match name, arguments:
            case "plus", _:
                return _sum(arguments)
            case "minus", [*first, last] if len(first) < 2:
                return _sum([*first, self._product(constant(-1), last)])
            case "times", _:
                return reduce(self._product, arguments, constant(1))
            case "divide", [top, bottom]:
                return self._product(top, self._power(bottom, -1))
            case "power", [base, exponent]:
                return self._power(base, value(exponent, "an exponent"))
        if name not in _FUNCTIONS and name not in _RELATIONS:
            raise ValueError(f"it uses {name!r}, which is not supported")
        numbers = [value(argument, f"the function {name}") for argument in arguments]
        if name in _RELATIONS:
            return constant(all(getattr(operator, _RELATIONS[name])(a, b) for a, b in pairwise(numbers)))
        return constant(_FUNCTIONS[name](*numbers))

    def _product(self, left: Polynomial, right: Polynomial) -> Polynomial:
        self._spend(len(left) * len(right))
        terms = []
        for first, a in left.items():
            for second, b in right.items():
                powers = Counter(dict(first))
                powers.update(dict(second))
                terms.append({frozenset(item for item in powers.items() if item[1]): a * b})
        return _sum(terms)

    def _power(self, base: Polynomial, exponent: float) -> Polynomial:
        if not base and exponent < 0:
            raise ValueError("it divides by zero")
        if not any(base):
            return constant(math.pow(base.get(frozenset(), 0.0), exponent))
        if not float(exponent).is_integer():
            value(base, f"a power of {exponent:g}")
        if len(base) == 1:
            ((monomial, factor),) = base.items()
            return {frozenset((s, p * int(exponent)) for s, p in monomial if exponent): factor**exponent}
        if exponent < 0:
            value(base, "a sum in a denominator")
        self._spend(int(exponent))
        return reduce(self._product, [base] * int(exponent), constant(1))

    def _spend(self, work: int) -> None:
        self._work += work
        if self._work > _MAX_WORK:
            raise ValueError(f"multiplying out the model takes more than {_MAX_WORK:,} operations")


def _sum(parts: list[Polynomial]) -> Polynomial:
    total: Polynomial = {}
    for part in parts:
        for monomial, factor in part.items():
            total[monomial] = total.get(monomial, 0.0) + factor
    return {monomial: factor for monomial, factor in total.items() if factor}
