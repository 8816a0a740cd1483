"""Reactions, stoichiometry, conservation laws and detailed balance. Nothing here knows a mesh."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sympy import ZZ
from sympy.polys.matrices import DomainMatrix

from .chemistry.equation import format_sum, parse_equation

MAX_SPECIES = 500
MAX_REACTIONS = 2000


class NoFreeEnergyError(ValueError):
    """The network lacks detailed balance, so no free energy exists that it dissipates."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"The network has no free energy, because it lacks detailed balance: {reason}.")
        self.reason = reason


@dataclass(frozen=True, eq=False)
class Reaction:
    """One mass-action reaction, with the rate ``kf * prod(reactants) - kr * prod(products)``.

    Parameters
    ----------
    equation
        Such as ``"U + 2 V <=> 3 V"`` or ``"V -> 0"``, where ``0`` is nothing.
    kf, kr
        The forward and the reverse rate constant; ``kr`` goes with ``<=>`` alone. Each is a number, a
        ``Constant``, a ``Function``, a UFL expression, a dictionary of these by region, or a callable
        of time. To change a rate between steps, give a ``Constant`` or ``Function`` and assign to it.

    Attributes
    ----------
    reactants, products
        The coefficients by species.
    reversible
        Whether the equation has a double arrow.
    """

    equation: str
    kf: Any
    kr: Any = None
    reactants: dict[str, int] = field(init=False, repr=False)
    products: dict[str, int] = field(init=False, repr=False)
    reversible: bool = field(init=False, repr=False)

    def __post_init__(self) -> None:
        for name, value in parse_equation(self.equation)._asdict().items():
            object.__setattr__(self, name, value)
        self._check("kf", self.kf)
        if self.reversible:
            self._check("kr", self.kr)
        elif self.kr is not None and not (isinstance(self.kr, Real) and self.kr == 0):
            raise ValueError(f"{self.equation!r} goes one way but has a kr. Write '<=>', or leave kr out.")

    def _check(self, name: str, rate: Any) -> None:
        if rate is None:
            cure = "Give one, or write '->' for an irreversible step." if name == "kr" else "Give one."
            raise ValueError(f"{self.equation!r} has no rate constant {name}. {cure}")
        if isinstance(rate, str | bool | complex) or (isinstance(rate, Real) and not 0 <= float(rate) < math.inf):
            raise ValueError(
                f"The rate constant {name} of {self.equation!r} must be a finite, non-negative number, not {rate!r}."
            )


class Channel(NamedTuple):
    """All reactions between the same two sides, whichever way they were written.

    The rate constant of each direction is the sum of the ``(label, rate)`` entries in its list.
    """

    equation: str
    reactants: dict[str, int]
    products: dict[str, int]
    forward: list[tuple[str, Any]]
    backward: list[tuple[str, Any]]


