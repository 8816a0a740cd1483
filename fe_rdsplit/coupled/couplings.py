"""What ties the nodes together: each species' diffusion matrix as a stencil, and the connected pieces."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..errors import StepError
from ..problem import Problem
from ..support.native import Library
from ..support.parallel import Array, global_max
from ..terms.transport import Transport
from .layout import Layout
from .stencil import Edges, Stencil

_SOURCES = ["coupled/stencil.c", "coupled/level.c", "coupled/aggregation.c"]


class _Matrix(NamedTuple):
    """The ``edges`` of a matrix, with global columns, and which of its entries they are."""

    edges: Edges
    entries: NDArray[np.bool_]


class Couplings:
    """The stencils of a problem. Species share one if they have a uniform ``D`` and no ``fixed`` nodes.

    They start from the problem's initial values, so that a resumed run builds the same hierarchy on them.

    Attributes
    ----------
    pieces, piece
        The number of connected pieces, and that of each own node. Nodes at which nothing moves count as one.
    """

    def __init__(self, problem: Problem, fixed: Mapping[int, NDArray[np.bool_]]) -> None:
        self._problem, space, count = problem, problem.space, len(problem.species)
        self._transports = [Transport(problem, row) for row in range(count)]
        kinds = [-2 if t.immobile else -1 if t.uniform else row for row, t in enumerate(self._transports)]
        self._matrices = {kind: self._read(kinds.index(kind)) for kind in dict.fromkeys(kinds)}
        first = sum(space.comm.allgather(space.size)[: space.comm.rank])
        far = [matrix.edges.columns for matrix in self._matrices.values()]
        ghosts = np.unique(np.concatenate([c[(c < first) | (c >= first + space.size)] for c in far]))
        kernels = Library(space.comm, "", _SOURCES, ["-Wno-psabi"])
        self.layout = layout = Layout(space.comm, np.ones((1, count), bool), np.zeros(space.size, int), ghosts, kernels)

        shared: dict[tuple[int, int], Stencil] = {}
        keys = [(kind, row if row in fixed else -1) for row, kind in enumerate(kinds)]
        for row, key in enumerate(keys):
            if key not in shared:
                rows, columns, weights = self._matrices[key[0]].edges
                free = layout.with_ghosts(~fixed.get(row, np.zeros(space.size, bool))) > 0
                shared[key] = Stencil(layout, row, Edges(rows, layout.local(columns), weights), free, space.mass)
        self.stencils = [shared[key] for key in keys]
        self._open = {
            stencil: (stencil.edges.weights != 0) | self._transports[stencil.row].nonlinear
            for stencil in shared.values()
        }
        self._links: list[NDArray] = []
        self._connect()

    def _read(self, row: int) -> _Matrix:
        problem, transport = self._problem, self._transports[row]
        if transport.immobile:
            return _Matrix(Edges(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0)), np.empty(0, bool))
        matrix: PETSc.Mat = Transport(problem, row).matrix(problem.start, problem.initial.__getitem__)
        indptr, columns, data = matrix.getValuesCSR()
        rows = np.repeat(np.arange(problem.space.size, dtype=np.int32), np.diff(indptr))
        entries = (columns != rows + matrix.getOwnershipRange()[0]) & ((data != 0) | (not transport.uniform))
        return _Matrix(Edges(rows[entries], columns[entries], -data[entries]), entries)

    def finish(self) -> None:
        """Fill the stencils on all levels, and let go of what those that cannot change no longer need."""
        for stencil in list(self._open):
            stencil.fill(stencil.edges.weights)
            if self._transports[stencil.row].uniform:
                stencil.freeze()
                del self._open[stencil]
        self._entries = {row: matrix.entries for row, matrix in self._matrices.items() if row >= 0}
        del self._matrices

    def update(self, t: float, c: Array, factors: Array) -> bool:
        """Set the stencils and their ``factors`` for a time and a state. Return whether a stencil has changed."""
        factors[:] = [transport.factor(t) for transport in self._transports]

        def values(row: int) -> Array:
            result = self.layout.unpack(c, row)
            return result if self._problem.signed[row] else np.maximum(result, 0)

        changed = False
        for row, entries in self._entries.items():
            transport, stencil = self._transports[row], self.stencils[row]
            try:
                matrix = transport.matrix(t, values)
            except ValueError as error:
                if not transport.nonlinear:
                    raise
                raise StepError(
                    f"The diffusion of {self._problem.species[row]} failed at t = {t:.6g}: {error}"
                ) from None
            if matrix is not None:
                changed, weights = True, -matrix.getValuesCSR()[2][entries]
                stencil.fill(weights)
                if not transport.nonlinear and global_max(self.layout.comm, weights[~self._open[stencil]].any()):
                    self._open[stencil] |= weights != 0
                    self._connect()
        return changed

    def _connect(self) -> None:
        """Find the pieces that the open edges, and all that have ever been open, make of the mesh."""
        layout, comm = self.layout, self.layout.comm
        n, local = layout.nodes, layout.nodes + len(layout.ghosts)
        for stencil, open_edges in self._open.items():
            ends = stencil.edges.rows[open_edges], stencil.edges.columns[open_edges]
            self._links = [_join(local, *np.hstack([ends, *self._links]))]
        nodes, roots = self._links[0]
        alone = np.bincount(roots, minlength=local)[roots] == 1
        names = np.where(alone, -1, roots.astype(np.int64) * comm.size + comm.rank)
        links = np.array([names, layout.with_ghosts(names[:n])])[:, (nodes >= n) & ~alone]
        own = np.unique(names[:n])
        links = np.hstack(comm.allgather(np.hstack([np.unique(links, axis=1), [own, own]])))
        known, joins = np.unique(links, return_inverse=True)
        distinct, piece = np.unique(_join(len(known), *joins.reshape(2, -1))[1], return_inverse=True)
        self.pieces, self.piece = len(distinct), piece[np.searchsorted(known, names[:n])].astype(np.int32)


def _join(count: int, first: NDArray, second: NDArray) -> NDArray[np.int32]:
    """Return edges from each node to the lowest one that the given edges connect it to."""
    graph = coo_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
    labels = connected_components(graph, directed=False)[1]
    return np.array([np.arange(count), np.unique(labels, return_index=True)[1][labels]], np.int32)
