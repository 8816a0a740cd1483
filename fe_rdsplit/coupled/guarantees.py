"""Make the result of a step non-negative, give it the right conserved sums, and keep its energy from rising."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import StepError
from ..support.parallel import Array, global_sum
from ..terms.energy import Energies
from .system import System

_SMALLEST = np.finfo(float).tiny


class Guarantees:
    """The corrections scale each species by one factor on each piece, or by a power of itself, so zeros stay zero.

    All work on vectors of the system, and leave its Dirichlet values as they are.
    """

    def __init__(self, system: System) -> None:
        self._system, self._layout, problem = system, system.layout, system.problem
        laws = [[float(law.get(name, 0)) for name in problem.species] for law in problem.conservation_laws]
        self._laws, self._signed = np.array(laws).reshape(-1, len(problem.species)), problem.signed[:, None]
        self._through = self._laws[:, [border.row for border in system.borders.each]]
        self._mass = self._layout.parts(system.mass)

    def _pieces(self) -> list[Array]:
        """Return the piece of each slot of each species."""
        labels = self._layout.pack([self._system.couplings.piece] * len(self._mass))
        return [part.astype(int) for part in self._layout.parts(labels)]

    def _totals(self, pieces: Sequence[Array] | None, *vectors: Array) -> Array:
        """Integrate each species of each vector over each piece."""
        count = self._system.couplings.pieces
        sums = [
            [
                np.bincount(pieces[row], mass * c, count) if pieces else [mass @ c]
                for row, (mass, c) in enumerate(zip(self._mass, self._layout.parts(vector), strict=True))
            ]
            for vector in vectors
        ]
        return global_sum(self._layout.comm, sums)

    def _by_border(self, amounts: Sequence[Array | None]) -> Array:
        """Sum amounts at the nodes of each border over each piece."""
        couplings, sums = self._system.couplings, np.zeros((len(self._through.T), self._system.couplings.pieces))
        for total, border, own in zip(sums, self._system.borders.each, amounts, strict=False):
            if own is not None:
                total += np.bincount(couplings.piece[border.nodes], own, couplings.pieces)
        return global_sum(self._layout.comm, sums)

    def clip(self, vector: Array) -> Array:
        """Cut off what is below zero. Return the mass that this adds to each species."""
        added = np.zeros(len(self._mass))
        for row, (mass, c) in enumerate(zip(self._mass, self._layout.parts(vector), strict=True)):
            if not self._signed[row, 0] and c.min(initial=0) < 0:
                added[row] = -mass @ np.minimum(c, 0)
                np.maximum(c, 0, out=c)
        return global_sum(self._layout.comm, added)

    def conserve(self, old: Array, new: Array, inflows: Sequence[Array], slack: Sequence[Array | None]) -> Array:
        """Restore the conserved sums of ``new`` in place. Return the mass that each border brought to the unknowns.

        With the laws' weights ``w``, a species is scaled by ``exp(w . lambda)``, and Newton's method finds ``lambda``
        for each piece. The ``inflows`` that depend on the solution share in its error, so they take part of the
        correction, in proportion to their ``slack``. A signed species moves by a share of its magnitude.
        """
        signed, laws, through, crossed = self._signed, self._laws, self._through, self._by_border(inflows)
        if not len(laws):
            return crossed.sum(axis=1)
        pieces = self._pieces() if self._system.couplings.pieces > 1 else None
        totals, gained = self._totals(pieces, abs(new) if signed.any() else new, new - old)
        defect = laws @ gained - through @ crossed
        rounding = 1e-16 * (abs(laws) @ totals + abs(through) @ abs(crossed))
        if (abs(defect) <= rounding).all():
            return crossed.sum(axis=1)
        give, exponents, more = self._by_border(slack), np.zeros_like(totals), np.zeros_like(crossed)
        growth, left = exponents, defect
        for _ in range(40):
            weights = np.where(signed, totals, totals * (1 + growth))
            hessian = (laws * weights.T[:, None]) @ laws.T + (through * give.T[:, None]) @ through.T
            norm = 1 / np.sqrt(hessian.diagonal(axis1=1, axis2=2) + _SMALLEST)
            scales, axes = np.linalg.eigh(norm[:, :, None] * hessian * norm[:, None])
            along = np.einsum("pkl,pk->pl", axes, norm * left.T) / np.where(scales > 1e-14, scales, np.inf)
            update = -(norm * np.einsum("pkl,pl->pk", axes, along)).T
            step = (laws.T @ update) * (totals > 0)
            shrink = np.maximum(abs(step).max(axis=0), 1)
            exponents = exponents + step / shrink
            more -= give * (through.T @ update) / shrink
            growth = np.where(signed, exponents, np.expm1(exponents))
            left = defect + laws @ (totals * growth) - through @ more
            if (abs(left) <= rounding + 4e-16 * abs(defect)).all():
                break
        else:
            if not (abs(left) <= 100 * rounding).all():
                raise StepError("The coupled step could not keep the conserved sums.")
        for row, (mass, c) in enumerate(zip(self._mass, self._layout.parts(new), strict=True)):
            if growth[row].any():
                magnitude = abs(c) * (mass > 0) if row in self._system.borders.held or signed[row, 0] else c
                c += magnitude * (growth[row][pieces[row]] if pieces else growth[row])
        return (crossed + more).sum(axis=1)

    def lower_energy(self, old: Array, new: Array, energies: Energies) -> float:
        """If the energy rose by more than the imbalance can drive it, move ``new`` toward equilibrium.

        Each value becomes ``c^(1 - share) exp(-share U)``, and the sums are restored. The energy falls all along
        that path, which ends at equilibrium. Return the share.
        """
        internal = [self._layout.slots(row, U) if np.ndim(U) else U for row, U in enumerate(energies.internal)]
        before, rounding, mass = self._energy(old, internal)
        ceiling, share, risen = before + 2e-15 * rounding + energies.imbalance**2 * mass, 0.0, None
        while self._energy(new, internal)[0] > ceiling:
            if share == 1:
                raise StepError("The coupled step could not keep the free energy from rising.")
            risen, share = new.copy() if risen is None else risen, min(max(4 * share, 1e-9), 1)
            for c, start, U in zip(self._layout.parts(new), self._layout.parts(risen), internal, strict=True):
                c[:] = start * np.exp(-share * (np.log(np.maximum(start, _SMALLEST)) + U))
            self.conserve(old, new, (), ())
        return share

    def _energy(self, vector: Array, internal: Sequence[Any]) -> Array:
        """Return the free energy, the sum of its terms' magnitudes, and the mass."""
        sums = np.zeros(3)
        for mass, c, U in zip(self._mass, self._layout.parts(vector), internal, strict=True):
            amounts = mass * c
            entropy, total = amounts @ np.log(np.maximum(c, _SMALLEST)), amounts.sum()
            stored, extent = (amounts @ U, amounts @ abs(U)) if np.ndim(U) else (U * total, abs(U) * total)
            sums += entropy + stored - total, abs(entropy) + extent + total, total
        return global_sum(self._layout.comm, sums)
