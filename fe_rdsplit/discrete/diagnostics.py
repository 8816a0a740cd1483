"""Totals, extremes and the free energy of nodal values. Each is collective, and gives all ranks the same result."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..support.parallel import SMALLEST, TINY, Array, global_max, global_sum
from .place import Place
from .space import Space
from .storage import Storage


def totals(places: Sequence[Place | Storage], rows: Iterable[Array]) -> Array:
    """Return the integral of each row over its place, or the amount in its storage, counted as in the volumes."""
    return global_sum(places[0].space.comm, [place.mass @ row for place, row in zip(places, rows, strict=True)])


def extremes(space: Space, rows: Iterable[Array]) -> tuple[Array, Array]:
    """Return the lowest and the highest value of each row."""
    low, high = global_max(space.comm, [(-row.min(initial=np.inf), row.max(initial=-np.inf)) for row in rows]).T
    return -low, high


def sizes(space: Space, values: Array) -> Array:
    """Return the largest magnitude in each row."""
    return global_max(space.comm, np.maximum(values.max(axis=1, initial=0), -values.min(axis=1, initial=0)))


def energy_density(c: Array, U: Any = 0.0) -> Array:
    """Return ``c (ln c - 1 + U)``, which is zero where ``c`` is."""
    density = np.maximum(c, SMALLEST)
    np.log(density, out=density)
    density += U - 1
    density *= c
    return density


def free_energy(places: Sequence[Storage], values: Array, energies: Iterable[Array | float]) -> float:
    """Return the integral of ``sum_i c_i (ln c_i - 1 + U_i)``, equation (3.3) of the paper."""
    return float(totals(places, map(energy_density, values, energies)).sum())


def energy_rise(space: Space, old: Array, new: Array) -> float:
    """Return by how much the free energy of one species has risen between two states of equal mass, over that mass.

    The values are taken in units of their mean, so that the rounding does not depend on the user's unit.
    """
    mean = float(global_sum(space.comm, space.mass @ old)) / space.volume
    scale = 1 / mean if mean > TINY else 1.0
    before, after = global_sum(space.comm, [space.mass @ energy_density(scale * c) for c in (old, new)])
    return float(after - before) / space.volume
