"""Reactions, stoichiometry, conservation laws and detailed balance. Nothing here knows a mesh."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from ufl.classes import Expr
from ufl.domain import extract_domains

from .chemistry import stoichiometry
from .chemistry.equation import parse_equation
from .chemistry.net_reaction import NetReaction, Side, as_mass_action, merge
from .chemistry.rate_law import RateLaw
from .symbolic.expressions import symbols
from .symbolic.program import MAX_INSTRUCTIONS

_LOG_ROUNDING = 1e-14  # of the logarithm of a ratio of rate constants, which a user may have computed
MAX_SPECIES = 500
MAX_REACTIONS = 2000
MAX_NAME = 100  # characters
MAX_ORDER = 100  # the largest coefficient under mass action


class NoFreeEnergyError(ValueError):
    """The network lacks detailed balance, so no free energy exists that it dissipates."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"The network has no free energy, because it lacks detailed balance: {reason}.")
        self.reason = reason


@dataclass(frozen=True, eq=False)
class Reaction:
    """One reaction, with the rate ``kf * prod(reactants) - kr * prod(products)``, or with any ``rate``.

    Parameters
    ----------
    equation
        Such as ``"U + 2 V <=> 3 V"`` or ``"V -> 0"``, where ``0`` is nothing. Coefficients may be fractional.
    kf, kr
        The forward and the reverse rate constant; ``kr`` goes with ``<=>`` alone. Each is a number, a
        ``Constant``, a ``Function``, a UFL expression, a dictionary of these by region, or a callable
        of time. To change a rate between steps, give a ``Constant`` or ``Function`` and assign to it.
    rate
        A law in place of ``kf`` and ``kr``: the net rate, of either sign, whichever arrow the equation has. It is
        a UFL expression of `concentration` symbols, space, time, Constants and Functions, or a dictionary of these
        by region.
    on
        The tag or tags of a surface on which it acts, with a rate per area. Its species may live on that surface or
        on either side. Without this, it acts where all its species live.
    K
        An equilibrium constant in place of ``kf`` and ``kr``, given as they are. The reaction is then ``instant``, and
        holds the products over the reactants at ``K``.
    instant
        Whether it goes as fast as is needed to keep its net rate at zero, so that it is always at equilibrium.
    name
        What `StrangStepper.rates` and the history call it. The default is the equation.

    Attributes
    ----------
    reactants, products
        The coefficients by species.
    reversible
        Whether the equation has a double arrow.
    law
        The ``rate`` as the solver reads it, or None. Its ``species`` are those on which the rate depends.
    """

    equation: str
    kf: Any = None
    kr: Any = None
    _: KW_ONLY
    rate: Any = None
    on: Any = None
    K: Any = None
    instant: bool = False
    name: str = ""
    law: RateLaw | None = field(init=False, repr=False, default=None)
    reactants: Side = field(init=False, repr=False)
    products: Side = field(init=False, repr=False)
    reversible: bool = field(init=False, repr=False)

    def __post_init__(self) -> None:
        for name, value in parse_equation(self.equation)._asdict().items():
            object.__setattr__(self, name, value)
        if not isinstance(self.instant, bool | np.bool_):
            raise ValueError(f"instant in {self.equation!r} must be True or False, not {self.instant!r}.")
        if not isinstance(name := self.name or self.equation, str) or not (
            name == self.equation or (name.isprintable() and len(name) <= MAX_NAME)
        ):
            raise ValueError(f"The name of {self.equation!r} must be a line of at most {MAX_NAME} characters.")
        object.__setattr__(self, "name", name)
        if self.K is not None:
            if not self.reversible or any(other is not None for other in (self.kf, self.kr, self.rate)):
                raise ValueError(f"{self.equation!r} has a K, so it needs the arrow '<=>' and takes no kf, kr or rate.")
            object.__setattr__(self, "instant", True)
        if self.rate is not None:
            if self.kf is not None or self.kr is not None:
                raise ValueError(
                    f"{self.equation!r} has both a rate and a rate constant. Leave out kf and kr, or rate."
                )
            object.__setattr__(self, "law", law := RateLaw(f"rate of {self.equation!r}", self.rate))
            if self.instant and not {*law.species} & {*self.reactants, *self.products}:
                raise ValueError(f"{self.equation!r} is instant, so its rate must depend on one of its own species.")
            return
        for name, count in (*self.reactants.items(), *self.products.items()):
            if count > MAX_ORDER:
                raise ValueError(
                    f"The coefficient of {name} in {self.equation!r} is above the limit of {MAX_ORDER} for mass "
                    "action. Give a rate law instead."
                )
        if self.K is not None:
            return self._check("K", self.K)
        self._check("kf", self.kf)
        if self.reversible:
            self._check("kr", self.kr)
        elif self.kr is not None and not (isinstance(self.kr, Real) and self.kr == 0):
            raise ValueError(f"{self.equation!r} goes one way but has a kr. Write '<=>', or leave kr out.")

    def _check(self, name: str, rate: Any) -> None:
        if rate is None:
            cure = "Give one, or write '->' for an irreversible step." if name == "kr" else "Give one, or a rate."
            raise ValueError(f"{self.equation!r} has no rate constant {name}. {cure}")
        if isinstance(rate, str | bool | complex) or (isinstance(rate, Real) and not 0 <= float(rate) < math.inf):
            raise ValueError(
                f"The rate constant {name} of {self.equation!r} must be a finite, non-negative number, not {rate!r}."
            )
        for part in rate.values() if isinstance(rate, Mapping) else [rate]:
            if found := symbols(part):
                raise ValueError(
                    f"The rate constant {name} of {self.equation!r} holds concentration({found[0]!r}), but mass action "
                    "supplies the concentrations itself. Give the whole law as rate=..., without kf and kr."
                )

    def _net_reaction(self) -> NetReaction:
        forward = [(f"rate constant kf of {self.equation!r}", 1.0 if self.law else self.kf)]
        backward = [(f"rate constant kr of {self.equation!r}", self.kr)] if self.reversible and not self.law else []
        if self.K is not None:
            forward, backward = [(f"constant K of {self.equation!r}", self.K)], [("one", 1.0)]
        sides = self.reactants, self.products
        return NetReaction(self.equation, *sides, forward, backward, self.law, self.on, bool(self.instant))

    @property
    def species(self) -> tuple[str, ...]:
        """The species in the equation, and then those that only enter the rate."""
        return self._net_reaction().species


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
        The names, in order of first appearance, with those that only enter a rate.
    stoichiometry
        The net change of each species (rows) in each reaction (columns).
    net_reactions
        The reactions with reversible pairs and repeats merged, as the solver sees them.
    unmerged
        Each of the ``reactions`` by itself, in that form.
    """

    def __init__(self, reactions: Iterable[Reaction] = (), *, balance_tolerance: float = 2e-3) -> None:
        self.reactions = (reactions,) if isinstance(reactions, Reaction | str) else tuple(reactions)
        for reaction in self.reactions:
            if not isinstance(reaction, Reaction):
                raise ValueError(f"A network is a list of Reaction(equation, kf, kr), but has {reaction!r}.")
        if not 0 <= balance_tolerance < math.inf:
            raise ValueError(f"balance_tolerance must be finite and non-negative, not {balance_tolerance}.")
        self.balance_tolerance = balance_tolerance
        self.species = tuple(dict.fromkeys(s for r in self.reactions for s in r.species))
        if len(self.species) > MAX_SPECIES or len(self.reactions) > MAX_REACTIONS:
            raise ValueError(
                f"The network has {len(self.species)} species and {len(self.reactions)} reactions. "
                f"The limits are {MAX_SPECIES} and {MAX_REACTIONS}."
            )
        if sum(len(r.law.instructions) for r in self.reactions if r.law) > MAX_INSTRUCTIONS:
            raise ValueError(f"The rate laws take over {MAX_INSTRUCTIONS:,} operations at each node. Simplify them.")
        self.unmerged = [_simplest(reaction._net_reaction()) for reaction in self.reactions]
        self.net_reactions = merge(self.unmerged)
        self._cycles: dict[bytes, list[list[float]]] = {}
        self.stoichiometry = self._changes(self.reactions)
        self._check_equilibria()

    @property
    def channels(self) -> tuple[NetReaction, ...]:
        """Another name for ``net_reactions``."""
        return self.net_reactions

    def __repr__(self) -> str:
        return f"ReactionNetwork({list(self.reactions)})"

    def coefficients(self, sides: Iterable[Mapping[str, float]]) -> NDArray:
        """Return the coefficient of each species (rows) in each of ``sides`` (columns), as integers if all are."""
        columns = [[side.get(name, 0) for name in self.species] for side in sides]
        table = np.array(columns, dtype=float).reshape(len(columns), len(self.species)).T
        return table.astype(np.int64) if ((table % 1 == 0) & (abs(table) < 2**53)).all() else table

    def _changes(self, steps: Iterable[Reaction | NetReaction]) -> NDArray:
        changes = (stoichiometry.changes(step.reactants, step.products) for step in steps)
        return self.coefficients({name: float(n) for name, n in change.items()} for change in changes)

    @cached_property
    def conservation_laws(self) -> list[dict[str, float]]:
        """A basis of the weighted sums of species that no reaction changes. Whole coefficients give whole weights."""
        return stoichiometry.conserved_sums(self.species, self.net_reactions)

    @cached_property
    def dependent_equilibria(self) -> list[list[int]]:
        """The numbers of the instant net reactions in each cycle of them, of which one follows from the others."""
        instant = [index for index, net in enumerate(self.net_reactions) if net.instant]
        cycles = stoichiometry.cycles(self.species, [self.net_reactions[index] for index in instant])
        return [[instant[k] for k in np.flatnonzero(cycle)] for cycle in cycles]

    def disagreement(self, index: int) -> str:
        """Say that a net reaction cannot be at rest beside the equilibria from which it follows."""
        members = sorted({index}.union(*(cycle for cycle in self.dependent_equilibria if index in cycle)))
        names = ", ".join(repr(self.net_reactions[member].equation) for member in members)
        return f"the equilibria {names} disagree, as one follows from the others. Leave one out, or correct it."

    def _check_equilibria(self) -> None:
        """Refuse constants that disagree even before there is anything to react."""
        for cycle in self.dependent_equilibria:
            nets = [self.net_reactions[index] for index in cycle]
            constants = [k for net in nets for _, k in net.forward + net.backward]
            plain = len(constants) == 2 * len(nets) and all(isinstance(k, Real) and float(k) > 0 for k in constants)
            if plain and len({repr(net.on) for net in nets} - {"None"}) < 2:
                ratios = -np.diff(np.log(np.array(constants, float)))[::2]
                if abs(stoichiometry.cycles(self.species, nets)[0] @ ratios) > self.balance_tolerance + _LOG_ROUNDING:
                    raise ValueError(f"In the network, {self.disagreement(cycle[0])}")

    @cached_property
    def _as_mass_action(self) -> tuple[NetReaction, ...]:
        return merge(as_mass_action(net) or net for net in self.net_reactions)

    def mass_action(self) -> tuple[NetReaction, ...]:
        """Return the net reactions with each law written as mass action, or raise a `NoFreeEnergyError`."""
        for net in self._as_mass_action:
            if net.law:
                raise NoFreeEnergyError(f"the {net.law.label} is not mass action")
        return self._as_mass_action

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
            ``(kf, kr)`` for each net reaction of `mass_action`. By default, the present values of the reactions' own.

        Raises
        ------
        NoFreeEnergyError
            If there is no solution. The message names the reactions at fault.
        """
        nets = self.mass_action()
        if constants is None:
            constants = np.array([[_total(c.forward), _total(c.backward)] for c in nets])
        for net, (forward, backward) in zip(nets, constants.reshape(-1, 2), strict=True):
            if not (0 <= forward < math.inf and 0 <= backward < math.inf):
                raise NoFreeEnergyError(f"{net.equation!r} has a rate constant that is negative or not finite")
            if (forward > 0) != (backward > 0):
                raise NoFreeEnergyError(f"{net.equation!r} is irreversible")
        active = constants.reshape(-1, 2)[:, 0] > 0
        kf, kr = constants.reshape(-1, 2)[active].T
        nets = tuple(nets[i] for i in np.flatnonzero(active))
        if active.tobytes() not in self._cycles:
            self._cycles = {active.tobytes(): stoichiometry.cycles(self.species, nets)}
        log_ratio = np.log(kf) - np.log(kr)
        for cycle in np.array(self._cycles[active.tobytes()]):
            miss = abs(cycle @ log_ratio)
            if miss > self.balance_tolerance + _LOG_ROUNDING * (abs(cycle) @ (1 + abs(log_ratio))):
                members = ", ".join(repr(nets[i].equation) for i in np.flatnonzero(cycle))
                raise NoFreeEnergyError(
                    f"around the cycle {members}, ln(kf/kr) sums to {miss:.3g} and not to 0 "
                    f"(balance_tolerance is {self.balance_tolerance:g})"
                )
        sigma = self.coefficients(c.products for c in nets) - self.coefficients(c.reactants for c in nets)
        solution = np.linalg.lstsq(sigma.T, -log_ratio)[0]
        return dict(zip(self.species, solution.tolist(), strict=True))


def _simplest(net: NetReaction) -> NetReaction:
    """Drop a law that is mass action with plain numbers. Any other rate constant might turn negative."""
    if net.law and (plain := as_mass_action(net)):
        numbers = all(isinstance(k, float) and 0 <= k < math.inf for _, k in plain.forward + plain.backward)
        if numbers and max([*plain.reactants.values(), *plain.products.values()]) <= MAX_ORDER:
            return plain
    return net


def _total(rates: list[tuple[str, Any]]) -> float:
    """Sum rate constants that are numbers or expressions of Constants."""
    for label, rate in rates:
        if not isinstance(rate, Real) and not (isinstance(rate, Expr) and not extract_domains(rate)):
            raise NoFreeEnergyError(f"the {label} is no single number, so only a stepper can judge it")
    return sum(float(rate) for _, rate in rates)
