"""The two kinds of step as step control sees them, and what it remembers of them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..coupled.step import CoupledStep
from ..discrete.diagnostics import sizes
from ..discrete.state import State
from ..errors import StepError, TooStiffError
from ..operators.newton import Settings
from ..problem import Problem
from ..support.parallel import Array
from . import doubling
from .control import Accuracy, AdaptiveSteps, Step, Trend
from .switches import Switches

COUPLINGS = ("auto", "split", "coupled")
_LEAN_NODES = 10_000  # on fewer, a step spends its time elsewhere


@dataclass
class Memory(Trend):
    """All that step control carries from one step to the next. A checkpoint holds it, so a resume changes nothing.

    Attributes
    ----------
    coupled, wait
        The kind of step in use, and for how many more steps it stays unquestioned.
    patience
        The last such wait.
    charge, spent
        The error that each split step is taken to add, and the sum of those.
    calmest
        The smallest relative change of a step since the last probe.
    settles
        Whether a split step leaves fast intermediates off their balance, so that a result must let them settle.
    slack
        The share of its size by which a species may err in the solvers of a split step, as the last probe has found.
    substep
        The next part of a fixed step that is being divided.
    """

    coupled: bool = False
    wait: int = 0
    patience: int = 0
    charge: float = 0.0
    spent: float = 0.0
    calmest: float = 0.0
    settles: bool = False
    slack: float = 0.0
    substep: float | None = None


class Methods:
    """The ``split`` step, whose reaction stage is ``react``, and the coupled one, which ``build`` makes on demand.

    Attributes
    ----------
    exact
        Whether there is nothing to split: no reaction, and linear diffusion.
    tuned
        Whether the split step has the user's own solver options, so that its failures are theirs to see.
    lean
        Whether the accuracy of those solvers follows the step's own error, as the user has left it ``free``.
    """

    def __init__(
        self,
        problem: Problem,
        coupling: str,
        split: doubling.Split,
        react: Callable[[State, float, float], None],
        build: Callable[[], CoupledStep],
        settings: Settings,
        free: bool,
    ) -> None:
        self.problem, self.coupling, self.split, self.statistics = problem, coupling, split, settings.statistics
        self.tuned = bool(settings.parameters or settings.prefix)
        self.lean = free and coupling == "auto" and not self.tuned and problem.space.V.dim() >= _LEAN_NODES
        self._react, self._build, self.memory, self.switches = react, build, Memory(), Switches(problem)
        self.exact = not problem.network.channels and not any(d.concentrations for d in problem.diffusivity.values())
        self._warned: set[str] = set()

    @cached_property
    def coupled(self) -> CoupledStep:
        return self._build()

    @property
    def _control(self) -> AdaptiveSteps:
        return AdaptiveSteps(self.problem, self.statistics, self.memory)

    def coupled_step(self, accuracy: Accuracy, state: State, t: float, dt: float, until: float | None) -> Step:
        """Take a coupled step of at most ``dt`` that is accurate enough."""
        return self._control.advance(self.coupled.attempt, accuracy, state, t, dt, until)

    def split_step(self, accuracy: Accuracy, state: State, t: float, dt: float, until: float | None) -> Step:
        """Take a split step of at most ``dt`` that is accurate enough.

        Its errors add up to a power 2/3 of their tolerance. So a tight one is raised to the power 3/2.
        """
        relative = accuracy.relative
        relative = max(relative * min(relative / 1e-3, 1) ** 0.5, min(relative, 1e-10))
        attempt = partial(doubling.attempt, self.split, self.problem.space)
        return self._control.advance(attempt, Accuracy(relative, accuracy.absolute), state, t, dt, until)

    def may_split(self, error: StepError) -> bool:
        """Whether a split step may stand in for a coupled one that has failed."""
        return not self.problem.inseparable and (self.coupling == "auto" or isinstance(error, TooStiffError))

    def probe(self, state: State, t: float, dt: float) -> doubling.Probe:
        """Take a split step, and measure its error."""
        self.statistics.probes += 1
        return doubling.probe(self.split, self.problem.space, state, t, dt)

    def after_settling(self, probe: doubling.Probe, t: float, dt: float) -> Array:
        """Return what is left of a probe's error once the reactions that are far faster than the step have relaxed."""
        results, last = (probe.whole.copy(), probe.halves.copy()), doubling.SETTLING * dt
        for state in results:
            self._react(state, t + dt - last, last)
        return self._left(probe, *results)

    def after_step(self, probe: doubling.Probe, t: float, dt: float) -> Array:
        """Return what is left of a probe's error after another step like its own."""
        return self._left(probe, self.split(probe.whole, t, dt), self.split(probe.halves, t, dt))

    def _left(self, probe: doubling.Probe, first: State, second: State) -> Array:
        return np.maximum(2 * sizes(self.problem.space, first.values - second.values), probe.stuck)

    def warn(self, kind: str, message: str) -> None:
        """Give each kind of warning once, from one rank."""
        if kind not in self._warned and not self.problem.space.comm.rank:
            warnings.warn(message, stacklevel=5)
        self._warned.add(kind)
