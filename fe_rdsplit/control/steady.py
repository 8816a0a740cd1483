"""Find the steady state that the solution tends to, by pseudo-transient continuation.

Newton's method alone needs a good start, and may end on a state that is unstable or has other conserved sums. So this
takes steps of backward Euler that grow without bound, until they are Newton's (Kelley and Keyes 1998,
doi:10.1137/S0036142996304796).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..chemistry.stoichiometry import conserved_sums
from ..discrete.diagnostics import sizes, totals
from ..discrete.state import State
from ..errors import StepError
from ..methods.bdf import BDF, Trial
from ..methods.projection import NEGATIVE_WEIGHTS
from ..methods.staggered import sensitivity_weights
from ..problem import Problem
from ..support.parallel import TINY, Array
from ..system.reactions.rates import SCARCE
from . import constants as k
from .norm import least_sizes, sizes_so_far

_ROUNDING = 1e-14  # of a species' total


class _Step(NamedTuple):
    """A step in pseudo-time, with ``dc/dt`` at its end and each species' ``size`` and relative ``change``.

    ``crossed`` is what has come in through each boundary condition.
    """

    length: float
    residual: Array
    size: Array
    change: Array
    crossed: Array
    sensitivities: Sequence[Trial]


class _Continuation:
    """The steps from the ``start``, for the coefficients of the time ``t``.

    ``undershoots`` says whether the last one that was solved took a value below zero. ``restless`` names a parameter
    whose sensitivity still changes. Once none does, they sit out the endless steps, which would add only rounding.
    """

    def __init__(self, bdf: BDF, start: State, t: float, tolerance: float) -> None:
        self._bdf, self._t, self._tolerance, self.state = bdf, t, tolerance, start.copy()
        self._equation = equation = bdf.equation
        self._integrals = equation.integrals
        bdf.begin(self.state, t, settle=equation.problem.constrained)
        self._peak, self._stores = sizes(equation.problem.space, self.state.values), ~equation.problem.algebraic
        equation.rates.resize(self._peak)
        bdf.implicit.estimates = 1, 1
        self.undershoots, self._sums = False, _kept_by_equilibria(equation.problem)
        self._start, self._passed = start, self.state.crossed - start.crossed
        self._most, self._rising, self._elapsed = self._integrals(abs(equation.c)), self._peak == 0, 0.0
        self.sensitivities = bdf.sensitivities
        self.restless = next((sensitivity.parameter.name for sensitivity in self.sensitivities), None)

    def time_scales(self) -> tuple[float, float]:
        """Return that of the fastest reaction, which no growth can outrun, and the longest of any species."""
        reaction, transport, _ = self._equation.turnover(self._t)
        rates = [rate for rate in (*reaction.tolist(), *transport.tolist()) if rate] or [1.0]
        return 1 / (float(reaction.max()) or max(rates)), 1 / min(rates)

    def attempt(self, length: float) -> _Step:
        """Solve a step, or raise a `StepError`."""
        floor, aim = least_sizes(self._equation.problem, self._peak), k.SETTLED * self._tolerance
        self._equation.rates.resize(np.maximum(self._peak, floor))
        self._bdf.implicit.estimates = 1, self._bdf.implicit.estimates[1]  # each solve is checked
        # What has not arrived yet would be solved to the last digit of a tail, where multigrid leaves its noise.
        least = np.maximum(floor, self._rising * self._equation.problem.largest_related(self._peak))
        trial = self._bdf.attempt(
            1, length, self._t, lambda size, _: aim * np.maximum(size, least), k.NEWTON * k.PATH, relative=aim
        )
        self._scale = scale = np.maximum(trial.size, floor) + TINY
        self.undershoots = bool(trial.correction.repaired.any())
        moved = trial.correction.distance - k.UNDERSHOOT * trial.size * self._equation.negative_weights
        if (too_far := moved > k.PATH * np.maximum(self._peak, scale)).any():
            raise StepError(f"{self._equation.problem.species[too_far.argmax()]} does not stay positive and conserved.")
        residual = (self._equation.c - self._bdf.past[0].state) / length
        change, crossed = self._stores * trial.change / scale, trial.crossed - self.state.crossed
        return _Step(length, residual, trial.size, change, crossed, trial.sensitivities)

    def longer_by(self, step: _Step, before: _Step) -> float:
        """Return by what factor the step could be longer and still follow the path, judged by the one ``before``."""
        counts = ~self._rising
        total = np.maximum(self._integrals(abs(self._equation.c)), self._most) + TINY
        error = counts * step.length / 2 * self._integrals(abs(step.residual - before.residual)) / total
        # Along a mode that grows at the rate g, the residual was (1 - length * g) times what it is now.
        unit = np.repeat(counts / self._scale, self._equation.layout.spans)
        now, then = (unit * (step.length * residual) for residual in (step.residual, before.residual))
        growth = self._integrals(now * (now - then)).sum() / self._integrals(now * now + self._tolerance**2).sum()
        # Where all dies away, what is left is the last solve's error.
        if step.change.max() < k.PATH * before.change.max():
            growth = 0.0
        return float(min((k.PATH / (error.max() + TINY)) ** 0.5, k.RUNAWAY / 2 / max(growth, TINY)))

    def accept(self, step: _Step) -> None:
        self._equation.review()
        self._bdf.forget()
        self._bdf.remember(self.state.crossed, step.length)
        if step.change.max() > self._tolerance:  # the endless steps at rest would add only their rounding
            self._passed = self._passed + step.crossed
        self._peak, self._elapsed = np.maximum(self._peak, step.size), self._elapsed + step.length
        # What started from nothing has no path to lose until it first grows more slowly than the time.
        self._rising &= (
            (step.size + TINY < self._scale) | (step.size == 0) | (step.change * self._elapsed >= step.length / 2)
        )
        self._most = np.maximum(self._most, self._integrals(abs(self._equation.c)))

    def watch_sensitivities(self, step: _Step, *, at_rest: bool) -> None:
        """After an accepted step, find out whether they rest too, if the state is ``at_rest``."""
        problem, tolerance, names = self._equation.problem, max(self._tolerance, k.SENSITIVITY_AT_REST), []
        for sensitivity, own, found in zip(
            self.sensitivities, self.state.sensitivities, step.sensitivities, strict=False
        ):
            own.peak = sizes_so_far(problem, own.peak, found.size)
            allowed = sensitivity_weights(sensitivity.parameter.reach, tolerance * self._scale, tolerance, own.peak)
            names += [sensitivity.parameter.name] * bool((self._stores * found.change > allowed).any())
        names += [sensitivity.parameter.name for sensitivity in self.sensitivities] * (not at_rest)
        self.restless = next(iter(names), None)
        self._bdf.sensitivities = self.sensitivities if self.restless else ()

    def imbalance(self, step: _Step) -> Array:
        """Return each species' net gain after an accepted step, as a share of its own sources and sinks.

        Species that are in equilibrium with each other are judged by those of their sums that it keeps.
        """
        equation, sums = self._equation, self._sums
        equation.c[:] = self._bdf.past[0].state
        noise = np.maximum(_ROUNDING * self._integrals(abs(equation.c)), self._tolerance * SCARCE * self._most)
        gain = np.maximum(abs(sums @ self._integrals(step.residual)) - abs(sums) @ noise / step.length, 0)
        shares = gain / (abs(sums) @ equation.turnover(self._t).amount + TINY)
        return np.where(sums, shares[:, None], 0).max(axis=0, initial=0)

    def result(self) -> State:
        if self.restless:
            raise self.no_sensitivity()
        problem, start, end, self._bdf.sensitivities = (
            self._equation.problem,
            self._start,
            self.state,
            self.sensitivities,
        )
        self._bdf.write(end)
        end.peak, change = np.maximum(end.peak, self._peak), end.values - start.values
        end.crossed = start.crossed + _shares(problem, totals(problem.storage, change), self._passed)
        for sensitivity, old, new in zip(self.sensitivities, start.sensitivities, end.sensitivities, strict=True):
            gains = sensitivity.parameter.totals(change, new.values - old.values)
            new.crossed = old.crossed + _shares(problem, gains, np.copysign(self._passed, new.crossed - old.crossed))
        return end

    def no_sensitivity(self) -> StepError:
        return StepError(
            f"The steady state has no sensitivity to {self.restless}: that keeps changing when the state is at rest. "
            "The least change of this parameter may lead to quite another state."
        )


def find_steady(bdf: BDF, start: State, t: float, tolerance: float) -> State:
    """Return the steady state for the coefficients of time ``t``, or raise a `StepError`.

    A small change is no proof of rest. So a state is accepted only if each species' net gain is small beside its own
    sources and sinks, and if ever longer steps leave it in place, for as long as they can be solved.
    """
    path = _Continuation(bdf, start, t, tolerance)
    try:
        return _follow(path, bdf, tolerance)
    finally:
        bdf.sensitivities = path.sensitivities


def _follow(path: _Continuation, bdf: BDF, tolerance: float) -> State:
    problem, (shorter, longer, leap) = bdf.equation.problem, k.PACE
    statistics = bdf.equation.system.statistics
    (length, longest), last, rests_since, unsolved, cause = path.time_scales(), None, None, 0, ""
    for _ in range(k.MOST_PSEUDO_STEPS):
        try:
            step = path.attempt(length)
        except StepError as error:
            if last and rests_since and last.length >= longest and (path.imbalance(last) <= tolerance).all():
                return path.result()
            length, unsolved, cause = k.UNSOLVED * length, unsolved + 1, f" On the way: {error}"
            statistics.rejected_steps += 1
            if unsolved == k.MOST_UNSOLVED:
                break
            continue
        rests = step.change.max() <= tolerance
        factor = leap if rests else min(path.longer_by(step, last), longer) if last else longer
        if factor < 1 / 2:
            length *= max(factor, shorter)
            statistics.rejected_steps += 1
            continue
        path.accept(step)
        path.watch_sensitivities(step, at_rest=rests and length >= longest)
        statistics.substeps += 1
        last, rests_since, unsolved, cause = step, (rests_since or max(length, longest)) if rests else None, 0, ""
        following = length * (min(factor, longer) if path.restless else factor)
        overflows = not following * step.size.max() < 1 / TINY**0.5
        endless = rests_since and (overflows or length >= k.FOREVER * rests_since)
        if endless and (path.imbalance(step) <= tolerance).all():
            return path.result()
        if overflows:
            break
        length = following
    if bdf.equation.negative_weights and path.undershoots:
        cause += f" {NEGATIVE_WEIGHTS}"
    if rests_since and path.restless:
        raise path.no_sensitivity()
    if not last:
        raise StepError(f"No steady state was found.{cause}")
    worst = int((path.imbalance(last) if rests_since else last.change).argmax())
    raise StepError(
        f"No steady state was found: {problem.species[worst]} keeps changing, by {last.change[worst]:.2g} of its "
        f"size in a step of {last.length:.3g}.{cause} The model may oscillate, or gain mass for ever. Run it in time "
        "to see."
    )


def _kept_by_equilibria(problem: Problem) -> Array:
    """Return a row of weights for each sum of species that no instant reaction changes."""
    if not (instant := [net for net in problem.network.net_reactions if net.instant]):
        return np.eye(len(problem.species))
    sums = conserved_sums(problem.species, instant)
    return np.array([[law.get(name, 0) for name in problem.species] for law in sums], float).reshape(
        -1, len(problem.species)
    )


def _shares(problem: Problem, gained: Array, passed: Array) -> Array:
    """No time has passed, so book on the boundary conditions just what the conserved sums of species have ``gained``.

    They share it in proportion to what ``passed`` through them on the way, and none against that direction.
    """
    shares, weights = np.zeros_like(passed), abs(passed)
    if not (problem.bcs and problem.conservation_laws):
        return shares
    laws = np.array([[float(law.get(name, 0)) for name in problem.species] for law in problem.conservation_laws])
    through = laws[:, [problem.species.index(bc.species) for bc in problem.bcs]]
    gains = laws @ gained
    while weights.any():
        scaled = through * np.sqrt(weights)
        unit = 1 / np.where(scaled.any(axis=1), abs(scaled).max(axis=1), np.inf)  # each law has its own
        shares = np.sqrt(weights) * np.linalg.lstsq(unit[:, None] * scaled, unit * gains)[0]
        if not (against := np.sign(shares) * np.sign(passed) < 0).any():
            break
        weights[against], shares = 0, np.zeros_like(passed)
    return shares
