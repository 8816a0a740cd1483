"""Backward Euler steps, ``(I + tau A)^-1 v``, by SNES."""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ...support.parallel import TINY, Array, global_max
from ..newton import Newton, Settings, strong_preconditioner
from . import chebyshev
from .operator import Operator

_UNIFORM = 2.0**-53  # A vector that varies by less than this share of its size is constant, to one rounding.
_VERY_LONG = 1e7  # tau times A, where rounding in the matrix begins to show in the mean of the solution
_ROUNDED = 1e13  # tau times A, where rounding in the matrix begins to hide M
_HOPELESS = 1e18  # tau times A, where no iteration finds M again
_LONGEST_PRECONDITIONER = 1000  # products; a factorisation costs about as much as two of these
_ISOLATED = 1e-100  # tau times the diagonal of a node without edges. It leaves room to divide by its mass twice.
_DEFINITE = 2e-15  # Raising the diagonal by this share keeps the matrix definite where rounding hides M.


class Resolvent:
    """Solve ``M (x + tau A x - v) = 0`` to a relative ``tolerance``.

    The residual comes from the operator, which takes differences first. SNES therefore refines away the
    rounding that a sliver cell or a very long step leaves in the matrix. A matrix that serves only ``once``
    is not worth a factorisation, as long as a polynomial of moderate degree can precondition it.
    """

    def __init__(self, operator: Operator, settings: Settings, tolerance: float, *, once: bool) -> None:
        self._operator, self._settings, self._tolerance, self._once = operator, settings, tolerance, once
        self._weights = operator.space.mass / operator.space.volume
        self._reduction = (tolerance / 2) ** 0.5  # two iterations then reach the tolerance, with room to spare
        self._matrix = operator.stiffness.petsc.duplicate()
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._solvers: dict[tuple[bool, bool], Newton] = {}
        self._version, self._tau = 0, 0.0

    def solve(self, tau: float, v: Array) -> Array:
        """Return ``x`` for a ``v`` that is zero at the fixed nodes."""
        if (self._operator.version, tau) != (self._version, self._tau):
            self._prepare(tau)
        varying = self._centred(self._centred(v))
        size, whole = global_max(self._operator.space.comm, [abs(u).max(initial=0) for u in (varying, v)])
        if size < TINY + _UNIFORM * whole:
            return v.copy()
        self._v = varying / size
        return v - varying + size * self._centred(self._solver.solve(0))

    @property
    def noisy(self) -> bool:
        """Whether the last solve has left an error of the tolerance's size everywhere."""
        return self._spread or not self._solver.factorised

    def _centred(self, values: Array) -> Array:
        """Remove the mean of each closed component in which the step is so long that rounding would drown it.

        That spreads the mean's rounding to every node, so a component that the step does not mix is spared.
        """
        if not self._drowned.any():
            return values
        components = self._operator.components
        return values - components.spread(self._drowned * components.totals(values) / components.volumes, 0)

    def _prepare(self, tau: float) -> None:
        operator = self._operator
        self._version, self._tau = operator.version, tau
        self._drowned, self._spread = np.zeros(1, dtype=bool), False
        if tau * operator.bound > _VERY_LONG:
            components = operator.components
            closed = components.totals(operator.apply(np.sign(operator.inverse_mass))) == 0
            stiffness, mass = tau * components.totals(operator.diagonal) / components.volumes, operator.space.mass
            # No path resists more than all nodes in series, so this bounds the time that mixing takes.
            slowness = (
                components.totals(1 / np.maximum(tau * operator.diagonal, _ISOLATED) / mass / mass) * components.volumes
            )
            self._drowned = closed & (stiffness > np.where(slowness < 1, _VERY_LONG, _HOPELESS))
            self._spread = bool((self._drowned & (slowness >= 1)).any())
        self._fill_matrix()
        self._choose_solver()

    def _fill_matrix(self) -> None:
        """Set the Jacobian, ``M + tau (K + B)`` over the volume."""
        operator, matrix, space, tau = self._operator, self._matrix, self._operator.space, self._tau
        operator.stiffness.petsc.copy(matrix, PETSc.Mat.Structure.SAME)
        matrix.scale(tau / space.volume)
        diagonal = matrix.getDiagonal()
        diagonal.array[:] = (1 + _DEFINITE) * diagonal.array + self._weights
        if operator.transfer is not None:
            diagonal.array[:] += tau / space.volume * operator.transfer
        if operator.fixed is not None:
            diagonal.array[operator.fixed] = self._weights[operator.fixed]
            matrix.zeroRowsColumns((operator.stiffness.first + np.flatnonzero(operator.fixed)).astype(PETSc.IntType))
        matrix.setDiagonal(diagonal)
        diagonal.destroy()

    def _choose_solver(self) -> None:
        z = self._tau * self._operator.bound
        polynomial = self._once and chebyshev.inverse_degree(z, self._reduction) < _LONGEST_PRECONDITIONER
        if polynomial:
            self._coefficients = chebyshev.inverse(z, self._reduction)
        matrix_free = bool(z > _ROUNDED and not self._drowned.all())
        if (kind := (polynomial, matrix_free)) not in self._solvers:
            options: dict[str, Any] = {"snes_rtol": self._tolerance, "snes_stol": self._tolerance, "ksp_type": "cg"}
            if polynomial:
                options |= {"pc_type": "python", "ksp_rtol": 3 * self._reduction, "ksp_norm_type": "unpreconditioned"}
            else:
                options |= strong_preconditioner(self._operator.space, "cholesky")
            self._solvers[kind] = Newton(
                self._settings, self._matrix, self._residual, options, shell=self, matrix_free=matrix_free
            )
        self._solver = self._solvers[kind]

    def _residual(self, x: Array) -> Array:
        return self._weights * self._centred(x + self._tau * self._operator.apply(x) - self._v)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        """Multiply by the Jacobian, where rounding has hidden ``M`` in the matrix."""
        result.array_w[:] = self._weights * (x.array_r + self._tau * self._operator.apply(x.array_r))

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """Precondition with a polynomial in ``A``. It needs no set-up, and is the same on any partition."""
        result.array_w[:] = self._operator.series([self._coefficients], [residual.array_r / self._weights])[0]
