"""Boundary conditions as the user states them. Where none applies, nothing crosses.

Each value is a number, a ``Constant``, a ``Function``, a UFL expression or a callable of time. ``on`` is a
tag's name or number, a list of these, or ``"on_boundary"`` for the whole outer boundary. For a species
that lives in a compartment, it may also be an inner part of that compartment's rim.
"""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from .support.checks import number
from .tags import Tags


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """Hold a species at a concentration.

    Parameters
    ----------
    species
        Its name.
    value
        The concentration, non-negative unless the species is signed. Where two such conditions meet, the later
        one holds.
    on
        The boundary's tag or tags.
    """

    species: str
    value: Any
    _: KW_ONLY
    on: Tags


@dataclass(frozen=True, eq=False)
class Flux:
    """Prescribe the inflow of a species: ``D grad(c) . n = value``, with the outward normal ``n``.

    With a velocity or a potential, it is the whole flux.

    Parameters
    ----------
    species
        Its name.
    value
        The amount that enters, per area and time. A negative value takes mass out, and a step fails if
        there is not enough to take.
    on
        The boundary's tag or tags.
    """

    species: str
    value: Any
    _: KW_ONLY
    on: Tags


@dataclass(frozen=True, eq=False)
class Robin:
    """Exchange a species with the surroundings: ``D grad(c) . n = transfer * (ambient - c)``.

    Parameters
    ----------
    species
        Its name.
    transfer
        The transfer coefficient, a length per time, non-negative.
    ambient
        The concentration outside, non-negative unless the species is signed.
    on
        The boundary's tag or tags.
    """

    species: str
    transfer: Any
    ambient: Any = 0.0
    _: KW_ONLY
    on: Tags


@dataclass(frozen=True, eq=False)
class Outflow:
    """Let the flow carry a species out: what leaves is ``max(velocity . n, 0) c``, and nothing diffuses across.

    Parameters
    ----------
    species
        Its name. It must have a velocity.
    on
        The boundary's tag or tags.
    """

    species: str
    _: KW_ONLY
    on: Tags


@dataclass(frozen=True, eq=False)
class PointSource:
    """Deliver a species at one point. With a symmetry, a point off the axis is a ring or a shell.

    Parameters
    ----------
    species
        Its name.
    rate
        The amount that enters in unit time. It may depend on time, but not on space. A negative one takes mass out.
    at
        The coordinates.
    """

    species: str
    rate: Any
    _: KW_ONLY
    at: Any

    def __post_init__(self) -> None:
        several = isinstance(self.at, Iterable) and not isinstance(self.at, str)
        label = f"Each coordinate of the point source of {self.species}"
        object.__setattr__(self, "at", tuple(number(label, x) for x in (self.at if several else [self.at])))

    @property
    def on(self) -> str:
        """The point as a text, which stands where the other conditions have their tag."""
        return f"({' '.join(f'{x:.12g}' for x in self.at)})"


BoundaryCondition = Dirichlet | Flux | Robin | Outflow | PointSource
