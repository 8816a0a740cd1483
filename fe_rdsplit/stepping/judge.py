"""Decide whether a fixed step may be split.

A probe takes the step again in two halves, which measures its error. The steps up to the next probe are charged as
much. Splitting is accurate while those charges, beyond what any second-order method would err, stay within a budget.
"""

import numpy as np

from ..discrete.diagnostics import sizes
from ..discrete.state import State
from ..errors import StepError
from ..support.parallel import TINY, Array
from .doubling import Probe
from .methods import Methods

# All are shares of each species' size.
BUDGET = 7e-4
_FORGIVEN = 3e-3  # the most that is left uncharged in one step
_FLEETING = 2e-2  # the most for an error that fast reactions erase at once
_SCARCE = 1e-2  # of the largest species
_UNRESOLVED = 2e-2  # the error of a forced split that gets a warning
_FIRST_SLACK, _MOST_SLACK = 1e-6, 1e-5  # the error that the solvers of a split step may add

_SLACK = 0.05  # the same, as a share of the step's own error
LONGEST_WAIT = 128  # steps between probes


class Judge:
    """A forced split is always taken, but gets a warning with the ``cure`` if it is far off."""

    def __init__(self, methods: Methods, cure: str) -> None:
        self._methods, self._cure, self._forced = methods, cure, methods.coupling == "split"
        # With one stage alone there is no splitting error, just that of an ordinary method of second order.
        moves = methods.problem.bcs or not all(d.coefficient.always_zero for d in methods.problem.diffusivity.values())
        self._leniency = 1 if moves and methods.problem.network.channels else 4
        self._doubtful = not methods.exact or any(coefficient.timed for coefficient in methods.problem.coefficients)

    def split(self, state: State, t: float, dt: float, shown: bool) -> tuple[State | None, Array | None]:
        """Return the result of a split step if it is good enough. After a probe, also return the species' sizes.

        If the result is to be ``shown``, fast intermediates are left to settle where a probe has found the need.
        """
        methods, memory = self._methods, self._methods.memory
        if not self._doubtful:
            return methods.split(state, t, dt), None
        memory.wait -= 1
        if memory.wait > 0 and memory.coupled:
            return None, None
        try:
            whole = None if memory.wait <= 0 else methods.split(state, t, dt, settle=shown and memory.settles)
            if whole is not None and self._still_covered(state, whole):
                return whole, None
            probe = self._probe(state, t, dt)
            passed = self._passes(probe, t, dt)
        except StepError:
            if self._forced or methods.tuned:
                return methods.split(state, t, dt), None
            self._postpone(True, 2)
            return None, None
        if not passed:
            return None, probe.size
        return methods.split(state, t, dt, settle=True) if shown and memory.settles else probe.whole, probe.size

    def _probe(self, state: State, t: float, dt: float) -> Probe:
        """Take a probe, and from now on let the solvers add a small share to the error that it finds.

        The first slack is a guess. If it may be what was measured, the probe is taken again without it.
        """
        methods, memory = self._methods, self._methods.memory
        guessed = methods.lean and not memory.slack
        memory.slack += guessed * _FIRST_SLACK
        probe = methods.probe(state, t, dt)
        if guessed and _largest_share(probe.error, probe.size) < 5 * _FIRST_SLACK:
            memory.slack = 0.0
            probe = methods.probe(state, t, dt)
        memory.slack = methods.lean * min(_SLACK * _largest_share(probe.error, probe.size) + TINY, _MOST_SLACK)
        return probe

    def _still_covered(self, before: State, after: State) -> bool:
        """Whether the last probe speaks for this step too, which it does not if things have sped up."""
        memory, space = self._methods.memory, self._methods.problem.space
        change = _largest_share(sizes(space, after.values - before.values), sizes(space, after.values))
        if change > 2 * memory.calmest + 1e-6 or memory.spent + memory.charge > BUDGET:
            return False
        memory.calmest, memory.spent = min(memory.calmest, change), memory.spent + memory.charge
        return True

    def _passes(self, probe: Probe, t: float, dt: float) -> bool:
        methods, memory, size = self._methods, self._methods.memory, probe.size
        memory.calmest = _largest_share(probe.change, size)
        # What grows from nothing will soon dwarf the error that it has now.
        growth = np.minimum(size / np.maximum(size - probe.change, 1e-3 * size + TINY), 1e3) ** 8
        size = self._leniency * np.maximum(size, np.minimum(_SCARCE * size.max(), growth * size))
        errors = _shares(probe.error, size)
        if self._forced:
            if (error := errors.max()) > _UNRESOLVED:
                name = methods.problem.species[int(errors.argmax())]
                methods.warn(
                    "unresolved", f"At t = {t:.6g}, one split step errs by {error:.0%} in {name}. {self._cure}"
                )
            self._postpone(False, 16)
            return True

        # BDF2 errs by about a third of the third difference in a step, and a third of the second one in all. These
        # are rough, and a model may amplify some errors more than others, so a tenth of the first is forgiven.
        third = probe.bend * np.minimum(probe.bend / (probe.change + TINY), 1)
        forgiven = min(_largest_share(third, size) / 30, _FORGIVEN)
        room = max(BUDGET - memory.spent, 0)
        if forgiven + room / 16 < errors.max() < max(BUDGET, min(0.7 * _largest_share(probe.bend, size), _FLEETING)):
            settled = _shares(methods.after_settling(probe, t, dt), size)
            # If most of the error is gone, it lay in scarce intermediates. What those do shows in the other species.
            memory.settles = bool(settled.max() < errors.max() / 2)
            errors = settled * (size >= _SCARCE * size.max() * memory.settles)
        error = float(errors.max())
        memory.charge = max(error - forgiven, 0.0)
        if room / 16 < memory.charge < BUDGET:  # an error that the next step all but erases does not add up
            kept = min(_largest_share(methods.after_step(probe, t, dt), size) / error, 1.0)
            memory.charge *= kept**4 if memory.charge < 1.4 * BUDGET * (1 - kept) else 1
        passed = 4 * memory.charge <= room
        memory.spent += memory.charge * passed
        # What is forgiven now may soon not be.
        self._postpone(not passed, int(np.clip(8 * BUDGET / (error + 1e-9), 4, 16)) if passed else 2)
        return passed

    def _postpone(self, coupled: bool, first: int) -> None:
        """Set the kind of step, and the wait for the next probe. It doubles while the verdict stays the same."""
        memory = self._methods.memory
        memory.wait = memory.patience = min(max(2 * memory.patience * (coupled == memory.coupled), first), LONGEST_WAIT)
        memory.coupled = coupled


def _shares(values: Array, size: Array) -> Array:
    return values / np.maximum(size, 1e-12 * size.max() + TINY)


def _largest_share(values: Array, size: Array) -> float:
    return float(_shares(values, size).max())
