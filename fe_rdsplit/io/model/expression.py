"""Parse the expressions of a model file into numbers or UFL. Nothing is passed to ``eval``."""

import math
import operator
import re
import unicodedata
from collections.abc import Callable
from typing import Any, NamedTuple

import ufl

from ...chemistry.symbols import ceiling, floor
from ...discrete.numbers import Given, Literal, for_ufl
from ...support.checks import suggestion

MAX_LENGTH = 10_000  # characters, with the parameters written out
MAX_DEPTH = 40

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"
NAME = rf"[^\W\d{_RAISED}][^\W{_RAISED}]*"
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_BRACKETED = r"\[(?:[^\[\]]|\[[^\[\]]*\])+\]"
_TOKEN = re.compile(rf"{_NUMBER}|{NAME}|{_BRACKETED}|[{_RAISED}]+|\*\*|[<>=!]=|\S")
_TYPED = {"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "≤": "<=", "≥": ">=", "≠": "!="}
_LOWERED = str.maketrans(_RAISED, "0123456789+-")
_BOTH = "For both of two conditions, chain them as in 0.2 < x < 0.5, or multiply them in brackets: (x > 0) * (y > 0)"
_EITHER = "For either of two conditions, write max(x < 0.2, x > 0.5)"
_NOT = "For the opposite of a condition, write 1 - (x > 0)"
_CURES = {
    **dict.fromkeys(["and", "&"], _BOTH),
    **dict.fromkeys(["or", "|"], _EITHER),
    **dict.fromkeys(["not", "!", "~"], _NOT),
    **dict.fromkeys(["if", "?"], "Write if(condition, a, b)"),
    "=": "Write == to compare",
    "%": "For a remainder, write a - b * floor(a / b)",
}
_COMPARISONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}

# For each name: the number of arguments, the function on numbers, and the function on UFL.
FUNCTIONS: dict[str, tuple[int, Callable, Callable]] = {
    **{
        name: (1, getattr(math, name), getattr(ufl, name))
        for name in (
            "exp",
            "sqrt",
            "sin",
            "cos",
            "tan",
            "asin",
            "acos",
            "atan",
            "sinh",
            "cosh",
            "tanh",
            "erf",
        )
    },
    "ln": (1, math.log, ufl.ln),
    "log": (1, math.log, ufl.ln),
    "log10": (1, math.log10, lambda x: ufl.ln(x) / math.log(10)),
    "floor": (1, floor, floor),
    "ceiling": (1, ceiling, ceiling),
    "abs": (1, abs, abs),
    "atan2": (2, math.atan2, ufl.atan2),
    "min": (2, min, ufl.min_value),
    "max": (2, max, ufl.max_value),
    "if": (3, lambda c, a, b: a if c else b, lambda c, a, b: ufl.conditional(ufl.ne(c, 0), a, b)),
}


class Parsed(NamedTuple):
    """A float or UFL, with the length and depth that it would have with its parameters written out."""

    value: Any
    length: int = 0
    depth: int = 0


def parse(text: str, lookup: Callable[[str], Parsed]) -> Parsed:
    """Parse ``text``, or raise a ValueError. ``lookup`` gives the meaning of a name, or of ``[a name]``."""
    try:
        return _Parser(text, lookup).whole()
    except ZeroDivisionError:
        cause = "it divides by zero"
    except OverflowError:
        cause = "a number in it overflows"
    except ValueError as error:
        cause = "a function or power in it is undefined" if "domain" in str(error)[:20] else str(error)
    shown = text if len(text) < 80 else f"{text[:60]}..."
    raise ValueError(f"cannot use the expression {shown!r}: {cause}")


def _apply(on_numbers: Callable, on_ufl: Callable, *arguments: Any) -> Any:
    result = on_numbers(*arguments) if _all_numbers(*arguments) else on_ufl(*map(for_ufl, arguments))
    if isinstance(result, int | float | ufl.classes.ScalarValue | ufl.classes.Zero):
        result = float(result)
        if not math.isfinite(result):
            raise OverflowError
        if _all_numbers(*arguments) and (given := [a for a in arguments if isinstance(a, Given)]):
            origins = (a.origin if isinstance(a, Given) else a for a in arguments)
            return Given.of(result, (on_numbers, *origins), given[0].pool)
    return result


def _fold(function: Callable, operands: list[Any]) -> Any:
    """Combine in a balanced tree, as UFL would run out of stack on a long chain."""
    if len(operands) == 1:
        return operands[0]
    half = (len(operands) + 1) // 2
    return _apply(function, function, _fold(function, operands[:half]), _fold(function, operands[half:]))


def _power(base: Any, exponent: Any) -> Any:
    whole = isinstance(exponent, float) and exponent.is_integer() and 0 <= exponent <= 8
    if isinstance(base, float | Literal) and float(base) <= 0:
        raise ValueError("a power with a varying exponent needs a base above zero")
    return base ** (int(exponent) if whole else exponent)


def _cure(token: str) -> str:
    if token.lower() in _CURES:
        return f". {_CURES[token.lower()]}"
    return ". Write numbers with the digits 0 to 9" if token and unicodedata.category(token[0])[0] == "N" else ""


def _all_numbers(*values: Any) -> bool:
    return all(isinstance(value, float) for value in values)


