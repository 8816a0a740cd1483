"""Alexander's SDIRK method: three implicit stages, third order, L-stable and stiffly accurate.

Every stage is a backward Euler step from a combination of earlier increments. No rate is ever multiplied by the
step, so a state far from a fast equilibrium does no harm.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..discrete.diagnostics import sizes
from ..discrete.state import State, Statistics
from ..discrete.trial import Allowance, Trial, place_of_largest
from ..errors import StepError, TooStiffError
from ..network import NoFreeEnergyError
from ..problem import Problem
from ..support.parallel import Array, global_max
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
        self._guarantees = Guarantees(problem, self._system.couplings)

    @PETSc.Log.EventDecorator("RDSplitCoupled")
    def attempt(self, start: State, t: float, dt: float, allowance: Allowance, *, frozen: float | None = None) -> Trial:
        """Try a step, whose stages are solved to the ``allowance``. The coefficients may be ``frozen`` at a time."""
        system, state = self._system, start.copy()
        # Coefficients are read from inside the step, so that a switch at either end belongs to the right side.
        times = [_inside(t, dt, share) if frozen is None else frozen for share in (0, *(stage[0] for stage in STAGES))]
        system.impose(state, times[0])
        self._rates.resize(state.values, state.peak)
        old, energies = state.values, self._energies(times[0])
        with np.errstate(all="ignore"):
            inflows, estimate, growth = self._integrate(old, times[1:], dt, allowance)
            state.values = new = np.zeros_like(old)
            for row, values in enumerate(new):
                system.layout.unpack(system.c, row, values)
            self._check_outflow(old, new, t)
            raw, (error,) = new.copy(), system.multigrid.fine.sizes(estimate)
            self._restore(state, old, dt, inflows)
            later = None if energies is None else self._energies(times[-1])
            if later is not None and np.array_equal(later, np.asarray(energies)):
                share = self._guarantees.lower_energy(old, new, later, 0.0)
                np.maximum(state.blended, share, out=state.blended)
        space, repair = self._problem.space, np.subtract(new, raw, out=raw)
        size, change, repaired = np.split(sizes(space, np.vstack([new, new - old, repair])), 3)
        # A repair counts as an error, unless the mesh itself calls for it.
        obtuse = any(stencil.obtuse for stencil in system.couplings.stencils)
        unrest = 20 * (repaired / (size + 1e-290)).max() * obtuse  # each step then starts by undoing the last repair
        repaired = np.maximum(repaired - _UNDERSHOOT * size * obtuse, 0)

        def locate(row: int) -> str:
            return place_of_largest(
                space, repair[row] if repaired[row] > error[row] else system.layout.unpack(estimate, row)
            )

        return Trial(state, size, np.maximum(change, unrest * size), np.maximum(error, repaired), locate, growth)

    def accepted(self, state: State, t: float) -> None:
        """Warn of a rate law that is stopped at zero in a state that stands."""
        if production := self._system.production:
            production.accepted(state, t)

    def time_scale(self, state: State, t: float) -> float:
        """Return the time in which the fastest species relaxes on average, or 1 if none does."""
        self._stage.begin(t, self._system.layout.pack(state.values))
        return 1 / (self._system.pace().decays or 1)

    def turnover(self) -> float:
        """Return the rate at which transport turned over the species that it moves most, after the last attempt."""
        return self._system.turnover()

    def _integrate(
        self, values: Array, times: list[float], dt: float, allowance: Allowance
    ) -> tuple[dict[int, Array], Array, float]:
        """Solve the stages. Return what came in, the estimate of the error, and the fastest growth."""
        system, stage = self._system, self._stage
        start, increments, inflows = system.layout.pack(values), list[Array](), dict[int, Array]()
        for t, (_, weights, extrapolation), weight in zip(times, STAGES, WEIGHTS, strict=True):
            base, guess = start.copy(), np.zeros_like(start)
            for a, b, increment in zip(weights, extrapolation, increments, strict=True):
                base += a / GAMMA * increment
                guess += b * increment
            guess += base
            for row in np.flatnonzero(~self._problem.signed).tolist():
                np.maximum(part := system.layout.part(guess, row), 0, out=part)
            stage.begin(t, guess)
            if not increments:
                decay, growth = system.pace()
                self._check_stiffness(decay, t, dt)
            stage.solve(GAMMA * dt, base, start, allowance)
            increments.append(np.subtract(system.c, base, out=base))
            for index, rate in system.inflows().items():
                inflows[index] = inflows.get(index, 0) + weight * dt * rate
        # The embedded method of second order differs by the second difference of the increments.
        return inflows, stage.filter(increments[0] - 2 * increments[1] + increments[2]), growth

    def _check_stiffness(self, rate: float, t: float, dt: float) -> None:
        self.stiffest = 0.5 * _STIFFEST / max(rate, 1e-280)
        if dt > 2 * self.stiffest:
            message = f"At t = {t:.6g}, the rate {rate:.3g} is too fast for a coupled step of {dt:.3g}."
            raise TooStiffError(message, self.stiffest)

    def _check_outflow(self, old: Array, new: Array, t: float) -> None:
        space = self._problem.space
        for row, walls in self._system.walls.items():
            if walls.terms and not self._problem.signed[row]:
                noise = 1e-9 * global_max(space.comm, old[row].max(initial=0)) * (old[row] > 0)
                if space.anywhere(drained := (walls.load < 0) & (new[row] < -noise)):
                    raise StepError(
                        f"At t = {t:.6g}, the prescribed flux of {self._problem.species[row]} takes out more than "
                        f"there is at {space.place(drained)}. Lower it, or use a Robin condition."
                    )

    def _restore(self, state: State, old: Array, dt: float, inflows: dict[int, Array]) -> None:
        """Make the state non-negative and conservative, and book what crossed."""
        system, new, space = self._system, state.values, self._problem.space
        state.repaired += self._guarantees.clip(new)
        slack, size = {}, sizes(space, new) if inflows else np.empty(0)
        for index, conductance in system.conductances().items():
            row = self._problem.species.index(self._problem.bcs[index].species)
            inflows[index] += space.mass * (new[row] - old[row]) * (system.walls[row].holder == index)
            slack[index] = dt * conductance * size[row] + abs(inflows[index])
        held = {row: new[row, walls.fixed] for row, walls in system.walls.items() if walls.fixed is not None}
        for row in held:  # Dirichlet values take no part in the correction
            new[row, system.walls[row].fixed] = 0
        before = old.copy() if held else old
        for row, values in held.items():
            before[row, system.walls[row].fixed] -= values
        state.crossed += self._guarantees.conserve(before, new, inflows, slack)
        for row, values in held.items():
            new[row, system.walls[row].fixed] = values

    def _energies(self, t: float) -> Array | None:
        """Return each species' internal energy, if the free energy must fall."""
        if not self._problem.bcs and not self._problem.signed.any():
            with suppress(NoFreeEnergyError):
                self._rates.update(t)
                energies = self._rates.internal_energies()
                return np.array([energies.get(name, 0.0) for name in self._problem.species])
        return None


def _inside(t: float, dt: float, share: float) -> float:
    margin = min(4 * math.ulp(abs(t) + dt), dt / 4)
    return t + min(max(share * dt, margin), dt - margin)
