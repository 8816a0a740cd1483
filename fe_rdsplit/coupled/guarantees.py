"""Make the result of a step non-negative, give it the right conserved sums, and keep its energy from rising."""

from collections.abc import Mapping

import numpy as np

from ..errors import StepError
from ..problem import Problem
from ..support.parallel import Array, global_sum
from .couplings import Couplings

_SMALLEST = np.finfo(float).tiny


class Guarantees:
    """The corrections scale each species by one factor on each piece, or by a power of itself, so zeros stay zero."""

    def __init__(self, problem: Problem, couplings: Couplings) -> None:
        self._problem, self._couplings = problem, couplings
        laws = [[float(law.get(name, 0)) for name in problem.species] for law in problem.conservation_laws]
        self._laws = np.array(laws).reshape(-1, len(problem.species))
        self._unsigned = np.flatnonzero(~problem.signed)
        self._rows = [problem.species.index(bc.species) for bc in problem.bcs]

    def _sums(self, *rows: Array) -> Array:
        """Sum each row of nodal amounts over each piece."""
        pieces, piece = self._couplings.pieces, self._couplings.piece
        sums = [[row.sum()] if pieces == 1 else np.bincount(piece, row, pieces) for row in rows]
        return global_sum(self._problem.space.comm, np.reshape(sums, (len(rows), pieces)))

    def _totals(self, values: Array) -> Array:
        """Integrate each species over each piece."""
        space = self._problem.space
        if self._couplings.pieces == 1:
            return global_sum(space.comm, values @ space.mass)[:, None]
        return self._sums(*(values * space.mass))

    def clip(self, values: Array) -> Array:
        """Cut off what is below zero. Return the mass that this adds to each species."""
        added = np.zeros(len(values))
        for row in self._unsigned:
            if values[row].min(initial=0) < 0:
                added[row] = -self._problem.space.mass @ np.minimum(values[row], 0)
                np.maximum(values[row], 0, out=values[row])
        return global_sum(self._problem.space.comm, added)

    def conserve(self, old: Array, new: Array, inflows: Mapping[int, Array], slack: Mapping[int, Array]) -> Array:
        """Restore the conserved sums of ``new`` in place. Return the mass that crossed each boundary.

        With the laws' weights ``w``, a species is scaled by ``exp(w . lambda)``, and Newton's method finds ``lambda``
        for each piece. The ``inflows`` that depend on the solution share in its error, so they take part of the
        correction, in proportion to their ``slack``. A signed species moves by a share of its magnitude.
        """
        signed, laws, zero = self._problem.signed[:, None], self._laws, np.zeros(new.shape[1])
        numbers = range(len(self._rows))
        crossed, give = np.split(self._sums(*(d.get(i, zero) for d in (inflows, slack) for i in numbers)), 2)
        if not len(laws):
            return crossed.sum(axis=1)
        totals, through = self._totals(abs(new) if signed.any() else new), laws[:, self._rows]
        defect = laws @ self._totals(new - old) - through @ crossed
        rounding = 1e-16 * (abs(laws) @ totals + abs(through) @ abs(crossed))
        exponents, crossed_more = np.zeros_like(totals), np.zeros_like(crossed)
        for _ in range(40):
            growth = np.where(signed, exponents, np.expm1(exponents))
            left = defect + laws @ (totals * growth) - through @ crossed_more
            if (abs(left) <= rounding + 4e-16 * abs(defect)).all():
                break
            weights = np.where(signed, totals, totals * (1 + growth))
            hessian = np.einsum("ks,sp,ls->pkl", laws, weights, laws) + np.einsum(
                "kb,bp,lb->pkl", through, give, through
            )
            norm = 1 / np.sqrt(np.einsum("pkk->pk", hessian) + _SMALLEST)
            inverse = np.linalg.pinv(norm[:, :, None] * hessian * norm[:, None], 1e-14, hermitian=True)
            update = -(norm * np.einsum("pkl,pl->pk", inverse, norm * left.T)).T
            update /= np.maximum((abs(laws.T @ update) * (totals > 0)).max(axis=0), 1)
            exponents += (laws.T @ update) * (totals > 0)
            crossed_more -= give * (through.T @ update)
        else:
            if not (abs(left) <= 100 * rounding).all():
                raise StepError("The coupled step could not keep the conserved sums.")
        for row in np.flatnonzero(growth.any(axis=1)):
            new[row] += abs(new[row]) * (growth[row] if growth.shape[1] == 1 else growth[row][self._couplings.piece])
        return (crossed + crossed_more).sum(axis=1)

    def lower_energy(self, old: Array, new: Array, energies: Array, allowed: float) -> float:
        """If the energy rose by more than ``allowed`` for each unit of mass, move ``new`` toward equilibrium.

        Each value becomes ``c^(1 - share) exp(-share U)``, and the sums are restored. The energy falls all along
        that path, which ends at equilibrium. Return the share.
        """
        before, rounding, mass = self._energy(old, energies)
        ceiling, share, risen = before + 2e-15 * rounding + allowed * mass, 0.0, None
        while self._energy(new, energies)[0] > ceiling:
            if share == 1:
                raise StepError("The coupled step could not keep the free energy from rising.")
            if risen is None:
                risen = new.copy()
            share = min(max(4 * share, 1e-9), 1)
            new[:] = risen * np.exp(-share * (np.log(np.maximum(risen, _SMALLEST)) + energies[:, None]))
            self.conserve(old, new, {}, {})
        return share

    def _energy(self, values: Array, energies: Array) -> Array:
        """Return the free energy, the sum of its terms' magnitudes, and the mass."""
        mass, parts = self._problem.space.mass, np.zeros(3)
        for c, energy in zip(values, energies, strict=True):
            entropy, total = mass @ (c * np.log(np.maximum(c, _SMALLEST))), mass @ c
            parts += entropy + (energy - 1) * total, abs(entropy) + (abs(energy) + 1) * total, total
        return global_sum(self._problem.space.comm, parts)
