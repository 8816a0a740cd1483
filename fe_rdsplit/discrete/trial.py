"""What an attempt at a step gives to step control."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..support.parallel import Array, global_max
from .space import Space
from .state import State

# The error that each species may have, given its size and its change over the step.
Allowance = Callable[[Array, Array], Array]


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
