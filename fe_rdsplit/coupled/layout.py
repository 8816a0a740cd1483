"""Where each species' value at each node lies in the one vector of a coupled solve."""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from ..support.native import Library, aligned_zeros
from ..support.parallel import Array

SLICE = 8  # as in stencil.c


class Layout:
    """One species follows another. Each has its zones, padded to whole slices, and then its ghosts.

    Parameters
    ----------
    members
        Which species (columns) live in each zone (rows). A zone is a set of nodes that have the same species.
    zone
        The zone of each node that this rank owns.
    ghosts
        The global numbers of other ranks' neighbouring nodes, in order. Local numbers count them after the own.

    Attributes
    ----------
    slot
        For each species, the position of each local node in its part of the vector, or -1.
    start, length
        Where each species' part starts, and its length without the ghosts.
    segment
        Where each zone (rows) starts within each species (columns).
    rank_in_zone, counts, padded
        The position of each own node in its zone; the size of each zone, and that with its padding.
    """

    def __init__(
        self, comm: MPI.Comm, members: NDArray[np.bool_], zone: NDArray, ghosts: NDArray, kernels: Library
    ) -> None:
        self.kernels = kernels
        self.comm, self.members, self.nodes, self.ghosts = comm, members, len(zone), ghosts
        self._ranges = np.cumsum([0, *comm.allgather(self.nodes)])
        self.first = int(self._ranges[comm.rank])
        self._owners = np.searchsorted(self._ranges, ghosts, side="right") - 1
        self._by_node = self._forest(self.nodes, None, self._owners, ghosts - self._ranges[self._owners])
        self.zone = self.with_ghosts(zone).astype(np.int16)
        self.counts = np.bincount(zone, minlength=len(members))
        self.padded = -(-self.counts // SLICE) * SLICE
        self.rank_in_zone = np.empty(self.nodes, np.int32)
        self.rank_in_zone[np.argsort(zone, kind="stable")] = np.arange(self.nodes) - np.repeat(
            np.cumsum(self.counts) - self.counts, self.counts
        )

        lengths = members * self.padded[:, None]
        within, self.length = np.cumsum(lengths, axis=0) - lengths, lengths.sum(axis=0)
        shared: dict[bytes, NDArray] = {}
        for here, starts, length in zip(members.T, within.T, self.length, strict=True):
            if here.tobytes() not in shared:
                beyond = length - 1 + np.cumsum(here[self.zone[self.nodes :]])
                slot = np.append(starts[zone] + self.rank_in_zone, beyond)
                shared[here.tobytes()] = np.where(here[self.zone], slot, -1).astype(np.int32)
        self.slot = [shared[here.tobytes()] for here in members.T]
        spans = self.length + SLICE * np.array([1 + (slot[self.nodes :] >= 0).sum() // SLICE for slot in self.slot])
        self.start, self.size = (
            np.cumsum(spans) - spans,
            int(spans.sum()) + 2 * SLICE,
        )  # a window may reach past the end
        self.segment = self.start + within
        self._where = [self._indices(slot) for slot in self.slot]
        self._halo = self._connect()

    def _indices(self, slot: NDArray) -> tuple[Any, Any]:
        """Return a species' nodes and their slots, as slices if they can be."""
        nodes = np.flatnonzero(slot[: self.nodes] >= 0)
        return (slice(self.nodes),) * 2 if len(self.members) == 1 and len(nodes) else (nodes, slot[nodes])

    def _forest(self, roots: int, leaves: NDArray | None, owners: NDArray, index: NDArray) -> PETSc.SF | None:
        if self.comm.size == 1:
            return None
        forest = PETSc.SF().create(self.comm)
        local = None if leaves is None else leaves.astype(PETSc.IntType)
        forest.setGraph(roots, local, np.column_stack([owners, index]).astype(PETSc.IntType).ravel())
        return forest

    def _connect(self) -> PETSc.SF | None:
        parts = []
        for start, slot in zip(self.start, self.slot, strict=True) if self.comm.size > 1 else ():
            here, there = slot[self.nodes :], self.with_ghosts(start + slot[: self.nodes])[self.nodes :]
            parts.append(np.array([start + here, self._owners, there])[:, here >= 0])
        return self._forest(self.size, *np.hstack(parts)) if parts else None

    def with_ghosts(self, numbers: NDArray) -> NDArray[np.int64]:
        """Return whole numbers at the own nodes, followed by those that the ghosts have on their own ranks."""
        own, ghosts = np.ascontiguousarray(numbers, np.int64), np.empty(len(self.ghosts), np.int64)
        if self._by_node is not None:
            self._by_node.bcastBegin(MPI.INT64_T, own, ghosts, MPI.REPLACE)
            self._by_node.bcastEnd(MPI.INT64_T, own, ghosts, MPI.REPLACE)
        return np.append(own, ghosts)

    def local(self, numbers: NDArray) -> NDArray[np.int32]:
        """Turn global node numbers into local ones."""
        result = (numbers - self.first).astype(np.int32)
        remote = (result < 0) | (result >= self.nodes)
        result[remote] = self.nodes + np.searchsorted(self.ghosts, numbers[remote])
        return result

    def exchange(self, vector: Array) -> None:
        """Fill the ghosts of a vector."""
        if self._halo is not None:
            self._halo.bcastBegin(MPI.DOUBLE, vector, vector, MPI.REPLACE)
            self._halo.bcastEnd(MPI.DOUBLE, vector, vector, MPI.REPLACE)

    def zeros(self) -> Array:
        """Return a new vector."""
        return aligned_zeros(1, self.size)[0]

    def part(self, vector: Array, row: int) -> Array:
        """Return a view of one species, without its ghosts."""
        return vector[self.start[row] : self.start[row] + self.length[row]]

    def pack(self, values: Any) -> Array:
        """Return the vector for nodal values, one row for each species. Padding and ghosts are zero."""
        vector = self.zeros()
        for row, (nodes, slots) in enumerate(self._where):
            self.part(vector, row)[slots] = values[row][nodes]
        return vector

    def unpack(self, vector: Array, row: int, out: Array | None = None) -> Array:
        """Return the nodal values of one species. Where it does not live, they are zero or stay those of ``out``."""
        out, (nodes, slots) = np.zeros(self.nodes) if out is None else out, self._where[row]
        out[nodes] = self.part(vector, row)[slots]
        return out
