"""Alexander's SDIRK method: three implicit stages, third order, L-stable and stiffly accurate.

Every stage is a backward Euler step from a combination of earlier increments. No rate is ever multiplied by the
step, so a state far from a fast equilibrium does no harm.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..discrete.state import State, Statistics
from ..discrete.trial import Allowance, Trial, place_of_largest
from ..errors import TooStiffError
from ..network import NoFreeEnergyError
from ..problem import Problem
from ..support.native import POINTER, addresses, aligned_zeros
from ..support.parallel import TINY, Array, global_max, global_sum
from ..terms.energy import Energies, energies, unchanged
from ..terms.rates import RateConstants
from .guarantees import Guarantees
from .stage import Stage
from .system import System

GAMMA = 0.43586652150845899941601945
WEIGHTS = (-(6 * GAMMA**2 - 16 * GAMMA + 1) / 4, (6 * GAMMA**2 - 20 * GAMMA + 5) / 4, GAMMA)
# For each stage: its time, and how its base and its first guess follow from the start and the earlier increments.
_SECOND, _THIRD = (1 - GAMMA) / 2 / GAMMA, np.divide(WEIGHTS[:2], GAMMA)
STAGES = (
    (GAMMA, np.ones(1), np.ones(1)),
    ((1 + GAMMA) / 2, np.array([1, _SECOND]), np.array([1, _SECOND + 1])),
    (1, np.array([1, *_THIRD]), np.array([1, _THIRD[0] - 1, _THIRD[1] + 2])),
)

_STIFFEST = 1e14  # a step times a rate, beyond which rounding hides the mass in the matrix
_UNDERSHOOT = 1e-2  # the share of its size by which negative weights may take a species below zero in one step


class CoupledStep:
    """Advance all terms together, and estimate the error. ``parameters`` and ``prefix`` are the options of SNES.

    Attributes
    ----------
    stiffest
        The longest step that rounding allowed at the last attempt.
    """

    def __init__(
        self, problem: Problem, rates: RateConstants, parameters: Mapping[str, Any], prefix: str, statistics: Statistics
    ) -> None:
        self._problem, self._rates, options = problem, rates, dict(parameters)
        direct = options.get("pc_type") == "lu" and bool(options.pop("pc_type"))
        self._system = system = System(problem, rates, direct=direct)
        self._history = aligned_zeros(3, system.layout.size)  # the start, and the increments of two stages
        self._stage = Stage(system, self._history[0], options, prefix, statistics)
        self._guarantees = Guarantees(system, self._history[0], self._stage.base)
        self._overlap = system.layout.kernels.function("overlap", *[POINTER] * 5)
        self._unsigned = np.repeat(~problem.signed, system.layout.spans) if problem.signed.any() else True
        self._closed, self._jumps = not problem.bcs and not problem.velocity, any(law.law.jumps for law in problem.laws)
        self.stiffest = math.inf

    @PETSc.Log.EventDecorator("RDSplitCoupled")
    def attempt(self, start: State, t: float, dt: float, allowance: Allowance, *, frozen: float | None = None) -> Trial:
        """Try a step, whose stages are solved to the ``allowance``. The coefficients may be ``frozen`` at a time."""
        system, layout, state, old = self._system, self._system.layout, start.copy(), self._history[0]
        # Coefficients are read from inside the step, so that a switch at either end belongs to the right side.
        times = [_inside(t, dt, share) if frozen is None else frozen for share in (0, *(stage[0] for stage in STAGES))]
        self._stage.allow(allowance)
        with np.errstate(all="ignore"):
            self._start(state, times[0], GAMMA * dt)
            energies = self._energies(times[0])
            try:
                inflows, difference, growth = self._integrate(times, dt)
                estimate = self._stage.filter(difference)
            finally:
                self._stage.count_cycles()
            fading, (before, _, error) = self._fading(difference, estimate), layout.sizes(old, old, estimate)
            new = self._keep_guarantees(state, t, dt, inflows, before)
            if energies and not (system.timed and self._differ(energies, self._energies(times[-1]))):
                np.maximum(state.blended, self._guarantees.lower_energy(energies), out=state.blended)
            layout.to_nodes(new, state.values)
            repair = np.subtract(new, system.c, out=difference)
        size, change, repaired = layout.sizes(new, old, repair)
        # A repair counts as an error, unless the mesh itself calls for it.
        if any(stencil.obtuse for stencil in system.multigrid.fine.stencils):
            unrest = 20 * (repaired / (size + TINY)).max()  # each step then starts by undoing the last repair
            change, repaired = np.maximum(change, unrest * size), repaired - _UNDERSHOOT * size

        def locate(row: int) -> str:
            worst = repair if repaired[row] > error[row] else estimate
            return place_of_largest(self._problem.space, layout.nodal(worst, row))

        return Trial(state, size, change, np.maximum(error, repaired), locate, growth, fading, system.warn)

    def time_scale(self, state: State, t: float) -> float:
        """Return the time in which the fastest species relaxes on average, or 1 if none does."""
        with np.errstate(all="ignore"):
            return 1 / (self._linearised(state, t).pace().decays or 1)

    def fastest_growth(self, state: State, t: float) -> float:
        """Return about the highest rate at which a small disturbance of the state could grow."""
        with np.errstate(all="ignore"):
            return math.inf if self._system.couplings.nonlinear else self._linearised(state, t).fastest_reaction()

    def _linearised(self, state: State, t: float) -> System:
        self._start(state.copy(), t, math.inf)
        self._system.evaluate(jacobian=True)
        return self._system

    def turnover(self) -> float:
        """Return the rate at which transport turned over the species that it moves most, after the last attempt."""
        return self._system.turnover()

    def _start(self, state: State, t: float, step: float) -> None:
        self._system.borders.impose(state, t)
        self._system.c[:] = self._system.layout.from_nodes(state.values, self._history[0])
        self._system.start(state, t, step)

    def _integrate(self, times: list[float], dt: float) -> tuple[Array, Array, float]:
        """Solve the stages. Return what came in, the raw estimate of the error, and the fastest growth."""
        system, stage, history, c = self._system, self._stage, self._history, self._system.c
        inflows, first = np.zeros(len(system.borders.nodes)), self._first_increment() if self._jumps else None
        for k, (t, (_, base, guess), weight) in enumerate(zip(times[1:], STAGES, WEIGHTS, strict=True), start=1):
            np.dot(base, history[:k], out=stage.base)
            if k > 1:
                np.maximum(np.dot(guess, history[:k], out=c), 0, out=c, where=self._unsigned)
            system.move_to(t)
            system.evaluate(jacobian=True)
            if k == 1:
                decay, growth = system.pace()
                self._check_stiffness(decay, t, dt)
            stage.solve()
            np.subtract(c, stage.base, out=history[k] if k < 3 else stage.base)
            if system.borders.rows:
                system.add_inflows(weight * dt, inflows)
        system.require_finite()
        _, early, middle = history
        if first is not None:  # no stage sees a jump before the first, but their slopes then miss that at the start
            first -= early + 2 * GAMMA / (1 - GAMMA) * (early - middle)
        # The embedded method of second order differs by the second difference of the increments.
        early += stage.base
        early -= middle
        early -= middle
        if first is not None:
            np.copyto(early, first, where=abs(first) > abs(early))
        return inflows, early, growth

    def _first_increment(self) -> Array:
        """Return the increment that a stage would have with the slope at the start."""
        system = self._system
        system.evaluate()
        return np.divide(system.step * system.f, system.mass, out=np.zeros_like(system.f), where=system.mass > 0)

    def _fading(self, difference: Array, estimate: Array) -> Array:
        """Return the rate at which each species' error decays, as the filter has divided it by ``1 + step * rate``."""
        system, sums = self._system, np.empty((2, len(self._problem.species)))
        self._overlap(system.layout.struct, *addresses(system.mass, estimate, difference, sums))
        before, after = global_sum(system.layout.comm, sums)
        rate = (before / after - 1) / system.step
        return np.where(rate < np.inf, rate, 0)

    def _check_stiffness(self, rate: float, t: float, dt: float) -> None:
        self.stiffest = 0.5 * _STIFFEST / max(rate, TINY)
        if dt > 2 * self.stiffest:
            message = f"At t = {t:.6g}, the rate {rate:.3g} is too fast for a coupled step of {dt:.3g}."
            raise TooStiffError(message, self.stiffest)

    def _keep_guarantees(self, state: State, t: float, dt: float, inflows: Array, sizes: Array) -> Array:
        """Return the last stage without negative values and with the right sums, and book that in the state."""
        borders, guarantees = self._system.borders, self._guarantees
        borders.check_outflow(self._history[0], self._system.c, sizes, t)
        state.repaired += guarantees.clip()
        state.crossed += guarantees.conserve(*((inflows, borders.slack(inflows, dt * sizes)) if borders.rows else ()))
        return self._stage.base

    def _energies(self, t: float) -> Energies | None:
        """Return each species' internal energy, if the free energy must fall."""
        try:
            return energies(self._problem, self._rates, t) if self._closed else None
        except NoFreeEnergyError:
            return None

    def _differ(self, earlier: Energies, later: Energies | None) -> bool:
        return later is None or bool(global_max(self._system.layout.comm, not unchanged(earlier, later)))


def _inside(t: float, dt: float, share: float) -> float:
    margin = min(4 * math.ulp(abs(t) + dt), dt / 4)
    return t + min(max(share * dt, margin), dt - margin)
