"""Strang splitting: half a step of reaction, a whole step of diffusion, and half a step of reaction."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from .boundary import BoundaryCondition
from .chemistry.equation import format_sum
from .diffusion.stage import DiffusionStage
from .discrete import diagnostics
from .discrete.state import State, Statistics
from .errors import StepError
from .operators.newton import Settings
from .problem import Problem
from .reaction.stage import ReactionStage
from .stepping.concentrations import Concentrations
from .stepping.control import AdaptiveSteps, FixedSteps, Step, is_steady
from .stepping.loop import Loop
from .support.checks import number, suggestion, within
from .support.parallel import Array

SCHEMES = ("robust", "paper")
Observer = Callable[["StrangStepper"], object]


class StrangStepper:
    """Advance a `Problem` in time, to second order, keeping it positive and conservative.

    Parameters
    ----------
    problem
        What to solve. Several steppers may share one.
    dt
        The step. With a ``tolerance`` it is the first one to try, and may be left out.
    scheme
        ``"robust"``, or ``"paper"`` for the equations of Liu, Wang and Wang as they stand.
    t
        The time of the initial values. By default it is that of the problem's ``time``, or 0.
    tolerance
        Switches on adaptive steps. The error of each step stays below ``absolute_tolerance`` plus this
        share of each species' largest value.
    absolute_tolerance
        A concentration below which errors do not matter.
    max_dt
        The longest adaptive step. Set it where a short pulse could be stepped over.
    diffusion_tolerance
        The relative error of the exponential. Positivity and conservation do not depend on it.
    solver_parameters, options_prefix
        Options for PETSc's SNES in the diffusion stage, as in Firedrake.

    Attributes
    ----------
    t, dt
        The time, and the next step. Both may be changed between steps.
    concentrations
        A degree-1 Function for each species, by name. They may be changed between steps.
    statistics
        The work done so far.
    """

    def __init__(
        self,
        problem: Problem,
        dt: float | None = None,
        *,
        scheme: str = "robust",
        t: float | None = None,
        tolerance: float | None = None,
        absolute_tolerance: float = 0.0,
        max_dt: float | None = None,
        diffusion_tolerance: float = 1e-11,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise ValueError(f"The first argument must be a Problem, not {problem!r}.")
        if scheme not in SCHEMES:
            raise ValueError(f"The scheme must be 'robust' or 'paper', not {scheme!r}.{suggestion(scheme, SCHEMES)}")
        self.problem, self.scheme, self.statistics = problem, scheme, Statistics()
        self.t, self.dt = number("The time t", problem.start if t is None else t), dt
        self._control: FixedSteps | AdaptiveSteps = FixedSteps()
        if tolerance is not None:
            self._control = AdaptiveSteps(problem, self.statistics, tolerance, absolute_tolerance, max_dt)
        elif absolute_tolerance or max_dt is not None:
            raise ValueError("absolute_tolerance and max_dt are for adaptive steps. Give a tolerance too.")
        if dt is not None or not self.adaptive:
            number("The step dt", dt, positive=True)
        diffusion_tolerance = within("diffusion_tolerance", diffusion_tolerance, 1e-13, 1e-3)

        problem.time.assign(self.t)
        self.concentrations = Concentrations(problem, positive=scheme == "paper")
        values = self.concentrations.read()
        repaired, blended = np.zeros((2, len(values)))
        self._state = State(
            values, np.zeros(len(problem.bcs)), repaired, blended, diagnostics.sizes(problem.space, values)
        )
        self._last_step: Step | None = None

        self._reaction = ReactionStage(problem, scheme, self.statistics, tolerance=tolerance)
        self._reaction.prepare(self.t)
        settings = Settings(diffusion_tolerance, solver_parameters or {}, options_prefix, self.statistics)
        self._diffusion = DiffusionStage(problem, scheme, settings)

    def _split(self, start: State, t: float, dt: float) -> State:
        """Return the state one step later."""
        state = start.copy()
        self._diffusion.impose(state, t)
        self._reaction.step(state, t, dt / 2)
        self._diffusion.step(state, t, dt)
        self._reaction.step(state, t + dt / 2, dt / 2)
        self._diffusion.impose(state, t + dt)
        self._check_finite(state, t)
        return state

    @PETSc.Log.EventDecorator("RDSplitStep")
    def advance(self, until: float | None = None) -> None:
        """Take one step. It ends exactly at ``until`` if it would otherwise reach or pass that time.

        Raises
        ------
        StepError
            If the step fails. The stepper is then as it was before.
        """
        t = number("The time t", self.t)
        if until is not None and (until := number("The end time", until)) <= t:
            raise ValueError(f"The end time {until} must be after the present time {t}.")
        try:
            step = self._last_step = self._control.advance(self._split, self.state, t, self.dt, until)
            self.state, self.t, self.dt = step.after, step.t, step.next_dt or self.dt
            self.statistics.steps += 1
        finally:
            self.problem.time.assign(self.t)

    def run(
        self,
        end: float,
        *,
        observers: Iterable[Observer] | Observer = (),
        every: float | None = None,
        steady: float | None = None,
    ) -> None:
        """Advance to the time ``end``, landing on it exactly.

        Parameters
        ----------
        observers
            Callables that get the stepper at the start and after each step.
        every
            Land on the multiples of this time too, and call the observers only there and at the end.
        steady
            Stop early once `is_steady` with this tolerance, over the length of the run.
        """
        loop = Loop(self, end, every, steady)
        watching = list(observers) if isinstance(observers, Iterable) else [observers]
        for observer in watching:
            observer(self)
        for arrival in loop:
            for observer in watching if arrival.output or not every else ():
                observer(self)

    def is_steady(self, tolerance: float, horizon: float) -> bool:
        """Whether, at the pace of the last step, no species would change by ``tolerance`` within ``horizon``.

        The tolerance is a share of the largest value that the species has had.
        """
        return self._last_step is not None and is_steady(self.problem, self._last_step, tolerance, horizon)

    @property
    def adaptive(self) -> bool:
        """Whether the stepper chooses its own steps."""
        return isinstance(self._control, AdaptiveSteps)

    @property
    def state(self) -> State:
        """The solution and its accounts as arrays, which is what a checkpoint holds."""
        self._state.values = self.concentrations.read()
        return self._state

    @state.setter
    def state(self, state: State) -> None:
        self.concentrations.write(state.values)
        self._state = state

    def _check_finite(self, state: State, t: float) -> None:
        space = self.problem.space
        for row in np.flatnonzero(~np.isfinite(diagnostics.totals(space, state.values))):
            place = space.place(~(state.values[row] < 1e-9 * np.finfo(float).max / max(space.volume, 1)))
            raise StepError(f"{self.problem.species[row]} overflowed at {place} in the step from t = {t:.6g}.")

    def free_energy(self) -> float:
        """Return the integral of ``sum_i c_i (ln c_i - 1 + U_i)``, which never rises in a closed system.

        Raises
        ------
        NoFreeEnergyError
            If the network lacks detailed balance.
        """
        self._reaction.rates.update(self.t)
        energies = self._reaction.rates.internal_energies()
        by_row = np.array([energies.get(name, 0.0) for name in self.problem.species])
        return diagnostics.free_energy(self.problem.space, self.state.values, by_row)

    def totals(self) -> dict[str, float]:
        """Return the integral of each species."""
        return self._by_name(diagnostics.totals(self.problem.space, self.state.values))

    def extremes(self) -> dict[str, tuple[float, float]]:
        """Return the lowest and the highest value of each species."""
        low, high = map(self._by_name, diagnostics.extremes(self.problem.space, self.state.values))
        return {name: (low[name], high[name]) for name in low}

    def invariants(self) -> dict[str, float]:
        """Return the integral of each conserved sum, by a name such as ``"U + V"``."""
        totals, laws = self.totals(), self.problem.conservation_laws
        return {format_sum(law): math.fsum(w * totals[name] for name, w in law.items()) for law in laws}

    def crossed(self) -> dict[BoundaryCondition, float]:
        """Return the mass that has come in through each boundary condition. What left counts as negative."""
        return dict(zip(self.problem.bcs, self._state.crossed.tolist(), strict=True))

    def repairs(self) -> dict[str, dict[str, float]]:
        """Report, for each species, what diffusion on a mesh with negative weights has needed so far.

        ``"moved"`` is the mass that was moved to fill negative values. ``"blended"`` is the largest share of
        the monotone result that any step took to keep the energy from rising.
        """
        moved, blended = self._by_name(self._state.repaired), self._by_name(self._state.blended)
        return {name: {"moved": moved[name], "blended": blended[name]} for name in moved}

    def _by_name(self, values: Array) -> dict[str, float]:
        return dict(zip(self.problem.species, values.tolist(), strict=True))
