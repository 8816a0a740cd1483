"""The rate constants of a problem and the inputs of its laws, kept up to date as arrays that the kernels read."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..boundary import Dirichlet
from ..discrete.coefficient import Coefficient
from ..discrete.diagnostics import sizes
from ..network import NoFreeEnergyError
from ..problem import Problem
from ..support.parallel import Array, global_max
from .walls import Walls


class _Sums:
    """Sums of coefficients. Each of the ``values`` has one entry if ``uniform``, and otherwise one for each node."""

    def __init__(self, sums: Sequence[Sequence[Coefficient]], nodes: int) -> None:
        self.uniform = [all(part.uniform for part in parts) for parts in sums]
        arrays = {tuple(parts): np.zeros(1 if one else nodes) for parts, one in zip(sums, self.uniform, strict=True)}
        self.values = [arrays[tuple(parts)] for parts in sums]
        self._changing, self._stamps = arrays, dict[tuple, object]()

    def update(self, t: float) -> bool:
        """Evaluate again whatever has changed. Return whether anything has."""
        changed = False
        for parts, values in list(self._changing.items()):
            stamp = [part.at(t) for part in parts]
            if stamp != self._stamps.get(parts):
                values[:] = sum(part.number() if part.uniform else part.nodal() for part in parts)
                self._stamps[parts], changed = stamp, True
            if all(part.fixed for part in parts):
                del self._changing[parts]
        return changed


class RateConstants:
    """All that the kernels read beside the concentrations.

    Attributes
    ----------
    table
        An array of the struct Rate in ``network.h``: ``kf`` and ``kr`` of each channel, the size and the scale of
        each species of the network, and then the inputs of the laws.
    sized
        Whether the kernels use the sizes.
    stopped
        The laws, each with a species, whose stop at zero has been warned of.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._t = problem, problem.start
        self._rows = [problem.species.index(name) for name in problem.network.species]
        self._constants = _Sums([direction for channel in problem.rates for direction in channel], problem.space.size)
        self._inputs = _Sums([[part] for law in problem.laws for part in law.inputs], problem.space.size)
        self._sizes = np.zeros((len(self._rows), 2))
        self._energies: dict[str, float] | None = None
        self.sized = bool(problem.laws) or bool(problem.signed[self._rows].any())
        self.stopped: set[tuple[int, str]] = set()
        values = [*self._constants.values, *self._sizes.reshape(-1, 1), *self._inputs.values]
        uniform = [*self._constants.uniform, *[True] * self._sizes.size, *self._inputs.uniform]
        self.table = np.array(
            [(v.ctypes.data, not one) for v, one in zip(values, uniform, strict=True)], dtype=np.int64
        )
        start = problem.initial.copy()
        for name in dict.fromkeys(bc.species for bc in problem.bcs if self.sized and isinstance(bc, Dirichlet)):
            row, held = problem.species.index(name), Walls(problem, name).values(float(problem.time))
            start[row] = np.maximum(abs(start[row]), abs(held))
        self.resize(start, np.zeros(len(start)))

    def update(self, t: float) -> None:
        """Evaluate again whatever has changed."""
        self._t = t
        if self._constants.update(t) | self._inputs.update(t):
            self._energies = None

    def resize(self, values: Array, peak: Array) -> None:
        """Raise ``peak`` in place to the largest magnitude in each row of ``values``, and take it as the sizes.

        Laws stop at zero over a share of the size. A species that has none yet gets next to none, as step control
        gives it, so that no result depends on the others' units. The scale, which only says where to seek a limit,
        is then that of the others.
        """
        if self.sized:
            np.maximum(peak, sizes(self._problem.space, values), out=peak)
            own, largest = peak[self._rows], peak.max()
            self._sizes[:, 0] = np.maximum(own, max(1e-12 * largest, 1e-250) if largest else 1e-21)
            self._sizes[:, 1] = np.where(own > 0, own, largest or 1)

    @cached_property
    def _mass_action(self) -> _Sums:
        """``kf`` and ``kr`` of each channel, with the laws read as mass action."""
        problem = self._problem
        if not any(channel.law for channel in problem.network.channels):
            return self._constants
        directions = [rates for c in problem.network.mass_action() for rates in (c.forward, c.backward)]
        sums = [
            [Coefficient(*rate, problem.space, problem.time, signed=True, checked=False) for rate in direction]
            for direction in directions
        ]
        return _Sums(sums, problem.space.size)

    def internal_energies(self) -> dict[str, float]:
        """Return ``U`` by species for the present rates, or raise a `NoFreeEnergyError`.

        Rates may vary in space, as long as each ratio ``kf / kr`` does not.
        """
        if self._energies is None:
            problem, comm = self._problem, self._problem.space.comm
            if problem.signed.any():
                raise NoFreeEnergyError(f"{problem.species[problem.signed.argmax()]} is signed")
            channels, constants = problem.network.mass_action(), self._mass_action
            if constants is not self._constants:
                constants.update(self._t)
            largest = global_max(comm, [v.max(initial=0) if (v >= 0).all() else np.inf for v in constants.values])
            energies = problem.network.internal_energies(largest)
            shapes = [values / (top or 1) for values, top in zip(constants.values, largest, strict=True)]
            differ = [not np.allclose(f, r, 1e-10, 0) for f, r in zip(shapes[::2], shapes[1::2], strict=True)]
            for channel, varies in zip(channels, global_max(comm, differ), strict=True):
                if varies:
                    raise NoFreeEnergyError(f"kf / kr of {channel.equation!r} varies in space")
            self._energies = energies
        return self._energies

    def vanish(self) -> bool:
        """Whether any rate constant is zero anywhere."""
        zero = any((values == 0).any() for values in self._constants.values)
        return bool(global_max(self._problem.space.comm, zero))
