"""The stepper: Strang splitting where that is accurate, and a coupled step where it is not."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from firedrake.petsc import PETSc

from .boundary import BoundaryCondition, Dirichlet
from .chemistry.equation import format_sum
from .coupled.step import CoupledStep
from .diffusion.stage import DiffusionStage
from .discrete import diagnostics
from .discrete.state import State, Statistics
from .errors import StepError
from .operators.newton import Settings
from .problem import Problem
from .reaction.stage import ReactionStage
from .stepping.adaptive import Adaptive
from .stepping.concentrations import Concentrations
from .stepping.control import Step, keeps_pace
from .stepping.doubling import SETTLING
from .stepping.fixed import Fixed
from .stepping.loop import Loop
from .stepping.methods import COUPLINGS, Memory, Methods
from .stepping.steady import find_steady
from .stepping.stops import Event, Stops
from .support.checks import number, one_of, within
from .support.parallel import Array
from .terms.energy import energies
from .terms.rates import RateConstants

SCHEMES = ("robust", "paper")
_LEFT_OUT: Any = object()
_CURES = {
    "robust": "Leave coupling at 'auto', give a tolerance, or take a shorter dt.",
    "paper": "Use scheme='robust', give a tolerance, or take a shorter dt.",
}
_REACHED: WeakKeyDictionary[Any, float] = WeakKeyDictionary()  # where the last step left each time Constant
Observer = Callable[["StrangStepper"], object]


class StrangStepper:
    """Advance a `Problem` in time, to second order or more, keeping it positive and conservative.

    Parameters
    ----------
    problem
        What to solve. Several steppers may share one.
    dt
        The step. With a ``tolerance`` it is the first one to try, and may be left out. `solve_steady` needs neither.
    scheme
        ``"robust"``, or ``"paper"`` for the equations of Liu, Wang and Wang as they stand.
    coupling
        ``"split"`` takes reaction and diffusion in turns, and ``"coupled"`` solves for them together. ``"auto"``
        chooses as it goes. The paper's scheme always splits.
    t
        The time of the initial values. By default it is that of the problem's ``time``, or 0.
    tolerance
        Switches on adaptive steps. The error of each step stays below ``absolute_tolerance`` plus this
        share of each species' largest value.
    absolute_tolerance
        A concentration below which errors do not matter.
    max_dt
        The longest adaptive step.
    stops
        Times on which steps must land.
    events
        Pairs of a time and a callable, which gets the stepper when a step has landed there.
    diffusion_tolerance
        The relative error of the exponential. Positivity and conservation do not depend on it. By default it is
        1e-11, or a small share of the step's own error where that is safe and saves time.
    solver_parameters, options_prefix
        Options for PETSc's SNES in the diffusion stage of a split step, as in Firedrake.
    coupled_parameters
        Options for the SNES of a coupled step. Its prefix is ``options_prefix`` followed by ``coupled_``.

    Attributes
    ----------
    t, dt
        The time, and the next step. Both may be changed between steps.
    concentrations
        A degree-1 Function for each species, by name. They may be changed between steps.
    statistics
        The work done so far, and the kinds of step that did it.
    inherited_time
        The start, if it is merely where an earlier run left the problem's ``time``.
    """

    def __init__(
        self,
        problem: Problem,
        dt: float | None = _LEFT_OUT,
        *,
        scheme: str = "robust",
        coupling: str = "auto",
        t: float | None = None,
        tolerance: float | None = None,
        absolute_tolerance: float = 0.0,
        max_dt: float | None = None,
        stops: Iterable[float] | float | None = (),
        events: Iterable[Event] = (),
        diffusion_tolerance: float | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        coupled_parameters: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise ValueError(f"The first argument must be a Problem, not {problem!r}.")
        one_of("The scheme", scheme, SCHEMES)
        one_of("The coupling", coupling, COUPLINGS)
        if scheme == "paper" and coupling == "coupled":
            raise ValueError("The paper's scheme always splits. For coupling='coupled', use scheme='robust'.")
        self.problem, self.scheme, self.statistics = problem, scheme, Statistics()
        if problem.inseparable and (scheme == "paper" or coupling == "split"):
            what, cure = ("The paper's scheme", "scheme") if scheme == "paper" else ("A split step", "coupling")
            raise ValueError(f"{what} cannot take {problem.inseparable}. Leave {cure} at its default.")
        self.coupling = "split" if scheme == "paper" else "coupled" if problem.inseparable else coupling
        self.t, self.dt = number("The time t", problem.start if t is None else t), None if dt is _LEFT_OUT else dt
        self.inherited_time = self.t if t is None and self.t == _REACHED.get(problem.time) else None
        if dt is not _LEFT_OUT and (dt is not None or tolerance is None):
            number("The step dt", dt, positive=True)
        self._stops, self._tolerance = Stops(() if stops is None else stops, events), tolerance
        free = diffusion_tolerance is None and tolerance is None
        diffusion_tolerance = 1e-11 if diffusion_tolerance is None else diffusion_tolerance
        diffusion_tolerance = within("diffusion_tolerance", diffusion_tolerance, 1e-13, 1e-3)
        self._settings = Settings(diffusion_tolerance, solver_parameters or {}, options_prefix, self.statistics)
        self._rates, prefix = RateConstants(problem), f"{options_prefix or ''}".rstrip("_")

        def build() -> CoupledStep:
            return CoupledStep(
                problem, self._rates, coupled_parameters or {}, f"{prefix}_coupled_".lstrip("_"), self.statistics
            )

        self._methods = Methods(
            problem, self.coupling, self._split, lambda *step: self._reaction.step(*step), build, self._settings, free
        )
        self._control: Fixed | Adaptive = Fixed(self._methods, _CURES[scheme])
        if tolerance is not None:
            self._control = Adaptive(self._methods, tolerance, absolute_tolerance, max_dt)
        elif absolute_tolerance or max_dt is not None:
            raise ValueError("absolute_tolerance and max_dt are for adaptive steps. Give a tolerance too.")

        problem.time.assign(self.t)
        self.concentrations = Concentrations(problem, positive=scheme == "paper")
        values = self.concentrations.read()
        repaired, blended = np.zeros((2, len(values)))
        self._state = State(
            values, np.zeros(len(problem.bcs)), repaired, blended, diagnostics.sizes(problem.space, values)
        )
        self._last_step: Step | None = None

        self._rates.update(self.t)
        # A boundary value that jumps at either end of a step is read from inside it.
        jumps = any(v.timed for bc in problem.bcs if isinstance(bc, Dirichlet) for v in problem.boundary_values[bc])
        self._inset = jumps and (self.adaptive or self.coupling == "auto")
        # Build what the first step needs, so that its faults show now. The rest waits until it is needed.
        _ = self._methods.coupled if self._control.starts_coupled else (self._reaction, self._diffusion)
        problem.time.assign(self.t)

    @cached_property
    def _reaction(self) -> ReactionStage:
        stage = ReactionStage(self.problem, self.scheme, self.statistics, tolerance=self._tolerance, rates=self._rates)
        stage.prepare(self.t)
        return stage

    @cached_property
    def _diffusion(self) -> DiffusionStage:
        return DiffusionStage(self.problem, self.scheme, self._settings)

    def _split(
        self, start: State, t: float, dt: float, watch: Callable[[Array], object] | None = None, settle: bool = False
    ) -> State:
        """Strang's step: half a step of reaction, a whole step of diffusion, and half a step of reaction."""
        inset = self._inset * min(4 * math.ulp(abs(t) + dt), dt / 4)
        state, t, dt = start.copy(), t + inset, dt - 2 * inset
        slack = self._methods.lean * self.memory.slack
        self._diffusion.impose(state, t)
        self._reaction.step(state, t, dt / 2, slack)
        self._diffusion.step(state, t, dt, slack)
        if watch:
            watch(state.values)
        last = settle * SETTLING * dt
        self._reaction.step(state, t + dt / 2, dt / 2 - last, slack)
        if settle:
            self._reaction.step(state, t + dt - last, last, slack)
        self._diffusion.impose(state, t + dt)
        self._check_finite(state, t)
        return state

    @PETSc.Log.EventDecorator("RDSplitStep")
    def advance(self, until: float | None = None) -> None:
        """Take one step. It ends exactly at ``until``, or at a stop, if it would otherwise reach or pass that time.

        Raises
        ------
        StepError
            If the step fails. The stepper is then as it was before.
        """
        t = number("The time t", self.t)
        if until is not None and (until := number("The end time", until)) <= t:
            raise ValueError(f"The end time {until} must be after the present time {t}.")
        memory = Memory(**vars(self.memory))
        try:
            step = self._control.advance(self.state, t, self.dt, self._stops.landing(t, until))
            self.state, self.t, self.dt, self._last_step = step.after, step.t, step.next_dt or self.dt, step
        except BaseException:
            self.memory = memory
            raise
        finally:
            self.problem.time.assign(self.t)
        _REACHED[self.problem.time] = self.t
        self.statistics.steps += 1
        self.statistics.coupled_steps += self.memory.coupled
        for action in self._stops.between(t, self.t):
            self.memory.wait = 0
            if action:
                self._last_step = None
                action(self)

    @PETSc.Log.EventDecorator("RDSplitSteady")
    def solve_steady(self, tolerance: float = 1e-9) -> None:
        """Move the concentrations to the steady state that they tend to, with the coefficients of the present time.

        The state is non-negative and has the conserved sums of the present one. The time stays as it is.

        Parameters
        ----------
        tolerance
            The share of its size by which a species may still change, over any length of time.

        Raises
        ------
        StepError
            If none is found, as in a model that oscillates or fills for ever. The stepper is then as it was before.
        """
        tolerance = within("The tolerance of the steady state", tolerance, 1e-13, 0.5)
        if self.scheme == "paper":
            raise ValueError("The paper's scheme always splits. For solve_steady, use scheme='robust'.")
        try:
            self.state = find_steady(
                self.problem, self._methods.coupled, self.statistics, self.state, self.t, tolerance
            )
        finally:
            self.problem.time.assign(self.t)
        self._last_step, self.memory.wait = None, 0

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

        The tolerance is a share of the largest value that the species has had. Split steps can come to rest on a
        state that depends on their length, and that does not count.
        """
        problem, step, methods = self.problem, self._last_step, self._methods
        if step is None:
            return False
        change = diagnostics.sizes(problem.space, step.after.values - step.before)
        if not keeps_pace(problem, step, change, tolerance, horizon):
            return False
        if self.memory.coupled or methods.exact:
            return True
        error = methods.probe(step.after, self.t, step.dt).error
        problem.time.assign(self.t)
        if keeps_pace(
            problem, step, np.maximum(error - 10 * self._settings.tolerance * step.after.peak, 0), tolerance, horizon
        ):
            return True
        if self.coupling == "split":
            methods.warn("steady", "The run is at rest on a state that depends on the step. Use solve_steady.")
        elif not self.adaptive:
            self.memory.coupled, self.memory.wait, self.memory.spent = True, 128, 1.0
        return False

    @property
    def adaptive(self) -> bool:
        """Whether the stepper chooses its own steps."""
        return isinstance(self._control, Adaptive)

    @property
    def memory(self) -> Memory:
        """What step control remembers, which a checkpoint holds too."""
        return self._methods.memory

    @memory.setter
    def memory(self, memory: Memory) -> None:
        self._methods.memory = memory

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
        for row in np.flatnonzero(~np.isfinite(self.problem.places.totals(state.values))):
            place = space.place(~(abs(state.values[row]) < 1e-9 * np.finfo(float).max / max(space.volume, 1)))
            raise StepError(f"{self.problem.species[row]} overflowed at {place} in the step from t = {t:.6g}.")

    def free_energy(self) -> float:
        """Return the integral of ``sum_i c_i (ln c_i - 1 + U_i + potential_i)``, which never rises in a closed system.

        Raises
        ------
        NoFreeEnergyError
            If the network lacks detailed balance.
        """
        return self.problem.places.free_energy(self.state.values, energies(self.problem, self._rates, self.t).internal)

    def totals(self) -> dict[str, float]:
        """Return the integral of each species over its place."""
        places = self.problem.places
        return self._by_name(places.totals(self.state.values) / [place.scale for place in places])

    def extremes(self) -> dict[str, tuple[float, float]]:
        """Return the lowest and the highest value of each species in its place."""
        low, high = map(self._by_name, self.problem.places.extremes(self.state.values))
        return {name: (low[name], high[name]) for name in low}

    def invariants(self) -> dict[str, float]:
        """Return the integral of each conserved sum, by a name such as ``"U + V"``."""
        totals, laws = self._by_name(self.problem.places.totals(self.state.values)), self.problem.conservation_laws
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
