"""Make the result of a step non-negative, give it the right conserved sums, and keep its energy from rising."""

from typing import NamedTuple

import numpy as np

from ..chemistry.equation import format_sum
from ..discrete.diagnostics import energy_density
from ..errors import StepError
from ..network import NoFreeEnergyError
from ..support.native import DOUBLE, INTEGER, POINTER, Struct, addresses
from ..support.parallel import SMALLEST, Array, global_any, global_max, global_sum
from ..system.equation import Equation
from ..system.system import Energies
from .repair import ROUNDING, scaling

NEGATIVE_WEIGHTS = (
    "The mesh has negative edge weights, from obtuse cells or a skewed tensor, and they keep taking values below zero. "
    "Refine or improve the mesh there; fe-rdsplit check shows its quality."
)
_LOST = 100  # A defect of so many roundings that scaling has left is a failure, and no accident of the arithmetic.
_ENERGY_ROUNDING = 10 * ROUNDING  # of a term of the energy, which takes a few operations
_FIRST_SHARE, _SHARE_GROWTH = 1e-9, 4  # of the way to equilibrium that is tried when the energy has risen


class Correction(NamedTuple):
    """What a projection has done.

    Attributes
    ----------
    distance, repaired
        For each species: the most by which a value has moved, and the mass that filled negative ones.
    crossed
        The mass that has come in through each boundary condition since ``base``.
    blended
        The share of the way to equilibrium that kept the energy from rising.
    """

    distance: Array
    repaired: Array
    crossed: Array
    blended: float = 0.0


