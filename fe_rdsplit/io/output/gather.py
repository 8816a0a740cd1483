"""Bring fields to rank 0 and back, in an order that does not depend on the number of ranks."""

import hashlib

import numpy as np
from numpy.typing import NDArray

from ...support import internals
from ...support.parallel import Array
from ...discrete.space import Space
from .snapshot import Snapshot

# From Firedrake's order of corners to VTK's.
_CORNERS = {"quadrilateral": [0, 2, 3, 1], "hexahedron": [0, 4, 6, 2, 1, 5, 7, 3]}


class Gatherer:
    """Numbers the nodes as the mesh did before it was distributed. All methods are collective.

    Attributes
    ----------
    checksum
        Of the cells and their coordinates.
    """

    def __init__(self, space: Space) -> None:
        self._comm, mesh = space.comm, space.mesh
        if mesh.coordinates.ufl_element().embedded_subdegree > 1:
            raise ValueError("Output needs a mesh with straight cells. Use Firedrake's VTKFile for this one.")
        self._kind = mesh.ufl_cell().cellname
        order = _CORNERS.get(self._kind, slice(None))
        numbers = internals.original_numbers(space.V)
        coordinates = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
        corners = coordinates[internals.cell_nodes(mesh.coordinates.function_space())[:, order]]
        parts = self._comm.gather(
            (numbers[: space.size], numbers[internals.cell_nodes(space.V)[:, order]], corners)
        )
        checksum = None
        if parts:
            owned, cell_numbers, corners = zip(*parts, strict=True)
            known = np.sort(np.concatenate(owned))
            self._size, self._owned = len(known), [np.searchsorted(known, own) for own in owned]
            checksum = self._join(np.searchsorted(known, np.concatenate(cell_numbers)), np.concatenate(corners))
        self.checksum: str = self._comm.bcast(checksum)

    def _join(self, cells: NDArray, corners: Array) -> str:
        """Make the points to draw. A node on a periodic seam has one for each of its positions."""
        nodes, places = cells.ravel(), corners.reshape(cells.size, -1)
        order = np.lexsort((*places.T, nodes))
        new = np.append(True, (np.diff(nodes[order]) != 0) | np.diff(places[order], axis=0).any(axis=1))
        point = np.empty(cells.size, dtype=np.int64)
        point[order] = np.cumsum(new) - 1
        self._node_of_point, self._points = nodes[order[new]], places[order[new]] + 0.0
        self._cells = point.reshape(cells.shape)
        plain = np.sort(self._cells, axis=1)
        return hashlib.sha256(self._points.tobytes() + plain[np.lexsort(plain.T)].tobytes()).hexdigest()

    def gather(self, values: Array) -> Array | None:
        """Return the rows of ``values`` over all nodes on rank 0, and None elsewhere."""
        if not (parts := self._comm.gather(values)):
            return None
        whole = np.empty((len(values), self._size))
        for own, part in zip(self._owned, parts, strict=True):
            whole[:, own] = part
        return whole

    def scatter(self, whole: Array | None) -> Array:
        """Undo `gather`."""
        parts = None if whole is None else [np.ascontiguousarray(whole[:, own]) for own in self._owned]
        return self._comm.scatter(parts)

    def snapshot(self, t: float, species: tuple[str, ...], whole: Array) -> Snapshot:
        """Put gathered values on the mesh. For rank 0 alone."""
        fields = {name: row[self._node_of_point] for name, row in zip(species, whole, strict=True)}
        return Snapshot(t, self._kind, self._points, self._cells, fields)
