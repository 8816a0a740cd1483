"""The values of other ranks' nodes that are neighbours of this rank's."""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from ..support.parallel import global_ranges


class Halo:
    """Local numbers count the own ``nodes`` first, and then the ghosts, which are the others among ``needed``.

    Global numbers run through the ranks in turn, as those of a PETSc matrix do.
    """

    def __init__(self, comm: MPI.Comm, nodes: int, needed: NDArray) -> None:
        ranges = global_ranges(comm, nodes)
        self.comm, self.nodes, self.first = comm, nodes, int(ranges[comm.rank])
        self.ghosts = np.unique(needed[(needed < self.first) | (needed >= self.first + nodes)])
        self.owners = np.searchsorted(ranges, self.ghosts, side="right") - 1
        self._forest = forest(comm, nodes, None, self.owners, self.ghosts - ranges[self.owners])

    def with_ghosts(self, values: NDArray) -> NDArray:
        """Return values at the own nodes, followed by those that the ghosts have on their own ranks."""
        return append_ghosts(self._forest, values, len(self.ghosts))

    def local(self, numbers: NDArray) -> NDArray[np.int32]:
        """Turn global numbers into local ones."""
        result = (numbers - self.first).astype(np.int32)
        remote = (result < 0) | (result >= self.nodes)
        result[remote] = self.nodes + np.searchsorted(self.ghosts, numbers[remote])
        return result


def append_ghosts(star_forest: PETSc.SF | None, values: NDArray, count: int) -> NDArray:
    """Return the values at the roots of a `forest`, followed by those that it copies to its ``count`` leaves."""
    if star_forest is None:
        return values
    result = np.concatenate([values, np.empty(count)])
    message = MPI.DOUBLE, result[: len(values)], result[len(values) :], MPI.REPLACE
    star_forest.bcastBegin(*message)
    star_forest.bcastEnd(*message)
    return result.astype(values.dtype, copy=False)


def forest(comm: MPI.Comm, roots: int, leaves: NDArray | None, owners: NDArray, index: NDArray) -> PETSc.SF | None:
    """Return a star forest that copies to each leaf from the ``index`` on one of the ``owners``. None in serial."""
    if comm.size == 1:
        return None
    result = PETSc.SF().create(comm)
    local = None if leaves is None else leaves.astype(PETSc.IntType)
    result.setGraph(roots, local, np.column_stack([owners, index]).astype(PETSc.IntType).ravel())
    return result
