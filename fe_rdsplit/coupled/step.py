"""Alexander's SDIRK method: three implicit stages, third order, L-stable and stiffly accurate.

Every stage is a backward Euler step from a combination of earlier increments. No rate is ever multiplied by the
step, so a state far from a fast equilibrium does no harm.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from scipy.linalg.blas import daxpy

from ..discrete.state import State, Statistics
from ..discrete.trial import Allowance, Trial, place_of_largest
from ..errors import TooStiffError
from ..network import NoFreeEnergyError
from ..problem import Problem
from ..support.parallel import Array, global_max, global_sum
from ..terms.energy import Energies, energies, unchanged
from ..terms.rates import RateConstants
from .guarantees import Guarantees
from .stage import Stage
from .system import System

GAMMA = 0.43586652150845899941601945
WEIGHTS = (-(6 * GAMMA**2 - 16 * GAMMA + 1) / 4, (6 * GAMMA**2 - 20 * GAMMA + 5) / 4, GAMMA)
# For each stage: its time, the weights of the earlier stages, and those that extrapolate their increments to it.
STAGES = ((GAMMA, (), ()), ((1 + GAMMA) / 2, ((1 - GAMMA) / 2,), (1,)), (1, WEIGHTS[:2], (-1, 2)))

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
        self._system = System(problem, rates, direct=direct)
        self._stage = Stage(self._system, options, prefix, statistics)
        self._guarantees = Guarantees(self._system)
        self._closed = not problem.bcs and not problem.velocity

    @PETSc.Log.EventDecorator("RDSplitCoupled")
    def attempt(self, start: State, t: float, dt: float, allowance: Allowance, *, frozen: float | None = None) -> Trial:
        """Try a step, whose stages are solved to the ``allowance``. The coefficients may be ``frozen`` at a time."""
        system, layout, fine, state = self._system, self._system.layout, self._system.multigrid.fine, start.copy()
        # Coefficients are read from inside the step, so that a switch at either end belongs to the right side.
        times = [_inside(t, dt, share) if frozen is None else frozen for share in (0, *(stage[0] for stage in STAGES))]
        system.borders.impose(state, times[0])
        system.resize(state)
        old, earlier = layout.pack(state.values), self._energies(times[0])
        with np.errstate(all="ignore"):
            inflows, difference, growth = self._integrate(old, times, dt, allowance)
            estimate = self._stage.filter(difference)
            fading = self._fading(difference, estimate)
            del difference
            raw, new = system.c, system.c.copy()
            error, before = fine.sizes(estimate, old)
            system.borders.check_outflow(old, new, before, t)
            state.repaired += self._guarantees.clip(new)
            state.crossed += self._conserve(old, new, dt * before, inflows)
            later = earlier and self._energies(times[-1])
            if later and earlier and not global_max(layout.comm, not unchanged(earlier, later)):
                np.maximum(state.blended, self._guarantees.lower_energy(old, new, later), out=state.blended)
        for row, values in enumerate(state.values):
            layout.unpack(new, row, values)
        size, change, repaired = fine.sizes(new, (new, old), (new, raw))
        # A repair counts as an error, unless the mesh itself calls for it.
        obtuse = any(stencil.obtuse for stencil in fine.stencils)
        unrest = 20 * (repaired / (size + 1e-290)).max() * obtuse  # each step then starts by undoing the last repair
        repaired = np.maximum(repaired - _UNDERSHOOT * size * obtuse, 0)

        def locate(row: int) -> str:
            worst = (
                state.values[row] - layout.unpack(raw, row)
                if repaired[row] > error[row]
                else layout.unpack(estimate, row)
            )
            return place_of_largest(self._problem.space, worst)

        change, error = np.maximum(change, unrest * size), np.maximum(error, repaired)
        return Trial(state, size, change, error, locate, growth, fading, system.warn)

    def time_scale(self, state: State, t: float) -> float:
        """Return the time in which the fastest species relaxes on average, or 1 if none does."""
        self._system.c[:] = self._system.layout.pack(state.values)
        self._stage.begin(t, math.inf)
        with np.errstate(all="ignore"):
            return 1 / (self._system.pace().decays or 1)

    def turnover(self) -> float:
        """Return the rate at which transport turned over the species that it moves most, after the last attempt."""
        return self._system.turnover()

    def _integrate(
        self, start: Array, times: list[float], dt: float, allowance: Allowance
    ) -> tuple[list[Array], Array, float]:
        """Solve the stages. Return what came in, the raw estimate of the error, and the fastest growth."""
        system, stage, borders = self._system, self._stage, self._system.borders
        increments, inflows = list[Array](), [np.zeros(len(border.nodes)) for border in borders.each]
        first = self._first_increment(start, times[0], dt) if any(law.law.jumps for law in self._problem.laws) else None
        for t, (_, weights, extrapolation), weight in zip(times[1:], STAGES, WEIGHTS, strict=True):
            base, guess = start.copy() if weights else start, system.c
            guess[:] = start
            for a, b, increment in zip(weights, extrapolation, increments, strict=True):
                daxpy(increment, base, a=a / GAMMA)
                daxpy(increment, guess, a=a / GAMMA + b)
            for part, signed in zip(system.layout.parts(guess), self._problem.signed, strict=True) if weights else ():
                np.maximum(part, -np.inf if signed else 0, out=part)
            stage.begin(t, GAMMA * dt)
            if not increments:
                decay, growth = system.pace()
                self._check_stiffness(decay, t, dt)
            stage.solve(base, start, allowance)
            increments.append(np.subtract(system.c, base, out=base if weights else None))
            if borders.held:
                system.evaluate()
            for total, rate in zip(inflows, borders.inflows(system.c, system.f), strict=True):
                total += weight * dt * rate
        if first is not None:  # no stage sees a jump before the first, but their slopes then miss that at the start
            first -= increments[0] + 2 * GAMMA / (1 - GAMMA) * (increments[0] - increments[1])
        # The embedded method of second order differs by the second difference of the increments.
        daxpy(increments[1], increments[0], a=-2)
        daxpy(increments[2], increments[0])
        if first is not None:
            np.copyto(increments[0], first, where=abs(first) > abs(increments[0]))
        return inflows, increments[0], growth

    def _first_increment(self, start: Array, t: float, dt: float) -> Array:
        """Return the increment that a stage would have with the slope at the start."""
        system = self._system
        system.c[:] = start
        self._stage.begin(t, GAMMA * dt)
        increment = np.divide(GAMMA * dt * system.f, system.mass, out=np.zeros_like(start), where=system.mass > 0)
        system.borders.clear(increment)
        return increment

    def _fading(self, difference: Array, estimate: Array) -> Array:
        """Return the rate at which each species' error decays, as the filter has divided it by ``1 + step * rate``."""
        system = self._system
        vectors = map(system.layout.parts, (system.mass * estimate, difference, estimate))
        before, after = global_sum(system.layout.comm, [(w @ d, w @ e) for w, d, e in zip(*vectors, strict=True)]).T
        return np.nan_to_num(before / after - 1, nan=0, posinf=0) / system.step

    def _check_stiffness(self, rate: float, t: float, dt: float) -> None:
        self.stiffest = 0.5 * _STIFFEST / max(rate, 1e-280)
        if dt > 2 * self.stiffest:
            message = f"At t = {t:.6g}, the rate {rate:.3g} is too fast for a coupled step of {dt:.3g}."
            raise TooStiffError(message, self.stiffest)

    def _conserve(self, old: Array, new: Array, reach: Array, inflows: list[Array]) -> Array:
        """Make ``new`` conservative, and return what crossed. ``reach`` is the step times each species' size."""
        borders, layout = self._system.borders, self._system.layout
        if not borders.each:
            return self._guarantees.conserve(old, new, (), ())
        slack = [
            None if conductance is None else conductance * reach[border.row] + abs(inflow)
            for border, conductance, inflow in zip(borders.each, borders.conductances(), inflows, strict=True)
        ]
        stored = [
            self._problem.places[row].mass[nodes] @ (new[places] - old[places]) if holds else 0.0
            for row, nodes, places, holds in borders.each
        ]
        return self._guarantees.conserve(old, new, inflows, slack) + global_sum(layout.comm, stored)

    def _energies(self, t: float) -> Energies | None:
        """Return each species' internal energy, if the free energy must fall."""
        try:
            return energies(self._problem, self._rates, t) if self._closed else None
        except NoFreeEnergyError:
            return None


def _inside(t: float, dt: float, share: float) -> float:
    margin = min(4 * math.ulp(abs(t) + dt), dt / 4)
    return t + min(max(share * dt, margin), dt - margin)
