"""The lumped diffusion operator ``A = M^-1 (K + B)``, and Chebyshev series in it."""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from scipy.linalg import eigvalsh_tridiagonal

from ..parallel import Array, global_max, global_sum
from ..space import Space
from ..state import Statistics
from .clenshaw import Clenshaw
from .graph import Graph
from .pieces import Pieces

_LANCZOS_STEPS = 60


class Operator:
    """``A`` on the free nodes. Its rows are zero at the ``fixed`` nodes, where a value is prescribed.

    Parameters
    ----------
    stiffness
        ``K``.
    transfer
        The diagonal ``B``, from Robin conditions.
    changing
        Whether `update` will be called.

    Attributes
    ----------
    diagonal
        The diagonal of ``M^-1 K``. It is zero at nodes that are fixed or immobile.
    bound
        An upper bound of the eigenvalues of ``A``, which are real and non-negative.
    monotone
        Whether no edge has a negative weight, so that the exact step is positive.
    """

    def __init__(
        self,
        space: Space,
        stiffness: PETSc.Mat,
        statistics: Statistics,
        *,
        transfer: Array | None = None,
        fixed: NDArray[np.bool_] | None = None,
        changing: bool = False,
    ) -> None:
        self.space, self.statistics, self.fixed = space, statistics, fixed
        self.inverse_mass = 1 / space.mass if fixed is None else ~fixed / space.mass
        self.graph = Graph(space.comm, stiffness, changing=changing)
        self._clenshaw = Clenshaw(space.comm, self.graph)
        self.version = 0
        self._edges: int | None = None
        self.update(stiffness, transfer)
        if not changing and self.bound:
            self.bound = min(self.bound, self._largest_eigenvalue())

    def update(self, stiffness: PETSc.Mat, transfer: Array | None = None) -> None:
        """Take new values for ``K`` and ``B``."""
        self.stiffness, self.transfer = stiffness, transfer
        self.version += 1
        diagonal = stiffness.getDiagonal()
        self.diagonal = diagonal.array_r * self.inverse_mass
        diagonal.destroy()
        leak = None if transfer is None else transfer * self.inverse_mass
        negative, edges = self.graph.fill(stiffness, self.inverse_mass, self.diagonal, leak)
        gershgorin = (
            self.diagonal + self.graph.gather(np.ones(self.space.size)) + (0 if leak is None else leak)
        )
        self.bound, negative, rewired = global_max(
            self.space.comm, [gershgorin.max(initial=0), negative, edges != self._edges]
        )
        self.monotone, self._edges = not negative, edges
        if rewired:
            self.pieces = Pieces(self.space, self.graph, self.diagonal > 0)

    def apply(self, u: Array) -> Array:
        """Return ``A u``."""
        self.statistics.matrix_products += 1
        return self._clenshaw.run([np.array([0.0, 1.0])], [u], 0, -2)[0]

    @PETSc.Log.EventDecorator("RDSplitChebyshev")
    def series(self, coefficients: Sequence[Array], vectors: Sequence[Array]) -> list[Array]:
        """Return ``sum_k c_k T_k(1 - 2 A / bound) u`` for each pair ``c``, ``u``."""
        self.statistics.matrix_products += max(2, *map(len, coefficients)) - 1
        return self._clenshaw.run(coefficients, vectors, 2, 4 / self.bound if self.bound else 0)

    def _largest_eigenvalue(self) -> float:
        """Lanczos' estimate, plus a margin. The odds that 60 steps miss by 5% are below 1e-8."""
        mass, comm = self.space.mass / self.space.volume, self.space.comm
        q = np.random.default_rng(comm.rank).standard_normal(self.space.size) * np.sqrt(self.inverse_mass)
        q /= np.sqrt(global_sum(comm, mass @ q**2))
        previous, alphas, betas = 0 * q, [], [0.0]
        while len(alphas) < _LANCZOS_STEPS and (not alphas or betas[-1] > 1e-10):
            w = self.apply(q) / self.bound - betas[-1] * previous
            alphas.append(global_sum(comm, mass @ (w * q)))
            w -= alphas[-1] * q
            betas.append(np.sqrt(global_sum(comm, mass @ w**2)))
            previous, q = q, w / (betas[-1] or 1)
        return self.bound * eigvalsh_tridiagonal(alphas, betas[1:-1])[-1] / 0.95

    def without_negative_weights(self) -> "Operator":
        """Return the monotone operator nearest to this one. It does not converge, but its step is positive."""
        indptr, indices, data = self.stiffness.getValuesCSR()
        rows = np.repeat(np.arange(self.space.size), np.diff(indptr))
        on_diagonal = indices == rows + self.graph.first
        data[on_diagonal | (data > 0)] = 0
        data[on_diagonal] = -np.bincount(rows, data, minlength=self.space.size)
        matrix = PETSc.Mat().createAIJ(
            self.stiffness.sizes, csr=(indptr, indices, data), comm=self.space.comm
        )
        return Operator(self.space, matrix, self.statistics, changing=True)


def multiply(matrix: PETSc.Mat, values: Array) -> Array:
    """Multiply nodal values by a PETSc matrix."""
    x, y = matrix.createVecs()
    x.array_w[:] = values
    matrix.mult(x, y)
    result = y.array_r.copy()
    x.destroy()
    y.destroy()
    return result
