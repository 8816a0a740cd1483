"""A matrix on the nodes as NumPy arrays, which our kernels read without a copy."""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from ..support.parallel import Array, global_ranges


class Sparse:
    """This rank's rows in compressed form, with global columns. Every row has its diagonal entry.

    Attributes
    ----------
    first
        The first row of this rank.
    stale
        Whether `petsc` lags behind ``data``. Whoever changes that sets this.
    """

    def __init__(self, comm: MPI.Comm, indptr: NDArray, indices: NDArray, data: Array) -> None:
        self.comm, self.indptr, self.indices, self.data = comm, indptr, indices, data
        self.first = int(global_ranges(comm, len(indptr) - 1)[comm.rank])
        self.on_diagonal = np.flatnonzero(indices == self.rows() + self.first)
        self.stale, self._petsc = True, None

    def rows(self) -> NDArray[np.int32]:
        """Return the own row of each entry."""
        return np.repeat(np.arange(len(self.indptr) - 1, dtype=np.int32), np.diff(self.indptr))

    def diagonal(self) -> Array:
        """Return a copy of it."""
        return self.data.take(self.on_diagonal)

    @property
    def petsc(self) -> PETSc.Mat:
        """The same as a PETSc matrix, which is made on first use. It is collective."""
        csr = self.indptr, self.indices, self.data
        if self._petsc is None:
            self._petsc = PETSc.Mat().createAIJ([(len(self.indptr) - 1, None)] * 2, csr=csr, comm=self.comm)
        elif self.stale:
            self._petsc.setValuesCSR(*csr)
            self._petsc.assemble()
        self.stale = False
        return self._petsc

    def __matmul__(self, values: Array) -> Array:
        x, y = self.petsc.createVecs()
        x.array_w[:] = values
        self.petsc.mult(x, y)
        result = y.array_r.copy()
        x.destroy()
        y.destroy()
        return result
