"""Steps whose length follows a tolerance."""

import math

from ..discrete.state import State
from ..errors import StepError
from ..support.checks import number, optional_positive, within
from .control import Accuracy, Step
from .methods import Methods

_FIRST = 1e-6, 1.1e-3  # the least and the most of the time to go that a first step takes
_RETRY = 50  # split steps before a coupled one that has failed is tried again


class Adaptive:
    """Left to choose, take coupled steps wherever there is something to couple.

    A coupled step brings its own error estimate and is of third order, where a split one must be taken three times.
    """

    def __init__(self, methods: Methods, relative: float, absolute: float, max_dt: float | None) -> None:
        self._methods, self._max_dt = methods, optional_positive("max_dt", max_dt) or math.inf
        relative = within("tolerance", relative, 1e-12, 0.5)
        self._accuracy = Accuracy(relative, within("absolute_tolerance", absolute, 0, math.inf))
        self.starts_coupled = methods.coupling == "coupled" or (methods.coupling == "auto" and not methods.exact)

    def _first(self, state: State, t: float, until: float) -> float:
        """A step that is longer than a seed takes to grow could erase it before any error shows."""
        shortest, longest = (share * (until - t) for share in _FIRST)
        growth = self._methods.coupled.fastest_growth(state, t) if self.starts_coupled else math.inf
        return max(shortest, longest / max(2 * growth * longest, 1)) if growth < math.inf else shortest

    def advance(self, state: State, t: float, dt: float | None, until: float | None) -> Step:
        methods, memory = self._methods, self._methods.memory
        dt = number(
            "The step dt", self._first(state, t, until) if dt is None and until is not None else dt, positive=True
        )
        dt = min(max(dt, 1e-12 * abs(t)), self._max_dt)
        switch = methods.switches.next(t, min(t + dt, math.inf if until is None else until), until)
        if switch is not None and (until is None or until - switch > 4 * math.ulp(until)):
            until = switch
        memory.wait = max(memory.wait - 1, 0)
        memory.coupled = self.starts_coupled and not memory.wait
        if memory.coupled:
            try:
                return methods.coupled_step(self._accuracy, state, t, dt, until)
            except StepError as error:
                if not methods.may_split(error):
                    raise
                if methods.coupling == "coupled":
                    methods.warn("stiff", f"{error} Such steps are split instead.")
                memory.coupled, memory.wait = False, _RETRY
        return methods.split_step(self._accuracy, state, t, dt, until)
