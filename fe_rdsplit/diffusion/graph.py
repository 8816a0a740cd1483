"""The rows of a stiffness matrix in the layout of ``graph.c``, with their halo exchange."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from ..native import DOUBLE, INTEGER, POINTER, Library
from ..parallel import Array

WIDTHS = (1, 2, 4, 8)  # how many vectors one product can take
_SLICE = 4
_WINDOW = 256  # rows are sorted by length within windows: little padding, and neighbours stay near in memory


@cache
def _unit(width: int) -> MPI.Datatype:
    return MPI.DOUBLE if width == 1 else MPI.DOUBLE.Create_contiguous(width).Commit()


class Graph:
    """Weights ``w_ij = -K_ij / m_i`` on the edges from this rank's nodes.

    A block is an array with one row for each node, then each ghost, then one spare, and a column for each
    vector. With ``changing``, room is kept for entries of ``K`` that are zero now.
    """

    def __init__(self, comm: MPI.Comm, matrix: PETSc.Mat, *, changing: bool) -> None:
        library = Library(comm, f"#define SLICE {_SLICE}", ["diffusion/graph.c"], ["-fno-tree-vectorize"])
        arguments = (POINTER, INTEGER, INTEGER, DOUBLE, DOUBLE, *[POINTER] * 4)
        self._recur = {width: library.function(f"recur{width}", *arguments) for width in WIDTHS}
        self._gather = library.function("gather", *[POINTER] * 3)
        self._pack = library.function("pack", *[POINTER] * 7)
        self._label_pieces = library.function("label_pieces", POINTER, POINTER)

        self.first, last = matrix.getOwnershipRange()
        self.nodes = last - self.first
        indptr, indices, data = matrix.getValuesCSR()
        self._remote = np.flatnonzero((indices < self.first) | (indices >= last))
        ghosts, position = np.unique(indices[self._remote], return_inverse=True)
        self._ghost_of_remote, self.ghosts = self.nodes + position, len(ghosts)
        self._halo = _halo(comm, matrix.getOwnershipRanges(), ghosts) if comm.size > 1 else None

        def count_by_row(entries: NDArray) -> NDArray:
            return np.diff(np.searchsorted(entries, indptr))

        lengths = np.diff(indptr) - 1
        if not changing:
            lengths = np.maximum(lengths - count_by_row(np.flatnonzero(data == 0)), 0)
        del indices, data
        self._lay_out(lengths, count_by_row(self._remote) > 0)
        self._blocks: dict[int, list[Array]] = {}

    def _lay_out(self, lengths: NDArray, needs_ghosts: NDArray) -> None:
        """Order the rows, those without ghosts first, and allocate the slices."""
        order = np.lexsort((lengths, np.arange(self.nodes) // _WINDOW, needs_ghosts))
        padding = -self.nodes % _SLICE
        self._row = np.append(order, [self.nodes + self.ghosts] * padding).astype(np.int32)
        longest = np.append(lengths[order], [0] * padding).reshape(-1, _SLICE).max(axis=1)
        self._start = np.append(0, _SLICE * np.cumsum(longest)).astype(np.int64)
        self._slices, self._inner_slices = len(longest), int((~needs_ghosts).sum()) // _SLICE
        self._column, self._weight = np.empty(self._start[-1], np.int32), np.empty(self._start[-1])
        arrays = (self._start, self._row, self._column, self._weight)
        fields = [self.nodes, self.ghosts, self._slices, *(a.ctypes.data for a in arrays), 0]
        self._struct = np.array(fields, dtype=np.int64)  # the struct Graph
        self._address = self._struct.ctypes.data

    @property
    def nbytes(self) -> int:
        """The size of the arrays that a product reads, vectors aside."""
        return sum(a.nbytes for a in (self._start, self._row, self._column, self._weight))

    def fill(
        self, matrix: PETSc.Mat, inverse_mass: Array, diagonal: Array, leak: Array | None
    ) -> tuple[int, int]:
        """Take the weights from ``matrix``. Return the count of negative ones, and a checksum of the edges."""
        indptr, indices, data = matrix.getValuesCSR()
        indices -= self.first
        indices[self._remote] = self._ghost_of_remote
        found = np.zeros(2, dtype=np.uint64)
        arrays = (indptr.astype(np.int64), indices.astype(np.int32, copy=False), data, inverse_mass, diagonal)
        self._pack(self._address, *(a.ctypes.data for a in arrays), found.ctypes.data)
        self._leak = None if leak is None else np.append(leak, np.zeros(self.ghosts + 1))
        self._struct[-1] = 0 if self._leak is None else self._leak.ctypes.data
        return int(found[0]), int(found[1])

    def blocks(self, width: int) -> list[Array]:
        """Return three blocks to work in, the same at each call."""
        if width not in self._blocks:
            self._blocks[width] = [aligned_zeros(self.nodes + self.ghosts + 1, width) for _ in range(3)]
        return self._blocks[width]

    def recur(
        self, alpha: float, beta: float, coefficients: Sequence[int], u: Array, b: Array, out: Array
    ) -> None:
        """For each address ``c`` of coefficients, do ``out = c u + alpha b - beta A b - out`` and swap the two.

        The halo of ``b`` travels while the rows that do not need it are computed.
        """
        kernel, unit, halo = self._recur[u.shape[1]], _unit(u.shape[1]), self._halo
        graph, inner, slices, source = self._address, self._inner_slices, self._slices, u.ctypes.data
        this, that = ((block.ctypes.data, block[: self.nodes], block[self.nodes :]) for block in (b, out))
        for c in coefficients:
            if halo is None:
                kernel(graph, 0, slices, alpha, beta, c, source, this[0], that[0])
            else:
                halo.bcastBegin(unit, this[1], this[2], MPI.REPLACE)
                kernel(graph, 0, inner, alpha, beta, c, source, this[0], that[0])
                halo.bcastEnd(unit, this[1], this[2], MPI.REPLACE)
                kernel(graph, inner, slices, alpha, beta, c, source, this[0], that[0])
            this, that = that, this

    def with_ghosts(self, values: NDArray) -> Array:
        """Return nodal values followed by those of the ghosts, in a work block."""
        block = self.blocks(1)[1][:, 0]
        block[: self.nodes] = values
        if self._halo is not None:
            self._halo.bcastBegin(MPI.DOUBLE, block[: self.nodes], block[self.nodes :], MPI.REPLACE)
            self._halo.bcastEnd(MPI.DOUBLE, block[: self.nodes], block[self.nodes :], MPI.REPLACE)
        return block

    def gather(self, values: Array) -> Array:
        """Return ``sum_j |w_ij| values_j``."""
        result = np.zeros(self.nodes + self.ghosts + 1)
        self._gather(self._address, self.with_ghosts(values).ctypes.data, result.ctypes.data)
        return result[: self.nodes]

    def local_pieces(self) -> NDArray[np.int32]:
        """Label each node and ghost with the lowest index that it is connected to on this rank."""
        labels = np.empty(self.nodes + self.ghosts + 1, dtype=np.int32)
        self._label_pieces(self._address, labels.ctypes.data)
        return labels[:-1]


def aligned_zeros(rows: int, width: int) -> Array:
    """Return an array that starts on a cache line, as vector loads need."""
    raw = np.zeros(rows * width + 8)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + rows * width].reshape(rows, width)


def _halo(comm: MPI.Comm, ranges: NDArray, ghosts: NDArray) -> PETSc.SF:
    owners = np.searchsorted(ranges, ghosts, side="right") - 1
    remote = np.column_stack([owners, ghosts - ranges[owners]]).astype(PETSc.IntType)
    halo = PETSc.SF().create(comm)
    halo.setGraph(ranges[comm.rank + 1] - ranges[comm.rank], None, remote.ravel())
    return halo