class _Parser:
    """Recursive descent, with one method for each level of precedence."""

    def __init__(self, text: str, lookup: Callable[[str], Parsed]) -> None:
        self._lookup, self._length, self._depth, self._deepest = lookup, 0, 0, 0
        self._grow(len(text), 0)
        self._text = text
        if dot := re.search(rf"(?<![\w.])[0-9]+[·⋅](?!10\s*(?:\^|\*\*|[{_RAISED}]))[0-9]+", text):
            raise ValueError(f"the dot in {dot[0]!r} may be a decimal point or a product. Write . or *")
        typed = re.sub(rf"{_BRACKETED}|.", lambda match: _TYPED.get(match[0], match[0]), text)
        self._tokens = ["", *reversed(_TOKEN.findall(typed))]

    def whole(self) -> Parsed:
        value = self._comparison()
        self._expect("")
        return Parsed(value, self._length, self._deepest)

    def _grow(self, length: int, depth: int) -> None:
        self._length, self._deepest = self._length + length, max(self._deepest, self._depth + depth)
        if self._length > MAX_LENGTH:
            raise ValueError(f"it is longer than the limit of {MAX_LENGTH:,} characters, parameters included")
        if self._deepest > MAX_DEPTH:
            raise ValueError(f"it is nested deeper than the limit of {MAX_DEPTH}, parameters included")

    def _take(self, *wanted: str) -> str | None:
        return self._tokens.pop() if self._tokens[-1] in wanted else None

    def _expect(self, token: str) -> None:
        if self._take(token) is None:
            found = self._tokens[-1]
            product = ". Write * to multiply" if re.match(r"[\w(\[]", found) else self._comma_hint()
            hint = _cure(found) or product
            raise ValueError(f"expected {repr(token) if token else 'the end'}, but found {found or 'the end'!r}{hint}")

    def _comma_hint(self) -> str:
        comma = re.search(r"[0-9]+,[0-9]+", self._text)
        return f". If {comma[0]!r} has a decimal comma, write a point" if comma else ""

    def _comparison(self) -> Any:
        """A comparison is 1 where it holds and 0 elsewhere, and ``0 < x < 1`` means both."""
        left, results = self._sum(), []
        while symbol := self._take(*_COMPARISONS):
            name, right = _COMPARISONS[symbol], self._sum()

            def indicator(a: Any, b: Any, name: str = name) -> Any:
                return ufl.conditional(getattr(ufl, name)(a, b), 1.0, 0.0)

            results.append(_apply(getattr(operator, name), indicator, left, right))
            left = right
        return _fold(operator.mul, results) if results else left

    def _sum(self) -> Any:
        terms = [self._product()]
        while sign := self._take("+", "-"):
            terms.append(self._product() if sign == "+" else -self._product())
            if len(terms) == 2 and _all_numbers(*terms):  # from the left, to round as Python does
                terms = [_fold(operator.add, terms)]
        return _fold(operator.add, terms)

    def _product(self) -> Any:
        top, bottom = [self._factor()], list[Any]()
        while symbol := self._take("*", "/"):
            factor = self._factor()
            if len(top) == 1 and not bottom and _all_numbers(top[0], factor):
                top = [_fold(operator.mul if symbol == "*" else operator.truediv, [top[0], factor])]
            else:
                (top if symbol == "*" else bottom).append(factor)
        if not bottom:
            return _fold(operator.mul, top)
        if isinstance(divisor := _fold(operator.mul, bottom), float) and not divisor:
            raise ZeroDivisionError
        return _fold(operator.truediv, [_fold(operator.mul, top), divisor])

    def _factor(self) -> Any:
        self._depth += 1
        self._grow(0, 0)
        if sign := self._take("+", "-"):
            value = self._factor() if sign == "+" else -self._factor()
        else:
            value = self._atom()
            if re.fullmatch(f"[{_RAISED}]+", self._tokens[-1]):
                exponent = self._tokens.pop()
                if not re.fullmatch("[-+]?[0-9]+", exponent.translate(_LOWERED)):
                    raise ValueError(f"the exponent {exponent!r} is no whole number. Write ^(...)")
                value = _apply(math.pow, _power, value, _apply(float, float, exponent.translate(_LOWERED)))
            elif self._take("^", "**"):
                value = _apply(math.pow, _power, value, self._factor())
        self._depth -= 1
        return value

    def _atom(self) -> Any:
        token = self._tokens.pop()
        if token == "(":
            value = self._comparison()
            self._expect(")")
            return value
        if re.match(r"\.?[0-9]", token):
            if not float(token) and re.match("[0.]*[1-9]", token):
                raise ValueError(f"{token} is too small for a float")
            return _apply(float, float, token)
        odd = token and unicodedata.category(token[0])[0] == "N"
        if (
            odd
            or not re.match(f"{NAME}|{_BRACKETED}", token)
            or (token == "not" and re.match(r"[\w(]", self._tokens[-1]))
        ):
            found = repr(token) if token else "the end"
            raise ValueError(f"expected a number or a name, but found {found}{_cure(token)}")
        if token[0] != "[" and self._take("("):
            return self._call(token)
        value, length, depth = self._lookup(token)
        self._grow(length, depth)
        return value

    def _call(self, name: str) -> Any:
        if name not in FUNCTIONS:
            raise ValueError(f"there is no function {name!r}.{suggestion(name, FUNCTIONS)}")
        arguments = [self._comparison()]
        while self._take(","):
            arguments.append(self._comparison())
        self._expect(")")
        count, on_numbers, on_ufl = FUNCTIONS[name]
        if len(arguments) != count:
            raise ValueError(f"{name} takes {count} argument{'s' * (count > 1)}{self._comma_hint()}")
        return _apply(on_numbers, on_ufl, *arguments)
