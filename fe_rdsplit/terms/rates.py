"""The rate constants of a problem, kept up to date as arrays that the kernels read."""

import numpy as np

from ..network import NoFreeEnergyError
from ..problem import Problem
from ..support.parallel import global_max


class RateConstants:
    """``kf`` and ``kr`` of each channel, with one entry if uniform and otherwise one for each node."""

    def __init__(self, problem: Problem) -> None:
        self._network, self._comm = problem.network, problem.space.comm
        self._directions = [direction for channel in problem.rates for direction in channel]
        self._stamps: list[object] = [None] * len(self._directions)
        self._energies: dict[str, float] | None = None
        self._uniform = [all(rate.uniform for rate in direction) for direction in self._directions]
        self._values = [np.zeros(1 if uniform else problem.space.size) for uniform in self._uniform]
        # As an array of the struct Rate in network.h.
        self.table = np.array(
            [(v.ctypes.data, not uniform) for v, uniform in zip(self._values, self._uniform, strict=True)],
            dtype=np.int64,
        )

    def update(self, t: float) -> None:
        """Evaluate again whatever has changed."""
        for i, direction in enumerate(self._directions):
            stamp = [rate.at(t) for rate in direction]
            if stamp != self._stamps[i]:
                self._values[i][:] = sum(rate.number() if rate.uniform else rate.nodal() for rate in direction)
                self._stamps[i], self._energies = stamp, None

    def internal_energies(self) -> dict[str, float]:
        """Return ``U`` by species for the present rates, or raise a `NoFreeEnergyError`.

        Rates may vary in space, as long as each ratio ``kf / kr`` does not.
        """
        if self._energies is None:
            largest = global_max(self._comm, [values.max(initial=0) for values in self._values])
            energies = self._network.internal_energies(largest)
            shapes = [values / (top or 1) for values, top in zip(self._values, largest, strict=True)]
            differ = [not np.allclose(f, r, 1e-10, 0) for f, r in zip(shapes[::2], shapes[1::2], strict=True)]
            for channel, varies in zip(self._network.channels, global_max(self._comm, differ), strict=True):
                if varies:
                    raise NoFreeEnergyError(f"kf / kr of {channel.equation!r} varies in space")
            self._energies = energies
        return self._energies

    def vanish(self) -> bool:
        """Whether any rate constant is zero anywhere."""
        return bool(global_max(self._comm, any((values == 0).any() for values in self._values)))