class ReactionNetwork:
    """A set of reactions and what follows from their stoichiometry.

    Parameters
    ----------
    reactions
        The reactions. A reversible pair may be written as two.
    balance_tolerance
        How far ``ln(kf / kr)``, summed around a cycle, may be from zero for the network to count as
        balanced. The default admits constants rounded to three or four digits.

    Attributes
    ----------
    species
        The names, in order of first appearance.
    stoichiometry
        The net change of each species (rows) in each reaction (columns).
    channels
        The reactions with reversible pairs and repeats merged, as the solver sees them.
    """

    def __init__(self, reactions: Iterable[Reaction] = (), *, balance_tolerance: float = 2e-3) -> None:
        self.reactions = (reactions,) if isinstance(reactions, Reaction | str) else tuple(reactions)
        for reaction in self.reactions:
            if not isinstance(reaction, Reaction):
                raise ValueError(f"A network is a list of Reaction(equation, kf, kr), but has {reaction!r}.")
        if not 0 <= balance_tolerance < math.inf:
            raise ValueError(f"balance_tolerance must be finite and non-negative, not {balance_tolerance}.")
        self.balance_tolerance = balance_tolerance
        self.species = tuple(dict.fromkeys(s for r in self.reactions for s in (*r.reactants, *r.products)))
        if len(self.species) > MAX_SPECIES or len(self.reactions) > MAX_REACTIONS:
            raise ValueError(
                f"The network has {len(self.species)} species and {len(self.reactions)} reactions. "
                f"The limits are {MAX_SPECIES} and {MAX_REACTIONS}."
            )
        self.channels = _merge(self.reactions)
        self.stoichiometry = self._changes(self.reactions)

    def __repr__(self) -> str:
        return f"ReactionNetwork({list(self.reactions)})"

    def coefficients(self, sides: Iterable[Mapping[str, int]]) -> NDArray[np.int64]:
        """Return the coefficient of each species (rows) in each of ``sides`` (columns)."""
        columns = [[side.get(name, 0) for name in self.species] for side in sides]
        return np.array(columns, dtype=np.int64).reshape(len(columns), len(self.species)).T

    def _changes(self, steps: tuple[Reaction, ...] | tuple[Channel, ...]) -> NDArray[np.int64]:
        return self.coefficients(s.products for s in steps) - self.coefficients(s.reactants for s in steps)

    @cached_property
    def conservation_laws(self) -> list[dict[str, int]]:
        """A basis of the weighted sums of species that no reaction changes, with whole weights."""
        laws = _prefer_positive(_null_space(self.stoichiometry.T))
        return [{name: w for name, w in zip(self.species, law, strict=True) if w} for law in laws]

    @cached_property
    def _cycles(self) -> NDArray[np.float64]:
        """Combinations of channels that change nothing (rows), with a largest weight of one."""
        cycles = [[w / max(map(abs, c)) for w in c] for c in _null_space(self._changes(self.channels))]
        return np.array(cycles).reshape(len(cycles), len(self.channels))

    @property
    def has_detailed_balance(self) -> bool:
        """Whether a positive state exists in which every reaction is at rest."""
        try:
            self.internal_energies()
        except NoFreeEnergyError:
            return False
        return True

    def internal_energies(self, constants: NDArray[np.float64] | None = None) -> dict[str, float]:
        """Return the smallest ``U`` that solves ``sigma^T U = -ln(kf / kr)``, by species.

        Parameters
        ----------
        constants
            ``(kf, kr)`` for each channel. By default, the present values of the reactions' own.

        Raises
        ------
        NoFreeEnergyError
            If there is no solution. The message names the reactions at fault.
        """
        if constants is None:
            constants = np.array([[_total(c.forward), _total(c.backward)] for c in self.channels])
        kf, kr = constants.reshape(-1, 2).T
        active = (kf > 0) | (kr > 0)
        for channel, forward, backward in zip(self.channels, kf > 0, kr > 0, strict=True):
            if forward != backward:
                raise NoFreeEnergyError(f"{channel.equation!r} is irreversible")
        if not active.all():
            rest = [Reaction(_both_ways(c), f, r) for c, f, r in zip(self.channels, kf, kr, strict=True) if f]
            energies = ReactionNetwork(rest, balance_tolerance=self.balance_tolerance).internal_energies()
            return {name: energies.get(name, 0.0) for name in self.species}
        log_ratio = np.log(kf) - np.log(kr)
        for cycle in self._cycles:
            miss = abs(cycle @ log_ratio)
            if miss > self.balance_tolerance + 1e-14 * (abs(cycle) @ (1 + abs(log_ratio))):
                members = ", ".join(repr(self.channels[i].equation) for i in np.flatnonzero(cycle))
                raise NoFreeEnergyError(
                    f"around the cycle {members}, ln(kf/kr) sums to {miss:.3g} and not to 0 "
                    f"(balance_tolerance is {self.balance_tolerance:g})"
                )
        solution = np.linalg.lstsq(self._changes(self.channels).T, -log_ratio)[0]
        return dict(zip(self.species, solution.tolist(), strict=True))


def _merge(reactions: Iterable[Reaction]) -> tuple[Channel, ...]:
    channels: dict[frozenset, Channel] = {}
    for r in reactions:
        sides = frozenset(frozenset(side.items()) for side in (r.reactants, r.products))
        channel = channels.setdefault(sides, Channel(r.equation, r.reactants, r.products, [], []))
        along, against = channel.forward, channel.backward
        if r.reactants != channel.reactants:
            along, against = against, along
        along.append((f"rate constant kf of {r.equation!r}", r.kf))
        if r.reversible:
            against.append((f"rate constant kr of {r.equation!r}", r.kr))
    return tuple(channels.values())


def _both_ways(channel: Channel) -> str:
    return f"{format_sum(channel.reactants)} <=> {format_sum(channel.products)}"


def _total(rates: list[tuple[str, Any]]) -> float:
    """Sum rate constants that are numbers or Constants."""
    for label, rate in rates:
        if not isinstance(rate, Real) and not (hasattr(rate, "values") and hasattr(rate, "ufl_shape")):
            raise NoFreeEnergyError(f"the {label} is no single number, so only a stepper can judge it")
    return sum(float(rate) for _, rate in rates)


def _null_space(matrix: NDArray[np.int64]) -> list[list[int]]:
    """Return a basis of the null space in exact arithmetic, as vectors of coprime integers."""
    if not matrix.size:
        return []
    basis = DomainMatrix.from_list(matrix.tolist(), ZZ).to_sparse().to_field().nullspace().to_list()
    vectors = []
    for row in basis:
        scale = math.lcm(*(int(x.denominator) for x in row))
        vectors.append(_coprime([int(x * scale) for x in row]))
    return vectors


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
