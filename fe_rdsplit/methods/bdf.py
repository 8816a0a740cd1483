"""The backward differentiation formulas of orders 1 to 5, for steps of any lengths.

The polynomial through the new state and ``order`` past ones must satisfy the equation at the new time (Hairer, Nørsett
and Wanner, *Solving Ordinary Differential Equations I*, section III.5). That is one implicit step from a combination of
the past states, and their extrapolation is both a good guess and the measure of the error.

Orders 2 to 4 also take in about half of the next order's term, which halves their error at no cost. These are the
numerical differentiation formulas of MATLAB's ode15s and of SciPy.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ..discrete.diagnostics import sizes
from ..discrete.state import State
from ..support.native import INTEGER, POINTER, address, addresses
from ..support.parallel import Array, global_max
from .implicit import Implicit
from .projection import Correction, Projection

MAX_ORDER = 5  # the formulas of order 6 and above are barely stable, or not at all
_INSTANT = 1e-70  # a step in which nothing happens, in any unit, but what the constraints ask
_NOTHING = 1e-35  # the share of a size that such a step is sure not to change otherwise
_SETTLED = 1e-10  # the share of each species' size to which the constraints are met at a start
_MOST_ROUNDS = 10  # of meeting them. Each gains that many digits on a species that is all but used up.

Allowed = Callable[[Array, Array], Array]  # the error that a solve may leave, from each species' size and change


class Past(NamedTuple):
    """A past ``state`` with its ``address``, the mass that had ``crossed`` each boundary, and the ``step`` to it."""

    state: Array
    crossed: Array
    step: float
    address: int = 0


class Trial(NamedTuple):
    """A step that has been solved. Each array has an entry for each species, in the maximum norm.

    Attributes
    ----------
    orders, errors
        The step's order with its neighbours, as far as the past states allow, and a row of errors for each.
    correction
        What the projection has done.
    growth
        The fastest rate at which a species multiplies anywhere, however little of it is there.
    sensitivities
        The same step of each.
    """

    step: float
    size: Array
    change: Array
    orders: range
    errors: Array
    correction: Correction
    crossed: Array
    growth: float
    sensitivities: Sequence["Trial"] = ()


class BDF:
    """Takes steps from the ``past`` states, of which the newest comes first. `Staggered` adds ``sensitivities``."""

    def __init__(self, implicit: Implicit) -> None:
        self.implicit, self.equation = implicit, implicit.equation
        self.projection, self.past = Projection(self.equation), list[Past]()
        self.sensitivities: Sequence[Any] = ()
        self._spare = [self.equation.layout.zeros() for _ in range(MAX_ORDER + 1)]
        for vector in self._spare:
            vector.fill(0)  # so that a lack of memory shows now
        self._floor = np.where(self.equation.problem.signed, -np.inf, 0)
        self._mixed = np.flatnonzero(self.equation.problem.well_mixed).tolist()
        # The arguments of the kernels stay in place, as finding an address takes as long as a small kernel.
        self._states, (self._ages, self._weights) = np.zeros(MAX_ORDER + 1, np.int64), np.zeros((2, MAX_ORDER + 2))
        self._found = np.zeros((5, len(self._floor)))
        self._history = addresses(self.equation.struct, self._states, self._ages)
        self._prediction = addresses(self._floor, self.equation.base, self._weights, self._found)
        function = self.equation.kernels.function
        self._predict = function("predict", *[POINTER] * 3, INTEGER, INTEGER, *[POINTER] * 4, checked=True)
        self._estimate = function("estimate", *[POINTER] * 3, *[INTEGER] * 3, POINTER, checked=True)

    def ages(self, step: float) -> list[float]:
        """Return how long before the end of a new step each past state lies."""
        ages = [step]
        for past in self.past[:-1]:
            ages.append(ages[-1] + past.step)
        return ages

    def remember(self, crossed: Array, step: float) -> None:
        """Make the equation's ``c`` the newest past state."""
        self.forget(slice(MAX_ORDER, None))
        state = self._spare.pop()
        state[:] = self.equation.c
        self.past.insert(0, Past(state, crossed, step, address(state)))

    def forget(self, which: slice = slice(None)) -> None:
        """Drop some past states, or all."""
        self._spare += [past.state for past in self.past[which]]
        del self.past[which]

    def begin(self, state: State, t: float, *, settle: bool) -> None:
        """Make a state the only past one, after giving it the Dirichlet values of the time ``t``.

        To ``settle`` it too is to meet the constraints: its equilibria come to rest with the conserved sums kept, and
        its algebraic species are solved for.
        """
        equation, space = self.equation, self.equation.problem.space
        equation.refresh()
        equation.system.conditions.impose(state, t)
        for remaining in range(_MOST_ROUNDS * settle, -1, -1):
            size = sizes(space, state.values)
            equation.rates.resize(np.maximum(state.peak, size))
            equation.layout.from_nodes(state.values, equation.c)
            self.forget()
            self.remember(state.crossed, 0.0)
            self.projection.restart(t)
            if not remaining or not self._settle(state, t, size):
                break
        np.maximum(state.peak, size, out=state.peak)

    def _settle(self, state: State, t: float, size: Array) -> bool:
        """Move a state by a step of no length, unless it meets the constraints already. Return whether it has moved."""
        equation, problem = self.equation, self.equation.problem
        self.implicit.estimates, related = (1, 1), problem.largest_related(size)
        least = _NOTHING * np.where(related > 0, related, 1)  # water makes its ions from nothing
        trial = self.attempt(1, _INSTANT, t, lambda size, _: _SETTLED * np.maximum(size, least), _SETTLED)
        equation.review()
        values = self.values(Past(equation.c, trial.crossed, 0.0))
        stores = np.array([~storage.algebraic for storage in problem.storage])
        np.copyto(values, state.values, where=stores & (abs(values - state.values) < least[:, None]))
        if not (sizes(problem.space, values - state.values) > _SETTLED * size).any():
            equation.c[:] = self.past[0].state
            return False
        state.values, state.crossed = values, trial.crossed
        return True

    def values(self, past: Past) -> Array:
        """Return a past state as a row of nodal values for each species."""
        values = np.empty((len(self._floor), self.equation.layout.nodes))
        self.equation.layout.to_nodes(past.state, values)
        for row in self._mixed:
            value = values[row][self.equation.layout.slot[row][: values.shape[1]] >= 0].max(initial=-np.inf)
            values[row] = global_max(self.equation.layout.comm, value)
        return values

    def write(self, state: State) -> None:
        """Give a state the values of the newest past one."""
        state.values = self.values(self.past[0])

    def restore(self, values: Sequence[Array], crossed: Array, steps: Sequence[float], since: float) -> None:
        """Take stored past states, the newest first, of steps that have gone on ``since`` that time."""
        self.forget()
        self.equation.refresh()
        for nodal, mass, step in reversed(list(zip(values, crossed, steps, strict=True))):
            self.equation.layout.from_nodes(nodal, self.equation.c)
            self.remember(mass, step)
        self.projection.restart(since)

    @PETSc.Log.EventDecorator("RDSplitCoupled")
    def attempt(
        self,
        order: int,
        step: float,
        t: float,
        allowed: Allowed,
        of_change: float,
        *,
        exact_inflow: bool = False,
        relative: float | None = None,
    ) -> Trial:
        """Solve a step that ends at the time ``t``, into the equation's ``c``, or raise a `StepError`.

        Newton's method may leave the error that is ``allowed`` for each species' size and change, or else the share
        ``of_change`` of that change. With only one past state there is no estimate of the error. With ``exact_inflow``,
        a prescribed flux delivers its integral over the step, and not just what the formula makes of it. A
        sensitivity may keep the share ``relative`` of its own size, which is ``of_change`` by default.
        """
        equation, past, count, weights, found = self.equation, self.past, len(self.past), self._weights, self._found
        self._states[:count], self._ages[:count] = [p.address for p in past], self.ages(step)
        self._predict(*self._history, order, used := min(order + 1, count), *self._prediction)
        # What has crossed obeys the same formula as the state, so that their sum stays as it is.
        last = past[0].crossed
        carried = weights[:used].dot(np.array([p.crossed for p in past[:used]]) - last) if len(last) else last
        delivery = equation.boundaries.delivery(t, step) if exact_inflow else None
        equation.move_to(t, float(weights[used]))
        if delivery is not None:
            equation.boundaries.deliver(delivery, carried, equation.step)
        self.implicit.solve(past[0].state, allowed(found[0], found[1]), of_change)
        correction = self.projection.project(past[0].state, found[0])
        crossed = last + (carried + correction.crossed)
        orders = range(max(order - 1, 1), min(order + 2, len(past)))
        self._estimate(*self._history, orders.start, orders.stop - 1, equation.nonsmooth, self._prediction[-1])
        found = found[: 2 + len(orders)].copy()
        return Trial(step, found[0], found[1], orders, found[2:], correction, crossed, equation.struct["growth"])

    def differentiate(self, order: int) -> float:
        """Set the equation's ``c`` to the newest past state, and ``base`` to that of a step which led there.

        Return the step by which their difference is divided to give the derivative, by a formula of this ``order``.
        """
        used = min(order + 1, len(self.past) - 1)
        self._states[:used] = [p.address for p in self.past[1 : used + 1]]
        self._ages[:used] = np.cumsum([p.step for p in self.past[:used]])
        self._predict(*self._history, min(order, used), used, *self._prediction)
        self.equation.c[:] = self.past[0].state
        return float(self._weights[used])

    def set_aside(self) -> None:
        """Keep the last attempt, for `doubled`. There must be fewer than five past states."""
        self._spare[0][:] = self.equation.c

    def doubled(self, trial: Trial) -> Trial:
        """Give the last attempt the error of order 1 that is its distance from the one that was set aside."""
        equation = self.equation
        if equation.algebraic:  # what has no mass has no error of its own
            np.copyto(self._spare[0], equation.c, where=equation.mass == 0)
        errors = equation.layout.sizes(equation.c, self._spare[0], equation.c)[1:2]
        others = [own.doubled(found) for own, found in zip(self.sensitivities, trial.sensitivities, strict=True)]
        return trial._replace(orders=range(1, 2), errors=errors, sensitivities=others)

    def locate(self, row: int) -> str:
        """Name the place at which the last attempt changed a species most."""
        change = self.equation.layout.nodal((self.equation.c - self.past[0].state) * (self.equation.mass > 0), row)
        return self.equation.problem.space.locate_largest(change)
