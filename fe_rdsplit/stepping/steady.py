"""Find the steady state that the solution tends to, by coupled steps that grow without bound.

Newton's method alone needs a good start, and may end on a state that is unstable or has other conserved sums.
"""

from functools import partial

import numpy as np

from ..boundary import Flux, PointSource
from ..coupled.step import CoupledStep
from ..discrete.diagnostics import sizes
from ..discrete.state import State, Statistics
from ..errors import StepError
from ..problem import Problem
from ..support.parallel import TINY
from .control import Accuracy, AdaptiveSteps, Trend

MAX_STEPS = 1000
_PATH = Accuracy(2e-2)  # enough to end in the right basin


def find_steady(
    problem: Problem, coupled: CoupledStep, statistics: Statistics, start: State, t: float, tolerance: float
) -> State:
    """Return the steady state for the coefficients of time ``t``, or raise a `StepError`."""
    space, control = problem.space, AdaptiveSteps(problem, statistics, Trend())
    attempt = partial(coupled.attempt, frozen=t)
    state, dt = start, coupled.time_scale(start, t)
    elapsed, settled = 0.0, dt
    for _ in range(MAX_STEPS):
        try:
            step = control.advance(attempt, _PATH, state, 0.0, dt, None)
        except StepError as error:
            raise StepError(f"No steady state was found. On the way there: {error}") from None
        state, elapsed = step.after, elapsed + step.dt
        scale = np.maximum(sizes(space, state.values), np.maximum(1e-6 * state.peak, 1e-12 * state.peak.max()))
        change = sizes(space, state.values - step.before) / (scale + TINY)
        statistics.substeps += 1
        # A longer step may still show a slow process, until rounding in the flows would swamp it.
        exhausted = step.dt >= min(1e30 * settled, coupled.stiffest / 2)
        if change.max() <= max(1e-14 * step.dt * coupled.turnover(), tolerance * exhausted):
            return _booked(problem, start, state)
        settled, dt = elapsed if change.max() > tolerance else settled, min(step.next_dt or dt, coupled.stiffest)
        if elapsed > 1e200:
            break
    worst = int(change.argmax())
    raise StepError(
        f"No steady state was found: after a time of {elapsed:.3g}, {problem.species[worst]} still changes by "
        f"{change[worst]:.2g} of its size in a step of {step.dt:.3g}. The model may oscillate, or gain mass for ever. "
        "Run it in time to see."
    )


def _booked(problem: Problem, start: State, state: State) -> State:
    """No time has passed. So book on the boundaries just what the conserved sums have gained."""
    state.crossed = start.crossed.copy()
    free = [i for i, bc in enumerate(problem.bcs) if not isinstance(bc, Flux | PointSource)]
    if free and problem.conservation_laws:
        laws = np.array([[float(law.get(name, 0)) for name in problem.species] for law in problem.conservation_laws])
        through = laws[:, [problem.species.index(problem.bcs[i].species) for i in free]]
        state.crossed[free] += np.linalg.lstsq(through, laws @ problem.places.totals(state.values - start.values))[0]
    return state
