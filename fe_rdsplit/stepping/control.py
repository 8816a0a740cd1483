"""Step control: fixed and adaptive steps that land on given times, and the test for a steady state."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..discrete.diagnostics import sizes
from ..discrete.state import State, Statistics
from ..errors import StepError
from ..problem import Problem
from ..support.checks import number, optional_positive, within
from ..support.parallel import Array

Split = Callable[[State, float, float], State]

_SHORTEST = 1e-13  # as a share of the time


class Step(NamedTuple):
    """A step of length ``dt`` that led from ``before`` to ``after``, at the time ``t``.

    ``final`` says that further steps will be no longer, so that what this one left unchanged will stay so.
    """

    before: Array
    after: State
    t: float
    dt: float
    final: bool
    next_dt: float | None = None


def _shorten(t: float, dt: float, until: float | None) -> tuple[float, float | None]:
    """Return the step to take, and ``until`` if it ends there. No sliver of a step is left by rounding."""
    if until is not None and until - t <= dt + min(1e-9 * dt + 4 * math.ulp(until), dt / 2):
        return dt if abs(until - t - dt) <= 1e-13 * dt else until - t, until
    if t + dt == t:
        raise ValueError(f"The step {dt:.3g} is too short to change the time {t:.9g}.")
    return dt, None


class FixedSteps:
    """Steps of the user's length."""

    def __init__(self) -> None:
        self._origin, self._count, self._dt = 0.0, 0, 0.0

    def advance(self, split: Split, state: State, t: float, dt: float | None, until: float | None) -> Step:
        whole = number("The step dt", dt, positive=True)
        dt, end = _shorten(t, whole, until)
        after = split(state, t, dt)
        if dt != self._dt or t != self._origin + self._count * dt:
            self._origin, self._count, self._dt = t, 0, dt
        self._count += 1  # counting steps avoids the drift of a long sum
        return Step(state.values, after, self._origin + self._count * dt if end is None else end, dt, dt == whole)


class AdaptiveSteps:
    """Step doubling: compare one step with two of half the length, and keep the second result as it is.

    Extrapolation would gain an order, but lose positivity.
    """

    def __init__(
        self, problem: Problem, statistics: Statistics, relative: float, absolute: float, max_dt: float | None
    ) -> None:
        self._problem, self._statistics = problem, statistics
        self._relative = within("tolerance", relative, 1e-12, 0.5)
        self._absolute = within("absolute_tolerance", absolute, 0, math.inf)
        self._max_dt = optional_positive("max_dt", max_dt) or math.inf

    def advance(self, split: Split, state: State, t: float, dt: float | None, until: float | None) -> Step:
        wanted = number("The step dt", (until - t) / 1000 if dt is None and until is not None else dt, positive=True)
        dt, end = _shorten(t, min(wanted, self._max_dt), until)
        space, failures = self._problem.space, 0
        size = sizes(space, state.values)
        for trial in range(200):
            try:
                coarse = split(state, t, dt)
                fine = split(split(state, t, dt / 2), t + dt / 2, dt / 2)
            except StepError as error:
                cause, factor, failures = str(error), 0.25, failures + 1
            else:
                new_size = sizes(space, fine.values)
                fine.peak = np.maximum(state.peak, new_size)
                scale = np.maximum(np.maximum(size, new_size), 1e-12 * fine.peak.max())
                difference = abs(fine.values - coarse.values) / 3
                largest = sizes(space, difference)
                errors = largest / (self._absolute + self._relative * scale + 1e-290)
                factor = min(max(0.9 / max(errors.max(), 1e-9) ** (1 / 3), 0.1), 1 if trial else 5)
                if errors.max() <= 1 and (factor >= 1 or factor * dt >= _SHORTEST * abs(t)):
                    # A step that was cut short to land says nothing against the longer one.
                    next_dt = max(factor * dt, wanted) if end is not None and factor >= 1 else factor * dt
                    return Step(state.values, fine, t + dt if end is None else end, dt, False, next_dt)
                if trial >= 3:  # growth from nothing has the same relative error at any step, so fix its scale
                    size = np.where(size == 0, new_size, size)
                worst = errors.argmax()
                place = space.place(difference[worst] == largest[worst])
                cause = f"The error in {self._problem.species[worst]} at {place} stays above the tolerance."
            self._statistics.rejected_steps += 1
            dt, end = factor * dt, None
            if dt < _SHORTEST * abs(t) or failures == 25:
                break
        raise StepError(f"The step collapsed to {dt:.3g} at t = {t:.9g}. {cause}")


def is_steady(problem: Problem, step: Step, tolerance: float, horizon: float) -> bool:
    """Whether, at the pace of ``step``, no species would change by ``tolerance`` of its peak within ``horizon``."""
    state = step.after
    size, change = sizes(problem.space, state.values), sizes(problem.space, state.values - step.before)
    state.peak = np.maximum(state.peak, size)
    # A change that is all rounding is none, unless the step was just too short to show one.
    change = change * (change > 1e-14 * size) if step.final else change + 1e-16 * size
    return bool((change * horizon <= tolerance * step.dt * state.peak).all())
