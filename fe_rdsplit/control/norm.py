"""The error that a step may make in each species."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..problem import Problem
from ..support.checks import suggestion, within
from ..support.parallel import TINY, Array
from ..system.reactions.rates import LEAST_SIZE, SCARCE
from .constants import OF_CHANGE, SEED, TIGHT, UNSEEN


class Tolerance(NamedTuple):
    """An ``absolute`` error for each species, plus the ``relative`` share of that species' own size."""

    relative: float
    absolute: Array | float = 0.0

    @classmethod
    def checked(cls, relative: Any, absolute: Any, species: Sequence[str]) -> "Tolerance":
        """Read the user's values. ``absolute`` is one number, or a dictionary that may leave species out."""
        relative = within("tolerance", relative, 1e-12, 0.5)
        if not isinstance(absolute, Mapping):
            return cls(relative, within("absolute_tolerance", absolute, 0, math.inf))
        for name in absolute:
            if name not in species:
                raise ValueError(f"The species {name!r} in absolute_tolerance is unknown.{suggestion(name, species)}")
        values = [within(f"absolute_tolerance of {name}", absolute.get(name, 0), 0, math.inf) for name in species]
        return cls(relative, np.array(values))

    def for_steps(self) -> "Tolerance":
        """Return the tolerance of each step, so that the error of a run is in proportion to this one.

        Errors add up to the power 2/3 of their tolerance in split steps, which have order two. Coupled steps have
        higher orders, and their runs measure a power of about 4/5, so their error falls a little faster.
        """
        relative, (tight, tightest) = self.relative, TIGHT
        return self._replace(relative=max(relative * min(relative / tight, 1) ** 0.5, min(relative, tightest)))

    def weights(self, size: Array, change: Array, floor: Array | float = 0.0) -> Array:
        """Return the error that each species may have, given its size and its change in the step.

        It must also stay well below that change. Otherwise a stable method erases a seed that is small beside the
        species' size, before it can grow into a pattern or an oscillation. An error that is small beside the
        ``floor`` never matters.
        """
        allowed = np.minimum(self.relative * size, np.maximum(self.relative**OF_CHANGE * change, SEED * size))
        return np.maximum(allowed, self.relative * floor) + (self.absolute + TINY)


def least_sizes(problem: Problem, peak: Array) -> Array:
    """Return the size below which each species is next to none, given the largest values so far."""
    return np.maximum(SCARCE * peak, UNSEEN * problem.largest_related(peak) + LEAST_SIZE)


def sizes_so_far(problem: Problem, peak: Array, size: Array) -> Array:
    """Return the size by which a sensitivity is judged. One that is next to none beside its relatives is rounding."""
    size = np.maximum(peak, size)
    return np.maximum(size, SCARCE * problem.largest_related(size))
