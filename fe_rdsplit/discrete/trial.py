"""What an attempt at a step gives to step control."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..support.parallel import Array, global_max
from .space import Space
from .state import State


class Allowance(NamedTuple):
    """The error that each species may have, given its size and its change over the step.

    That is ``absolute``, plus the share ``of_size``, or if that is less the share ``of_change`` but at least the share
    ``of_seed`` of the size. A size counts as at least ``least``, and as at least the share ``of_largest`` of any other.
    """

    absolute: float
    of_size: float
    of_change: float
    of_seed: float
    of_largest: float
    least: Array

    def parts(self, size: Array, change: Array) -> tuple[Array, Array]:
        """Return what the size alone allows, and what the change does. Both lack the absolute part."""
        scale = np.maximum(np.maximum(size, self.least), self.of_largest * size.max())
        return self.of_size * scale, np.maximum(self.of_change * change, self.of_seed * scale)

    def times(self, share: float) -> "Allowance":
        """Return a share of it."""
        absolute, of_size, of_change, of_seed = (share * part for part in self[:4])
        return Allowance(absolute, of_size, of_change, of_seed, self.of_largest, self.least)


class Trial(NamedTuple):
    """The state ``after`` a step, with each species' ``size``, ``change`` and ``error`` in the maximum norm.

    Attributes
    ----------
    locate
        Names the place of a species' largest error.
    growth
        The fastest rate at which a species multiplies anywhere, however little of it is there, unless the step
        follows that by itself.
    fading
        The rate at which each species' error dies away, if that is known.
    accept
        Gives the warnings that are due if the step stands.
    """

    after: State
    size: Array
    change: Array
    error: Array
    locate: Callable[[int], str]
    growth: float = 0.0
    fading: Array | None = None
    accept: Callable[[], None] = lambda: None


def place_of_largest(space: Space, values: Array) -> str:
    """Name the place at which nodal values have their largest magnitude, or are not finite."""
    magnitude = np.nan_to_num(abs(values), nan=np.inf, posinf=np.inf)
    return space.place(magnitude == global_max(space.comm, magnitude.max(initial=0)))
