"""The rate constants of a problem and the inputs of its laws, kept up to date as arrays that the kernels read."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...chemistry.stoichiometry import changes
from ...discrete.coefficient import Coefficient
from ...discrete.diagnostics import sizes
from ...network import NoFreeEnergyError
from ...problem import Problem
from ...support.parallel import Array, global_any, global_max

SCARCE = 1e-12  # the share of a size below which a concentration is next to none
LEAST_SIZE = 1e-100  # far below any unit, and far enough from underflow for a ramp and its slope
_SAME_SHAPE = 1e-10  # the rounding by which kf and kr, each over its largest value, may differ at a node


class _Sums:
    """Sums of coefficients. Each of the ``values`` has one entry if ``uniform``, and otherwise one for each node."""

    def __init__(self, sums: Sequence[Sequence[Coefficient]], nodes: int) -> None:
        self.uniform = [all(part.uniform for part in parts) for parts in sums]
        distinct: dict[tuple, tuple[Sequence[Coefficient], Array]] = {}
        keys = [tuple((part.identity, part.place) for part in parts) for parts in sums]
        for key, parts, one in zip(keys, sums, self.uniform, strict=True):
            distinct.setdefault(key, (parts, np.zeros(1 if one else nodes)))
        self.values = [distinct[key][1] for key in keys]
        self._changing, self._stamps = dict(enumerate(distinct.values())), dict[int, object]()
        self._fixed = [all(part.fixed for part in parts) for parts, _ in distinct.values()]

    def update(self, t: float) -> bool:
        """Evaluate again whatever has changed. Return whether anything has."""
        changed = False
        for index, (parts, values) in list(self._changing.items()):
            stamp = [part.at(t) for part in parts]
            if stamp != self._stamps.get(index):
                values[:] = sum([part.number() if part.uniform else part.nodal() for part in parts])
                self._stamps[index], changed = stamp, True
                if self._fixed[index]:
                    del self._changing[index]
        return changed


class RateConstants:
    """All that the kernels read beside the concentrations.

    Attributes
    ----------
    table
        An array of the struct Rate in ``network.h``: ``kf`` and ``kr`` of each net reaction, the size and the scale of
        each species of the network, and then the inputs of the laws.
    sized
        Whether the kernels use the sizes.
    version
        Rises whenever a value changes.
    imbalance
        The most by which a reaction missed detailed balance, in `internal_energies`.
    stopped
        The laws, each with a species, whose stop at zero has been warned of.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._t = problem, problem.start
        self._rows = np.array([problem.species.index(name) for name in problem.network.species], int)
        self._constants = _Sums([direction for reaction in problem.rates for direction in reaction], problem.space.size)
        self._inputs = _Sums([[part] for law in problem.rate_laws for part in law.inputs], problem.space.size)
        self._sizes = np.zeros((len(self._rows), 2))
        self._energies: dict[str, float] | NoFreeEnergyError | None = None
        self.version, self.imbalance = 0, 0.0
        self.sized = bool(problem.rate_laws or problem.signed[self._rows].any() or problem.constrained)
        self.stopped: set[tuple[str, str]] = set()
        values = [*self._constants.values, *self._sizes.reshape(-1, 1), *self._inputs.values]
        uniform = [*self._constants.uniform, *[True] * self._sizes.size, *self._inputs.uniform]
        self.table = np.array(
            [(v.ctypes.data, not one) for v, one in zip(values, uniform, strict=True)], dtype=np.int64
        )
        self.resize(sizes(problem.space, problem.initial))

    def update(self, t: float) -> None:
        """Evaluate again whatever has changed."""
        self._t = t
        changed = True  # as some may have, if a later one is invalid
        try:
            changed = self._constants.update(t) | self._inputs.update(t)
        finally:
            if changed:
                self._energies, self.version = None, self.version + 1

    def restricted(self, chosen: Sequence[int], nodes: Any) -> "Restriction":
        """Return what the kernel of the ``chosen`` net reactions reads at some nodes."""
        problem, among = self._problem, set(chosen)
        constants = [2 * index + way for index in chosen for way in (0, 1)]
        owners = [law.reaction for law in problem.rate_laws for _ in law.inputs]
        inputs = [i for i, reaction in enumerate(owners) if reaction in among]
        parts = [(self._constants.values[i], self._constants.uniform[i]) for i in constants]
        for name in problem.chemistry(chosen)[1]:
            parts += [(size, True) for size in self._sizes[problem.network.species.index(name), :, None]]
        return Restriction(self, parts + [(self._inputs.values[i], self._inputs.uniform[i]) for i in inputs], nodes)

    def resize(self, size: Array) -> None:
        """Take the size of each species, over a share of which laws stop at zero.

        A species that has none yet counts as scarce beside its relatives, so no unrelated unit matters. Its scale,
        which only says where to seek a limit, is then theirs.
        """
        if not self.sized:
            return
        own = scale = size[self._rows]
        if not all(own.tolist()):
            related = self._problem.largest_related(size)[self._rows]
            own, scale = np.where(own > 0, [own, own], [SCARCE * related, np.where(related > 0, related, 1)])
        self._sizes[:, 0], self._sizes[:, 1] = np.maximum(own, LEAST_SIZE), scale

    @cached_property
    def _mass_action(self) -> _Sums:
        """``kf`` and ``kr`` of each net reaction, with the laws read as mass action."""
        problem = self._problem
        if not any(reaction.law for reaction in problem.network.net_reactions):
            return self._constants
        bind = partial(Coefficient, space=problem.space, time=problem.time, signed=True, checked=False)
        sums = [
            [bind(*rate, place=problem.site(c)) for rate in direction]
            for c in problem.network.mass_action()
            for direction in (c.forward, c.backward)
        ]
        return _Sums(sums, problem.space.size)

    def internal_energies(self, potentials: Mapping[str, Array] | None = None) -> dict[str, float]:
        """Return ``U`` by species for the present rates, or raise a `NoFreeEnergyError`.

        Rates may vary in space, as long as each ratio ``kf / kr`` does not, or just as the ``potentials`` ask.
        """
        if isinstance(self._energies, NoFreeEnergyError) and not potentials:
            raise NoFreeEnergyError(self._energies.reason)
        if not isinstance(self._energies, dict) or potentials:
            try:
                self._energies = self._balance(potentials or {})
            except NoFreeEnergyError as error:
                self._energies = NoFreeEnergyError(error.reason)
                raise
        return self._energies

    def _balance(self, potentials: Mapping[str, Array]) -> dict[str, float]:
        problem, comm = self._problem, self._problem.space.comm
        if problem.signed.any():
            raise NoFreeEnergyError(f"{problem.species[problem.signed.argmax()]} is signed")
        reactions, constants = problem.network.mass_action(), self._mass_action
        if constants is not self._constants:
            constants.update(self._t)
        values, sigma = list(constants.values), [changes(c.reactants, c.products) for c in reactions]
        for i, (reaction, change) in enumerate(zip(reactions, sigma, strict=True)):
            lifts = [float(n) * potentials[name] for name, n in change.items() if name in potentials]
            if lifts or not all(constants.uniform[2 * i : 2 * i + 2]):
                here = problem.site(reaction).present
                values[2 * i : 2 * i + 2] = values[2 * i] * np.exp(sum(lifts) * here) * here, values[2 * i + 1] * here
        largest = global_max(comm, [v.max(initial=0) if (v >= 0).all() else np.inf for v in values])
        energies = problem.network.internal_energies(largest)
        shapes = [v / (top or 1) for v, top in zip(values, largest, strict=True)]
        differ = [not np.allclose(f, r, _SAME_SHAPE, 0) for f, r in zip(shapes[::2], shapes[1::2], strict=True)]
        for reaction, varies in zip(reactions, global_max(comm, differ), strict=True):
            if varies:
                cause = "does not follow the potentials" if potentials else "varies in space"
                raise NoFreeEnergyError(f"kf / kr of {reaction.equation!r} {cause}")
        misses = (
            abs(sum(float(n) * energies[name] for name, n in change.items()) + np.log(kf) - np.log(kr))
            for change, kf, kr in zip(sigma, largest[::2], largest[1::2], strict=True)
            if kf
        )
        self.imbalance = float(max(misses, default=0))
        return energies

    def vanish(self) -> bool:
        """Whether any rate constant is zero anywhere."""
        zero = any((values == 0).any() for values in self._constants.values)
        return global_any(self._problem.space.comm, zero)


class Restriction:
    """A ``table`` like that of `RateConstants`, of ``parts`` that are uniform or are needed at some ``nodes`` only."""

    def __init__(self, rates: RateConstants, parts: Sequence[tuple[Array, bool]], nodes: Any) -> None:
        self._rates, self._nodes, self._version = rates, nodes, -1
        self._pairs = [(values, values if uniform else values[nodes]) for values, uniform in parts]
        strides = [not uniform for _, uniform in parts]
        self.table = np.array([[own.ctypes.data for _, own in self._pairs], strides], np.int64).T.copy()
        self._copies = [(values, own) for values, own in self._pairs if own.ctypes.data != values.ctypes.data]

    def refresh(self) -> None:
        """Follow the last update of the rates."""
        if self._version != self._rates.version:
            self._version = self._rates.version
            for values, own in self._copies:
                own[:] = values[self._nodes]
