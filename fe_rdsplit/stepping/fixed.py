"""Steps of the user's length: split while that is accurate, and otherwise coupled, in as many parts as they need."""

import math
from dataclasses import replace

from ..discrete.state import State
from ..errors import StepError
from ..support.checks import number
from ..support.parallel import Array
from .control import Accuracy, Clock, Step, shorten
from .judge import Judge
from .methods import Methods

MAX_PARTS = 20_000
_INSIDE = Accuracy(1e-3)  # of each part of a coupled step


class Fixed:
    """Unless it is a forced split, a step is also divided where a coefficient jumps."""

    def __init__(self, methods: Methods, cure: str) -> None:
        self._methods, self._clock, self._judge = methods, Clock(), Judge(methods, cure)
        self.starts_coupled = methods.coupling == "coupled"

    def advance(self, state: State, t: float, dt: float | None, until: float | None) -> Step:
        if dt is None:
            raise ValueError("The stepper has neither a step dt nor a tolerance. Give one to advance in time.")
        whole, methods = number("The step dt", dt, positive=True), self._methods
        dt, end = shorten(t, whole, until)
        after, now, left, parts = state, t, dt, 0
        while methods.coupling != "split" and (switch := methods.switches.next(now, now + left)) is not None:
            if t + dt - switch <= 8 * math.ulp(t + dt):
                break
            after, count = self._cover(after, now, switch - now, False)
            now, left, parts, methods.memory.wait = switch, t + dt - switch, parts + count, 0
        after, count = self._cover(after, now, left, until is None or end is not None)
        methods.statistics.substeps += (parts + count) * (parts + count > 1)
        arrival = self._clock.after(t, dt)
        return Step(state.values, after, arrival if end is None else end, dt, dt == whole)

    def _cover(self, state: State, t: float, dt: float, shown: bool) -> tuple[State, int]:
        """Return the state after ``dt``, and the number of parts that it took."""
        methods, sizes = self._methods, None
        if methods.coupling != "coupled":
            after, sizes = self._judge.split(state, t, dt, shown)
            if after is not None:
                return after, 1
        methods.memory.coupled = True
        try:
            return self._couple(state, t, dt, sizes)
        except StepError as error:
            if not methods.may_split(error):
                raise
            after, methods.memory.coupled = methods.split(state, t, dt), False
            methods.warn("failed", f"{error} Such steps are split instead, and may be inaccurate. Give a tolerance.")
            return after, 1

    def _couple(self, state: State, t: float, dt: float, sizes: Array | None) -> tuple[State, int]:
        """What grows from nothing need be right only beside its ``sizes`` at the end, if those are roughly known."""
        methods, memory, end = self._methods, self._methods.memory, t + dt
        accuracy = _INSIDE if sizes is None else replace(_INSIDE, least=0.1 * sizes)
        for count in range(1, MAX_PARTS):
            step = methods.coupled_step(accuracy, state, t, min(memory.substep or dt, dt), end)
            state, t = step.after, step.t
            memory.substep = None if count == 1 and t == end else step.next_dt
            if t == end:
                return state, count
        raise StepError(f"At t = {t:.6g}, a coupled step of {dt:.3g} needs over {MAX_PARTS:,} parts.")
