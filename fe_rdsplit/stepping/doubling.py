"""The error of a split step, measured by taking it again in two halves."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ..discrete.diagnostics import extremes, sizes
from ..discrete.space import Space
from ..discrete.state import State
from ..discrete.trial import Allowance, Trial, place_of_largest
from ..support.parallel import Array

SETTLING = 1 / 32  # of a step


class Split(Protocol):
    """A split step. It shows the values before its last reaction stage to ``watch``.

    To ``settle``, it takes the last `SETTLING` of the reactions as a stage of its own.
    """

    def __call__(
        self, start: State, t: float, dt: float, watch: Callable[[Array], object] | None = None, settle: bool = False
    ) -> State: ...


class Probe(NamedTuple):
    """The results of a ``whole`` step and of its ``halves``, with each species' ``size``, ``change`` and ``error``.

    ``bend`` is the step squared times the second derivative in time, and ``stuck`` the error that halving hides.
    """

    whole: State
    halves: State
    size: Array
    change: Array
    bend: Array
    error: Array
    stuck: Array


def attempt(split: Split, space: Space, state: State, t: float, dt: float, allowance: Allowance) -> Trial:
    """Keep the result of the two halves as it is. Extrapolation would gain an order, but lose positivity."""
    coarse = split(state, t, dt)
    fine = split(split(state, t, dt / 2), t + dt / 2, dt / 2)
    difference = (fine.values - coarse.values) / 3
    low, high = extremes(space, fine.values)
    # A steady profile does not change, but splitting still errs on it. So a share of its height counts as a change too.
    change = np.maximum(sizes(space, fine.values - state.values), 0.01 * (high - low))
    size, error = np.maximum(high, -low), sizes(space, difference)
    return Trial(fine, size, change, error, lambda row: place_of_largest(space, difference[row]))


def probe(split: Split, space: Space, state: State, t: float, dt: float) -> Probe:
    """Take a step, and measure its error.

    An error that is of first order is twice its difference from the halves. Where the stages are so stiff that each
    undoes the other whatever the step, the halves agree with the whole, but their last reaction stage is no smaller.
    """

    def step(start: State, t: float, dt: float) -> tuple[State, Array]:
        seen: list[Array] = []
        after = split(start, t, dt, lambda values: seen.append(values.copy()))
        return after, sizes(space, after.values - seen[0])

    whole, undone = step(state, t, dt)
    middle, first = step(state, t, dt / 2)
    end, second = step(middle, t + dt / 2, dt / 2)
    stuck = np.minimum(first, second)
    stuck *= stuck > 0.7 * undone
    error = np.maximum(2 * sizes(space, end.values - whole.values), stuck)
    size = np.maximum(sizes(space, state.values), sizes(space, end.values))
    bend = 4 * sizes(space, state.values - 2 * middle.values + end.values)
    return Probe(whole, end, size, sizes(space, end.values - state.values), bend, error, stuck)
