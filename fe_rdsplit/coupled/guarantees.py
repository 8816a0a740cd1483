"""Make the result of a step non-negative, give it the right conserved sums, and keep its energy from rising."""

import numpy as np

from ..errors import StepError
from ..support.native import INTEGER, POINTER, address, addresses
from ..support.parallel import Array, global_sum
from ..terms.energy import Energies
from .system import System

_SMALLEST = np.finfo(float).tiny


class Guarantees:
    """The corrections scale each species by one factor on each piece, or by a power of itself, so zeros stay zero.

    All take the vector ``new`` from the vector ``old``, which the caller fills, and leave Dirichlet values as they are.
    """

    def __init__(self, system: System, old: Array, new: Array) -> None:
        self._system, self._layout, self._old, self._new, problem = system, system.layout, old, new, system.problem
        laws = [[float(law.get(name, 0)) for name in problem.species] for law in problem.conservation_laws]
        self._laws, self._signed = np.array(laws).reshape(-1, len(problem.species)), problem.signed[:, None]
        # Columns for the species, and then for the boundary conditions
        self._weights = np.hstack([self._laws, -self._laws[:, system.borders.rows]])
        self._rounding = 2e-16 * abs(self._weights)
        self._floor = np.where(problem.signed, -np.inf, 0)
        function = self._layout.kernels.function
        self._clip = function("clip", *[POINTER] * 6)
        self._tally = function("tally", POINTER, POINTER, INTEGER, *[POINTER] * 4)
        self._rescale = function("rescale", POINTER, POINTER, INTEGER, *[POINTER] * 3)
        self._mass, self._from, self._to = addresses(system.mass, old, new)

    def clip(self) -> Array:
        """Set ``new`` to the system's ``c``, less what is below zero. Return the mass that each species gains."""
        added = np.empty(len(self._floor))
        self._clip(self._layout.struct, self._mass, *addresses(self._floor, self._system.c), self._to, address(added))
        return global_sum(self._layout.comm, added)

    def conserve(self, inflows: Array | None = None, slack: Array | None = None) -> Array:
        """Restore the conserved sums. Return the mass that has come in through each boundary condition.

        With the laws' weights ``w``, a species is scaled by ``exp(w . lambda)``, and Newton's method finds ``lambda``
        for each piece. The ``inflows`` that depend on the solution share in its error, so they take part of the
        correction, in proportion to their ``slack``. A signed species moves by a share of its magnitude.
        """
        layout, borders, couplings = self._layout, self._system.borders, self._system.couplings
        n, conditions, pieces = len(self._floor), len(borders.rows), couplings.pieces
        labels = layout.from_nodes([couplings.piece] * n) if pieces > 1 else None
        sums, by_piece = (
            np.zeros((2 * n + 3 * conditions, pieces)),
            (layout.struct, self._mass, pieces, address(labels)),
        )
        self._tally(*by_piece, self._from, self._to, address(sums))
        if inflows is not None and slack is not None:
            index = borders.condition * pieces + couplings.piece[borders.nodes]
            for row, amounts in enumerate([inflows, slack, borders.stored(self._old, self._new)]):
                sums[2 * n :].reshape(3, -1)[row] = np.bincount(index, amounts, conditions * pieces)
        sums = global_sum(layout.comm, sums)
        totals, gains, (crossed, give, stored) = (
            sums[:n],
            sums[n : 2 * n + conditions],
            sums[2 * n :].reshape(3, -1, pieces),
        )
        defect, rounding = self._weights @ gains, self._rounding @ np.concatenate([totals, abs(crossed)])
        if not (abs(defect) <= rounding).all():
            growth = self._growth(np.concatenate([totals, give]), defect, rounding)
            self._rescale(*by_piece, address(growth), self._to)
            crossed += give * growth[n:]
        return (crossed + stored).sum(axis=1)

    def _growth(self, amounts: Array, defect: Array, rounding: Array) -> Array:
        """Return the share by which each species' total, and each condition's slack, must move on each piece."""
        weights, exponents, left = self._weights, np.zeros_like(amounts), defect
        linear = np.ones((len(amounts), 1), bool)
        linear[: len(self._signed)], slopes, present = self._signed, amounts, amounts > 0
        for _ in range(40):
            step = (weights.T @ _solve((weights * slopes.T[:, None]) @ weights.T, -left)) * present
            exponents += step / np.maximum(abs(step[: len(self._signed)]).max(axis=0), 1)
            growth = np.where(linear, exponents, np.expm1(exponents))
            left = defect + weights @ (amounts * growth)
            if (abs(left) <= rounding + 4e-16 * abs(defect)).all():
                return growth
            slopes = np.where(linear, amounts, amounts * (1 + growth))
        if not (abs(left) <= 100 * rounding).all():
            raise StepError("The coupled step could not keep the conserved sums.")
        return growth

    def lower_energy(self, energies: Energies) -> float:
        """If the energy rose by more than the imbalance can drive it, move ``new`` toward equilibrium.

        Each value becomes ``c^(1 - share) exp(-share U)``, and the sums are restored. The energy falls all along
        that path, which ends at equilibrium. Return the share.
        """
        layout, new = self._layout, self._new
        if any(isinstance(U, np.ndarray) for U in energies.internal):
            internal = layout.from_nodes([np.broadcast_to(U, layout.nodes) for U in energies.internal])
        else:
            internal = np.array(energies.internal).repeat(layout.spans)
        before, share, risen = self._energy(self._old, internal), 0.0, None
        while (rise := self._energy(new, internal) - before) > 0 and rise > self._forgiven(
            internal, energies.imbalance
        ):
            if share == 1:
                raise StepError("The coupled step could not keep the free energy from rising.")
            risen, share = new.copy() if risen is None else risen, min(max(4 * share, 1e-9), 1)
            new[:] = risen * np.exp(-share * (np.log(np.maximum(risen, _SMALLEST)) + internal))
            self.conserve()
        return share

    def _energy(self, vector: Array, internal: Array) -> float:
        density = np.maximum(vector, _SMALLEST, out=self._system.multigrid.fine.u)
        np.log(density, out=density)
        density += internal
        density *= vector
        density -= vector
        return global_sum(self._layout.comm, self._system.mass @ density)

    def _forgiven(self, internal: Array, imbalance: float) -> float:
        """Return by how much rounding and the imbalance can raise the energy."""
        terms = abs(np.log(np.maximum(self._old, _SMALLEST))) + abs(internal) + 1
        return global_sum(self._layout.comm, (self._system.mass * self._old) @ (2e-15 * terms + imbalance**2))


def _solve(matrices: Array, sides: Array) -> Array:
    """Solve with a semidefinite matrix for each piece, whose right-hand side and solution are columns."""
    if len(sides) == 1:
        return sides / np.where(matrices[:, 0, 0] > 0, matrices[:, 0, 0], np.inf)
    norm = 1 / np.sqrt(matrices.diagonal(axis1=1, axis2=2) + _SMALLEST)[:, :, None]
    scales, axes = np.linalg.eigh(norm * matrices * norm.transpose(0, 2, 1))
    along = (
        axes.transpose(0, 2, 1) @ (norm * sides.T[:, :, None]) / np.where(scales > 1e-14, scales, np.inf)[:, :, None]
    )
    return (norm * (axes @ along))[:, :, 0].T