class Projection:
    """Corrects the equation's ``c`` after an implicit step from its ``base``, and leaves Dirichlet values as they are.

    The corrections scale each species by one factor on each component, or by a power of itself, so zeros stay zero.
    """

    def __init__(self, equation: Equation) -> None:
        self._equation, self._layout, self._base, problem = equation, equation.layout, equation.base, equation.problem
        laws = [[float(law.get(name, 0)) for name in problem.species] for law in problem.conservation_laws]
        self._conservation_laws = np.array(laws).reshape(-1, len(problem.species))
        self._unconserved = abs(self._conservation_laws).sum(axis=0)[:, None] == 0
        # Columns for the species, and then for the boundary conditions
        self._weights = np.ascontiguousarray(
            np.c_[self._conservation_laws, -self._conservation_laws[:, equation.boundaries.rows]]
        )
        self._linear = np.append(problem.signed, np.ones(len(problem.bcs), bool))[:, None]
        self._floor = np.where(problem.signed, -np.inf, 0)
        self._sizes, self._label = np.zeros(len(self._floor)), np.empty(0, np.int32)
        self._settle = equation.kernels.function("settle_accounts", POINTER, POINTER, DOUBLE, checked=True)
        self._rescale = equation.kernels.function("rescale", POINTER, INTEGER, *[POINTER] * 3)
        self._tangent = equation.kernels.function("energy_tangent", *[POINTER] * 4, result=DOUBLE)
        self._energies: Energies | None = None
        self._mixed = np.flatnonzero(problem.well_mixed).tolist()

    def restart(self, t: float) -> None:
        """Find out whether the free energy must fall in the steps from ``t`` on."""
        self._energies, self._varying = self._energies_at(t), None
        if self._energies and any(isinstance(U, np.ndarray) for U in self._energies.internal):
            self._varying = self._vector([U if isinstance(U, np.ndarray) else 0 for U in self._energies.internal])

    def project(self, last: Array, sizes: Array) -> Correction:
        """Correct a step from the state ``last``, in which the species have about these ``sizes``."""
        equation, boundaries = self._equation, self._equation.boundaries
        for floating in equation.transport.floating:
            floating.keep_mean(self._layout, equation.c, last)
        boundaries.check_outflow(last, equation.c, sizes, equation.t)
        for row in self._mixed:  # rounding would part its copies, and nothing would bring them back
            part = self._layout.start[row] + equation.transport.matrices[row].slots
            equation.c[part] = global_max(self._layout.comm, equation.c[part].max(initial=-np.inf))
        self._sizes[:] = sizes
        correction = self._conserve()
        return self._lower_energy(last, correction) if self._energies else correction

    def _open_accounts(self) -> None:
        """Make the struct Accounts of ``projection.c``, for the present components."""
        boundaries, found = self._equation.boundaries, self._equation.transport.components
        n, conditions, laws = len(self._floor), len(boundaries.rows), len(self._weights)
        self._label, parts = found.label, found.count + (not found.complete)  # isolated nodes count as one more
        self._labels = self._layout.from_nodes([found.label] * n) if parts > 1 else None
        self._sums, self._defects = np.zeros((3 * (n + conditions), parts)), np.zeros((2, laws, parts))
        self._results = np.zeros(2 * n + conditions)
        self._accounts = Struct(
            components=parts,
            conditions=conditions,
            laws=laws,
            any_held=bool(self._equation.system.conditions.fixed),
            component=self._labels,
            floor=self._floor,
            base=self._base,
            sizes=self._sizes,
            weights=self._weights,
            account=boundaries.condition * parts + found.label[boundaries.nodes],
            inflows=np.zeros(len(boundaries.nodes)),
            sums=self._sums,
            defect=self._defects[0],
            rounding=self._defects[1],
            **dict(zip(["distance", "repaired", "crossed"], np.split(self._results, [n, 2 * n]), strict=True)),
            balanced=0,
            cut=0,
        )

    def _conserve(self) -> Correction:
        """Cut negative values, and restore the conserved sums.

        With the laws' weights ``w``, a species is scaled by ``exp(w . lambda)``, and Newton's method finds ``lambda``
        for each component. The inflows that depend on the solution share in its error, so they take part of the
        correction, in proportion to their uncertainty. A signed species moves by a share of its magnitude. Negative
        weights undershoot in every step, so there a species in no law gives back what the cut has added to it.
        """
        equation, n = self._equation, len(self._floor)
        if self._label is not equation.transport.components.label:
            self._open_accounts()
        self._settle(equation.struct, accounts := self._accounts, ROUNDING)
        results = self._results.copy()
        distance, repaired, crossed = results[:n], results[n : 2 * n], results[2 * n :]
        if (undershot := accounts["cut"] and equation.negative_weights) or not accounts["balanced"]:
            sums, m = self._sums, len(crossed)
            totals, added, give = sums[:n], sums[2 * n : 3 * n], sums[3 * n + m : 3 * n + 2 * m]
            growth = self._growth(np.concatenate([totals, give]), *self._defects)
            growth[:n] -= undershot * self._unconserved * np.minimum(added, totals) / (totals + SMALLEST)
            self._rescale(equation.struct, totals.shape[1], *addresses(self._labels, growth, distance))
            crossed += (give * growth[n:]).sum(axis=1)
            distance = global_max(self._layout.comm, distance)
        return Correction(distance, repaired, crossed)

    def _growth(self, amounts: Array, defect: Array, rounding: Array) -> Array:
        """Return the share by which each species' total, and each condition's uncertainty, must move."""
        growth, left = scaling(self._weights, amounts, defect, rounding, self._linear)
        if (lost := ~(abs(left) <= _LOST * rounding)).any():
            law = self._equation.problem.conservation_laws[int(lost.any(axis=1).argmax())]
            raise StepError(f"The coupled step could not keep the conserved sum {format_sum(law)}.")
        return growth

    def _energies_at(self, t: float) -> Energies | None:
        problem = self._equation.problem
        try:
            return None if problem.bcs or problem.velocity else self._equation.system.energies(t)
        except NoFreeEnergyError:
            return None

    def _lower_energy(self, last: Array, correction: Correction) -> Correction:
        """If the energy rose by more than the imbalance can drive it, move ``c`` toward equilibrium.

        Each value becomes ``c^(1 - share) exp(-share U)``, and the sums are restored. The energy falls all along
        that path, which ends at equilibrium.
        """
        assert self._energies
        layout, c, share, risen = self._layout, self._equation.c, 0.0, None
        while self._has_risen(last, *self._energies):
            if risen is None:
                later = self._energies_at(self._equation.t)
                if later is None or global_any(layout.comm, not _same(self._energies, later)):
                    self._energies = None  # the coefficients do work on the system, so nothing is promised
                    return correction
                risen, internal = c.copy(), self._vector(later.internal)
            if share == 1:
                raise StepError("The coupled step could not keep the free energy from rising.")
            share = min(max(_SHARE_GROWTH * share, _FIRST_SHARE), 1)
            c[:] = risen * np.exp(-share * (np.log(np.maximum(risen, SMALLEST)) + internal))
            self._conserve()
        if risen is None:
            return correction
        return correction._replace(distance=correction.distance + layout.sizes(c, risen, c)[1], blended=share)

    def _has_risen(self, last: Array, internal: list[Array | float], imbalance: float) -> bool:
        layout, c, mass = self._layout, self._equation.c, self._equation.mass
        uniform = np.array([0 if isinstance(U, np.ndarray) else U for U in internal], float)
        # The energy is convex, so its tangent at the new state bounds the rise. That takes one logarithm, not two.
        rise = self._tangent(self._equation.struct, *addresses(last, uniform, self._varying))
        if global_sum(layout.comm, rise) <= 0:
            return False
        U, logarithm = self._vector(internal), np.log(np.maximum(last, SMALLEST))
        # Rounding, and the imbalance of the rate constants, can raise the energy by this much.
        forgiven = last * (_ENERGY_ROUNDING * (abs(logarithm) + 1 + abs(logarithm + U)) + imbalance**2)
        return bool(global_sum(layout.comm, mass @ (energy_density(c, U) - energy_density(last, U) - forgiven)) > 0)

    def _vector(self, internal: list[Array | float]) -> Array:
        return self._layout.from_nodes([U + np.zeros(self._layout.nodes) for U in internal])


def _same(first: Energies, second: Energies) -> bool:
    return all(map(np.array_equal, first.internal, second.internal))
