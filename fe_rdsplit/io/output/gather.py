"""Bring fields to rank 0 and back, in an order that does not depend on the number of ranks."""

import hashlib

import numpy as np
from numpy.typing import NDArray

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
        self._kind, cells = mesh.ufl_cell().cellname, mesh.cell_set.size
        order = _CORNERS.get(self._kind, slice(None))
        numbers = _original_numbers(space)
        coordinates = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
        corners = coordinates[mesh.coordinates.cell_node_map().values[:cells, order]]
        parts = self._comm.gather(
            (numbers[: space.size], numbers[space.V.cell_node_map().values[:cells, order]], corners)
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


def _original_numbers(space: Space) -> NDArray[np.int64]:
    """Return a number for each local node, ghosts included, from the vertex that it sits on."""
    mesh, nodes = space.mesh, space.V.cell_node_map().values_with_halo
    vertices = np.zeros(space.V.dof_dset.total_size, dtype=np.int64)
    vertices[nodes] = mesh.cell_closure[:, : nodes.shape[1]]
    if mesh.comm.size == 1:
        return vertices
    if mesh.topology.sfBC_orig is None:  # it was made in pieces, so there is no original order
        return space.V.dof_dset.lgmap.indices.astype(np.int64)
    _, leaves, roots = mesh.topology.sfBC.getGraph()
    original = np.zeros(mesh.topology_dm.getChart()[1], dtype=np.int64)
    original[leaves] = (roots[:, 0].astype(np.int64) << 40) + roots[:, 1]
    return original[vertices]
