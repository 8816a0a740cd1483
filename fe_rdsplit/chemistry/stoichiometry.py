"""Conserved sums and cycles of a stoichiometry, in exact arithmetic."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import cache

from sympy import QQ, Rational, continued_fraction_convergents, continued_fraction_iterator
from sympy.polys.matrices import DomainMatrix

from .net_reaction import NetReaction

_LARGEST_WHOLE_WEIGHT = 1000  # beside fractional coefficients; 1 and 0.1234 read better than 5000 and 617


def changes(reactants: Mapping[str, float], products: Mapping[str, float]) -> dict[str, Fraction]:
    """Return the net change of each species that has one."""
    net = {s: _fraction(products.get(s, 0)) - _fraction(reactants.get(s, 0)) for s in {**reactants, **products}}
    return {name: change for name, change in net.items() if change}


def conserved_sums(species: Sequence[str], reactions: Sequence[NetReaction]) -> list[dict[str, float]]:
    """Return a basis of the weighted sums that no net reaction changes."""
    sigma = _matrix(species, reactions)
    whole = all(x.denominator == 1 for x in sigma.to_dok().values())
    sums = []
    for law in _prefer_positive(_null_space(sigma)):
        weights: dict[str, float] = {name: w for name, w in zip(species, law, strict=True) if w}
        if not whole and max(map(abs, law)) > _LARGEST_WHOLE_WEIGHT:
            smallest = min(map(abs, weights.values()))
            weights = {name: w / smallest if w % smallest else w // smallest for name, w in weights.items()}
        sums.append(weights)
    return sums


def cycles(species: Sequence[str], reactions: Sequence[NetReaction]) -> list[list[float]]:
    """Return a basis of the combinations of net reactions that change nothing, each with a largest weight of one."""
    basis = _null_space(_matrix(species, reactions).transpose())
    return [[w / largest for w in cycle] for cycle in basis for largest in [max(map(abs, cycle))]]


@cache
def _fraction(number: float) -> Fraction:
    """Return the simplest fraction that rounds to about ``number``, so that 0.1 and 1 / 3 mean what they say."""
    convergents = continued_fraction_convergents(continued_fraction_iterator(Rational(number)))
    exact, fractions = Fraction(number), (Fraction(c.p, c.q) for c in convergents)
    return next(fraction for fraction in fractions if abs(fraction - exact) <= 1e-15 * exact)


def _matrix(species: Sequence[str], reactions: Sequence[NetReaction]) -> DomainMatrix:
    """The changes, with a row for each net reaction."""
    column = {name: i for i, name in enumerate(species)}
    entries = {
        (row, column[name]): QQ(change.numerator, change.denominator)
        for row, reaction in enumerate(reactions)
        for name, change in changes(reaction.reactants, reaction.products).items()
    }
    return DomainMatrix.from_dok(entries, (len(reactions), len(species)), QQ)


def _null_space(matrix: DomainMatrix) -> list[list[int]]:
    """Return a basis of the null space, as vectors of coprime integers."""
    rows = matrix.nullspace().clear_denoms_rowwise()[1].to_list() if all(matrix.shape) else ()
    return [_coprime([int(x) for x in row]) for row in rows]


def _coprime(vector: list[int]) -> list[int]:
    divisor = math.gcd(*vector) * (1 if sum(vector) >= 0 else -1)
    return [x // divisor for x in vector]


def _prefer_positive(basis: list[list[int]]) -> list[list[int]]:
    """Trade negative weights away where another law allows it: ``E + ES`` reads better than ``S - E``."""

    def badness(law: list[int]) -> tuple[int, int]:
        return sum(w < 0 for w in law), sum(w != 0 for w in law)

    def cancellations(law: list[int], other: list[int]) -> list[list[int]]:
        factors = {(b, a) for a, b in zip(law, other, strict=True) if a and b}
        return [_coprime([p * a - q * b for a, b in zip(law, other, strict=True)]) for p, q in sorted(factors)]

    for _ in range(3):
        for i, law in enumerate(basis):
            if min(law) < 0:
                sums = [c for other in basis if other is not law for c in cancellations(law, other)]
                basis[i] = min([law, *sums], key=badness)
    return basis
