"""The length of a step: the user's own, or the longest that keeps the error within a tolerance."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..discrete.diagnostics import sizes
from ..discrete.state import State, Statistics
from ..discrete.trial import Allowance, Trial
from ..errors import StepError, TooStiffError
from ..problem import Problem
from ..support.parallel import TINY, Array

Attempt = Callable[[State, float, float, Allowance], Trial]

_SHORTEST = 1e-13  # as a share of the time
_SCARCE = 1e-12  # the share of the largest species below which no other counts as smaller still
_CRAWL = 1000  # steps to the next landing, beyond which a limit that rounding sets is a failure

LEEWAY = 8.0  # the most by which an error may pass the tolerance if it fades before the next landing
SOLVE = 5e-3  # the share of a step's error that its solvers may add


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


def shorten(t: float, dt: float, until: float | None) -> tuple[float, float | None]:
    """Return the step to take, and ``until`` if it ends there. No sliver of a step is left by rounding."""
    if until is not None and until - t <= dt + min(1e-9 * dt + 4 * math.ulp(until), dt / 2):
        return dt if abs(until - t - dt) <= 1e-13 * dt else until - t, until
    if t + dt == t:
        raise ValueError(f"The step {dt:.3g} is too short to change the time {t:.9g}.")
    return dt, None


class Clock:
    """Counts equal steps, which avoids the drift of a long sum."""

    def __init__(self) -> None:
        self._origin, self._count, self._dt = 0.0, 0, 0.0

    def after(self, t: float, dt: float) -> float:
        """Return the time one step of ``dt`` after ``t``."""
        if dt != self._dt or t != self._origin + self._count * dt:
            self._origin, self._count, self._dt = t, 0, dt
        self._count += 1
        return self._origin + self._count * dt


@dataclass(frozen=True)
class Accuracy:
    """The error that a step may make: ``absolute``, plus the ``relative`` share of each species' size.

    It must also stay well below the step's change. Otherwise a stable method erases a seed that is small beside the
    species' size, before it can grow into a pattern or an oscillation.
    """

    relative: float
    absolute: float = 0.0
    least: Array | float = 0.0  # size

    def allowance(self, size: Array, peak: float) -> Allowance:
        """Return it for a step from species of this ``size``, the largest of which has once been at ``peak``."""
        least = np.maximum(np.maximum(size, self.least), _SCARCE * max(size.max(), peak))
        return Allowance(self.absolute + TINY, self.relative, self.relative ** (1 / 3), 1e-9, _SCARCE, least)


@dataclass
class Trend:
    """The share of its allowance that the last step's error ``used``, and the ``ideal`` step that would use it all."""

    used: float = 1e-3
    ideal: float | None = None


class AdaptiveSteps:
    """Try steps until one is accurate enough. The error estimates are of third order in the step.

    After a sudden start the ideal step grows with the time. So the next step follows its trend, as Gustafsson's does.
    """

    def __init__(self, problem: Problem, statistics: Statistics, trend: Trend) -> None:
        self._problem, self._statistics, self._trend = problem, statistics, trend

    def advance(
        self, attempt: Attempt, accuracy: Accuracy, state: State, t: float, wanted: float, until: float | None
    ) -> Step:
        dt, end = shorten(t, wanted, until)
        size, failures, peak = sizes(self._problem.space, state.values), 0, state.peak.max()
        cause: str | int  # of the last rejection: a message, or the species with the largest error
        for count in range(200):
            allowance = accuracy.allowance(size, peak)
            try:
                trial = attempt(state, t, dt, allowance.times(SOLVE * self._trend.used))
            except TooStiffError as error:
                if (until or t + dt) - t > _CRAWL * error.longest:
                    raise
                cause, factor = str(error), error.longest / dt
            except StepError as error:
                cause, factor, failures = str(error), 0.25, failures + 1
            else:
                left = 0 if until is None else until - t - dt
                excess = _excess(trial, allowance, size, dt)
                factor = 0.9 / (largest := max(errors := excess(left))) ** (1 / 3)
                if largest <= 1 and (factor >= 1 or factor * dt >= _SHORTEST * abs(t)):
                    trial.accept()
                    trial.after.peak = np.maximum(state.peak, trial.size)
                    self._trend.used = min(max(max(excess(0)), 1e-5), LEEWAY)
                    ideal = dt / max(excess(left - dt * min(factor, 4))) ** (1 / 3)
                    next_dt = self._propose(dt, ideal, wanted if end is not None and dt < wanted else 0, count)
                    return Step(state.values, trial.after, t + dt if end is None else end, dt, False, next_dt)
                if count >= 3:  # growth from nothing has the same relative error at any step, so fix its scale
                    size = np.where(size == 0, trial.size, size)
                cause = errors.index(largest)
                # After a sudden start, the error falls far more slowly than the step's cube.
                factor = min(max(factor, 0.1), 0.4 if count else 1)
            self._statistics.rejected_steps += 1
            dt, end = factor * dt, None
            if dt < _SHORTEST * abs(t) or failures == 25:
                break
        if isinstance(cause, int):
            cause = f"The error in {self._problem.species[cause]} at {trial.locate(cause)} stays too large."
        raise StepError(f"The step collapsed to {dt:.3g} at t = {t:.9g}. {cause}")

    def _propose(self, dt: float, ideal: float, wanted: float, rejections: int) -> float:
        """Return the next step. ``wanted`` is the one that ``dt`` was cut short from in order to land, or zero."""
        trend, factor = self._trend, min(0.9 * ideal / dt, 1 if rejections else 50)
        if wanted and factor >= 1:
            return max(factor * dt, wanted)
        if trend.ideal and not rejections and factor < 5:
            factor *= min(max(ideal / trend.ideal, 0.5), 4) ** 0.5
        trend.ideal = float(ideal) if factor < 20 else None
        return float(factor * dt)


def _excess(trial: Trial, allowance: Allowance, before: Array, dt: float) -> Callable[[float], list[float]]:
    """Return each species' error over what it may be, as a function of the time that is left for it to fade."""
    by_size, by_change = allowance.parts(trial.size, trial.change)
    errors = np.where(trial.error < np.inf, trial.error, np.inf)
    # The edge of a front or a seed decides what follows, so its relative error counts, which is this.
    edge = max(min(dt * trial.growth, 1e50) ** 3 / 12 / allowance.of_size, 1e-9)
    shrinking = np.maximum(before - trial.size, 0) / (before + TINY) / dt
    fading = -shrinking if trial.fading is None else trial.fading / 2 - shrinking
    species = np.array([errors, by_size, by_change, fading]).T.tolist()

    def excess(left: float) -> list[float]:
        return [
            max(error / (allowance.absolute + min(min(max(1 + rate * max(left, 0), 1), LEEWAY) * size, change)), edge)
            for error, size, change, rate in species
        ]

    return excess


def keeps_pace(problem: Problem, step: Step, change: Array, tolerance: float, horizon: float) -> bool:
    """Whether, with this ``change`` in each step, no species would move by ``tolerance`` of its peak in ``horizon``."""
    state = step.after
    size = sizes(problem.space, state.values)
    state.peak = np.maximum(state.peak, size)
    # A change that is all rounding is none, unless the step was just too short to show one.
    change = change * (change > 1e-14 * size) if step.final else change + 1e-16 * size
    return bool((change * horizon <= tolerance * step.dt * state.peak).all())
