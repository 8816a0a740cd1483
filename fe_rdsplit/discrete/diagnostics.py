"""Entropy and extremes of nodal values. Each is collective, and gives all ranks the same result."""

from collections.abc import Iterable

import numpy as np

from ..support.parallel import TINY, Array, global_max, global_sum
from .space import Space

_SMALLEST = np.finfo(float).tiny  # makes 0 ln 0 come out as 0


def extremes(space: Space, rows: Iterable[Array]) -> tuple[Array, Array]:
    """Return the lowest and the highest value of each row."""
    low, high = global_max(space.comm, [(-row.min(initial=np.inf), row.max(initial=-np.inf)) for row in rows]).T
    return -low, high


def sizes(space: Space, values: Array) -> Array:
    """Return the largest magnitude in each row."""
    return global_max(space.comm, np.maximum(values.max(axis=1, initial=0), -values.min(axis=1, initial=0)))


def entropy(space: Space, old: Array, new: Array) -> tuple[Array, float]:
    """Return the integrals of ``c (ln(c / mean) - 1)`` for two states of equal mass, and that mass.

    They differ as the free energy does, and their rounding does not depend on the unit of ``c``.
    """
    mass = float(global_sum(space.comm, space.mass @ old))
    scale = space.volume / mass if mass > TINY * space.volume else 1.0
    parts = []
    for c in (old, new):
        density = np.maximum(c * scale, _SMALLEST)
        np.log(density, out=density)
        density -= 1
        density *= c
        parts.append(space.mass @ density)
    return global_sum(space.comm, parts), mass
