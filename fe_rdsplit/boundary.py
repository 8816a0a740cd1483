"""Boundary conditions as the user states them. Where none applies, nothing crosses.

Each value is a number, a ``Constant``, a ``Function``, a UFL expression or a callable of time. ``on`` is a
tag's name or number, a list of these, or ``"on_boundary"`` for the whole boundary.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any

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


BoundaryCondition = Dirichlet | Flux | Robin
