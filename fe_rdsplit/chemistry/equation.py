"""Chemical equations as people type them: ``2A+B<->C``, ``Ca2+ + B ⇌ CaB``, ``A → ∅``."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

MAX_LENGTH = 10_000
MAX_COEFFICIENT = 1e30  # and its inverse is the smallest

_REVERSIBLE = ("<==>", "<-->", "<=>", "<->", "⇌", "⇋", "⇄", "⇆", "↔", "⟷", "⇔", "=")
_ONE_WAY = ("-->", "==>", "->", "=>", "→", "⟶", "⇒")
_ARROW = re.compile("|".join(sorted(_REVERSIBLE + _ONE_WAY, key=len, reverse=True)))
_NOTHING = ("0", "∅", "Ø", "⌀")

# A plus sign joins two terms if a term follows it. Otherwise it is a charge.
_PLUS = re.compile(r"\+(?=\s*[\w.∅⌀(\[])")
# An exponent needs a space after it, as 2e5 is two of the species e5.
_EXPONENT = re.compile(r"(?<![^\s+])([0-9]+\.?[0-9]*[eE])\+(?=[0-9]+\s+[^\s+])")
_COUNT = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE]-?[0-9]+(?=\s))?"
_LETTER = r"[\w\u0300-\u036f*'′·:^()\[\]⁺⁻]"
_TERM = re.compile(
    rf"(?:(?P<count>{_COUNT})(?:\s*/\s*(?P<divisor>[0-9]+))?\s*[*×]?\s*)?"
    rf"(?P<name>(?:[^\W\d]|[(\[])(?:{_LETTER}|-(?=\w))*(?:\+*|[-−]*))"
)


class Equation(NamedTuple):
    """The two sides of an equation, each as coefficients by species."""

    reactants: dict[str, float]
    products: dict[str, float]
    reversible: bool


def parse_equation(text: str) -> Equation:
    """Parse one equation, or raise a ValueError that says what is wrong with it."""
    if not isinstance(text, str):
        raise ValueError(f"An equation is a string such as 'A + B <=> C', not {text!r}.")
    if len(text) > MAX_LENGTH:
        raise ValueError(f"The equation {text[:30]!r}... is longer than {MAX_LENGTH} characters.")
    try:
        return _parse(text)
    except ValueError as error:
        raise ValueError(f"Cannot read the equation {text!r}: {error}.") from None


def _parse(text: str) -> Equation:
    arrows = _ARROW.findall(text)
    if len(arrows) != 1 or re.search("[<←]", _ARROW.sub("", text)):
        raise ValueError("it needs exactly one arrow, '->' or '<=>', so write one reaction for each step")
    if re.search(r"\w-->", text):
        raise ValueError("'-->' may be an arrow or a charge and an arrow, so put a space before the arrow")
    if comma := re.search(r"\d+,\d+", text):
        raise ValueError(f"{comma[0]!r} has a decimal comma, so write {comma[0].replace(',', '.')}")
    reactants, products = (_parse_side(side.strip()) for side in _ARROW.split(text))
    if reactants == products:
        raise ValueError("both sides are the same, so it changes nothing")
    return Equation(reactants, products, arrows[0] in _REVERSIBLE)


def _parse_side(side: str) -> dict[str, float]:
    if not side:
        raise ValueError("one side is empty; write 0 for nothing")
    if side in _NOTHING:
        return {}
    counts: dict[str, float] = {}
    for term in (term.strip() for term in _PLUS.split(_EXPONENT.sub(r"\1", side))):
        match = _TERM.fullmatch(term)
        if not match:
            raise ValueError(f"expected a species such as 'A' or '2 A', but found {term!r}")
        name, count = match["name"], float(match["count"] or 1)
        count /= float(match["divisor"] or 1) or math.nan
        if not 1 / MAX_COEFFICIENT <= count <= MAX_COEFFICIENT:
            raise ValueError(
                f"the coefficient of {name} must be positive, from {1 / MAX_COEFFICIENT:g} to {MAX_COEFFICIENT:g}"
            )
        count += counts.get(name, 0)
        counts[name] = int(count) if count.is_integer() else count
    return counts


def format_sum(weights: Mapping[str, float]) -> str:
    """Write a weighted sum of species, such as ``H + 2 H2``."""
    terms = (f"{'+-'[w < 0]} {f'{abs(w)} ' * (abs(w) != 1)}{name}" for name, w in weights.items())
    return " ".join(terms).removeprefix("+ ") or "0"
