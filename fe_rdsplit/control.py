"""Step control: landing on given times, adaptive steps, and the test for a steady state."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .checks import number, within
from .errors import StepError
from .parallel import Array, global_max
from .problem import Problem
from .state import State, Statistics

Step = Callable[[State, float, float], State]


def reaches(t: float, dt: float, target: float) -> bool:
    """Whether a step of ``dt`` from ``t`` gets to ``target``, give or take rounding."""
    return target - t <= dt + min(1e-9 * dt + 4 * math.ulp(target), dt / 2)


def output_times(start: float, end: float, every: float) -> Iterator[float]:
    """Yield the multiples of ``every`` after ``start`` and before ``end``, and then ``end``."""
    count = math.floor(start / every + 1e-9) + 1
    while (t := float(f"{count * every:.15g}")) < end - 1e-9 * min(every, end - start):
        if t > start:
            yield t
        count += 1
    if end > start:
        yield end


def sizes(problem: Problem, values: Array) -> Array:
    """Return the largest magnitude in each row."""
    return global_max(problem.space.comm, abs(values).max(axis=1, initial=0))


class Controller:
    """Adaptive steps by step doubling.

    It compares one step with two of half the length, and keeps the second result as it is. Extrapolation
    would gain an order, but lose positivity.
    """

    def __init__(
        self, problem: Problem, statistics: Statistics, relative: float, absolute: float, max_dt: float | None
    ) -> None:
        self._problem, self._statistics = problem, statistics
        self._relative = within("tolerance", relative, 1e-12, 0.5)
        self._absolute = within("absolute_tolerance", absolute, 0, math.inf)
        self.max_dt = math.inf if max_dt is None else number("max_dt", max_dt, positive=True)

    def advance(self, step: Step, state: State, t: float, dt: float) -> tuple[State, float, float]:
        """Take a step of at most ``dt``. Return the new state, the step taken and the one to try next."""
        problem, failures, most_growth = self._problem, 0, 5.0
        size = sizes(problem, state.values)
        for _ in range(200):
            try:
                coarse = step(state, t, dt)
                fine = step(step(state, t, dt / 2), t + dt / 2, dt / 2)
            except StepError as error:
                cause, factor, failures = str(error), 0.25, failures + 1
            else:
                # Rejected trials count toward the size, as a species that starts at zero has none yet.
                new_size = sizes(problem, fine.values)
                size, fine.peak = np.maximum(size, new_size), np.maximum(state.peak, new_size)
                allowed = self._absolute + self._relative * np.maximum(size, 1e-12 * fine.peak.max()) + 1e-290
                difference = abs(fine.values - coarse.values) / 3
                errors = sizes(problem, difference) / allowed
                factor = min(max(0.9 / max(errors.max(), 1e-9) ** (1 / 3), 0.1), most_growth)
                if errors.max() <= 1:
                    return fine, dt, factor * dt
                worst = errors.argmax()
                place = problem.space.place(difference[worst] >= 0.999 * errors[worst] * allowed[worst])
                cause = f"The error in {problem.species[worst]} at {place} stays above the tolerance."
            self._statistics.rejected_steps += 1
            dt, most_growth = factor * dt, 1.0
            if dt < 1e-13 * abs(t) or failures == 25:
                break
        raise StepError(f"The step collapsed to {dt:.3g} at t = {t:.9g}. {cause}")
