"""The action of ``exp(-tau A)`` and its relatives, to a tolerance, without a dense matrix."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ..support.parallel import Array, global_max
from . import chebyshev
from .chebyshev import phi
from .clenshaw import WIDTHS
from .newton import Settings
from .operator import Operator
from .resolvent import Resolvent

_KEPT_FACTORISATIONS = 6


class Action(NamedTuple):
    """The request for ``phi_order(-tau A) vector``. Order 0 is the exponential."""

    order: int
    tau: float
    vector: Array


class Exponential:
    """Expand in ``A`` while that takes few terms, and otherwise in the resolvent of ``A``.

    A polynomial needs about ``5 sqrt(tau |A|)`` products and no inner product. The rational expansion needs
    some 40 solves with one matrix, whatever the step and the mesh.
    """

    def __init__(self, operator: Operator, settings: Settings) -> None:
        self._operator, self._settings = operator, settings
        self._resolvents: dict[float, Resolvent] = {}

    @PETSc.Log.EventDecorator("RDSplitExponential")
    def apply(self, actions: Sequence[Action]) -> list[Array]:
        """Return the result of each action."""
        results: dict[int, Array] = {}
        series = {i: self._polynomial(action) for i, action in enumerate(actions)}
        short = {i: c for i, c in series.items() if c is not None}
        queue = sorted(short, key=lambda i: -len(short[i]))
        while queue:  # series of similar length share their products
            batch = [i for i in queue[: WIDTHS[-1]] if 4 * len(short[i]) >= len(short[queue[0]])]
            sums = self._operator.series([short[i] for i in batch], [actions[i].vector for i in batch])
            results.update(zip(batch, sums, strict=True))
            del queue[: len(batch)]
        return [results[i] if i in results else self._rational(action) for i, action in enumerate(actions)]

    def _polynomial(self, action: Action) -> Array | None:
        z = action.tau * self._operator.bound
        # The higher orders act on rates of change, which are up to |A| times the solution.
        tolerance = max(self._settings.tolerance / (1 + z if action.order else 1), 1e-18)
        degree = chebyshev.exponential_degree(z, tolerance)
        if degree > chebyshev.MAX_DEGREE:
            return None
        return chebyshev.expand(lambda s: phi(action.order, z * s), degree, tolerance)

    def _rational(self, action: Action) -> Array:
        """Write the function as ``y g(y)``, with ``y = 1 / (1 + shift A)`` in (0, 1], and expand ``g``."""
        order, tau, vector = action
        shift = 4.0 ** round(math.log(tau / 20, 4))  # so that similar steps share a factorisation
        resolvent = self._resolvent(shift)

        def g(s: Array) -> Array:
            return phi(order, tau / shift * s / (1 - s)) / (1 - s)

        coefficients = chebyshev.expand(g, 200, self._settings.tolerance)
        before = resolvent.solve(shift, vector)
        term = 2 * resolvent.solve(shift, before) - before
        result = coefficients[0] * before + coefficients[1] * term
        for coefficient in coefficients[2:]:
            before, term = term, 4 * resolvent.solve(shift, term) - 2 * term - before
            result += coefficient * term
        if resolvent.noisy:  # what is lost in that noise must not grow by it, or an autocatalyst would ignite
            noise = self._settings.tolerance * global_max(self._operator.space.comm, abs(result).max(initial=0))
            np.copyto(result, np.clip(vector / math.factorial(order), -noise, noise), where=abs(result) < noise)
        return result

    def _resolvent(self, shift: float) -> Resolvent:
        kept = self._resolvents  # in the order of their last use
        if shift in kept or len(kept) == _KEPT_FACTORISATIONS:
            kept[shift] = kept.pop(shift if shift in kept else next(iter(kept)))
        else:
            kept[shift] = Resolvent(self._operator, self._settings, self._settings.tolerance, once=False)
        return kept[shift]
