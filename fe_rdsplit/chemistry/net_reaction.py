"""Reactions as the solver sees them: mass action merged by its two sides, and rate laws."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from ..symbolic.expressions import Symbol
from ..symbolic.polynomial import expand
from .rate_law import RateLaw

Side = dict[str, float]


class NetReaction(NamedTuple):
    """All mass action between the same two sides, whichever way it was written, or else one rate ``law``.

    The rate constant of each direction is the sum of the ``(label, rate)`` entries in its list. A law is
    multiplied by the forward one, which is 1. It may be ``on`` a surface. An ``instant`` one goes as fast as keeps
    that rate at zero.
    """

    equation: str
    reactants: Side
    products: Side
    forward: list[tuple[str, Any]]
    backward: list[tuple[str, Any]]
    law: RateLaw | None = None
    on: Any = None
    instant: bool = False

    @property
    def species(self) -> tuple[str, ...]:
        """The species in the equation, and then those that only enter the rate."""
        return tuple(dict.fromkeys([*self.reactants, *self.products, *sorted(self.law.species if self.law else ())]))

    @property
    def arguments(self) -> set[str]:
        """The species on which the rate depends."""
        return set(self.law.species) if self.law else {*self.reactants, *(self.products if self.backward else ())}


def merge(reactions: Iterable[NetReaction]) -> tuple[NetReaction, ...]:
    """Join the mass action between the same two sides, in the same place."""
    merged: dict[object, NetReaction] = {}
    for number, c in enumerate(reactions):
        sides = frozenset(frozenset(side.items()) for side in (c.reactants, c.products))
        key = number if c.law or c.instant else (sides, repr(c.on))
        reaction = merged.setdefault(key, c._replace(forward=[], backward=[]))
        along, against = (c.forward, c.backward) if c.reactants == reaction.reactants else (c.backward, c.forward)
        reaction.forward.extend(along)
        reaction.backward.extend(against)
    return tuple(merged.values())


def powers(side: Mapping[str, float]) -> Any:
    """Return the product of concentrations that mass action has for one side."""
    return math.prod(Symbol(name) ** count for name, count in side.items())


def as_mass_action(reaction: NetReaction) -> NetReaction | None:
    """Return a net reaction without its law, if that has the form of mass action. The constants may have any sign.

    A species that is a factor of the whole law, and not in the equation, joins both sides.
    """
    if reaction.law is None:
        return reaction
    terms = expand(reaction.law.parts[None]) if None in reaction.law.parts else None
    if not terms:
        return None
    catalysts = {name: n for name, n in sorted(next(iter(terms))) if name not in reaction.reactants | reaction.products}
    sides = [side | catalysts for side in (reaction.reactants, reaction.products)]
    kf, kr = (terms.pop(frozenset(side.items()), None) for side in sides)
    if terms or min(catalysts.values(), default=1) <= 0:
        return None
    label = reaction.law.label
    forward, backward = [] if kf is None else [(label, kf)], [] if kr is None else [(label, -kr)]
    return reaction._replace(reactants=sides[0], products=sides[1], forward=forward, backward=backward, law=None)
