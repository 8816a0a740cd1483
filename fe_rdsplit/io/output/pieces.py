"""The cells or facets of a place as they are drawn: this rank's own, and all of them in blocks over the ranks."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...discrete.members import members
from ...discrete.place import Place
from ...discrete.space import Space
from ...support import internals
from ...support.parallel import Array
from ...support.sorting import Blocks, Sorted
from .snapshot import Snapshot
from .vtu import ROWS

# From Firedrake's order of corners to VTK's.
_CORNERS = {"quadrilateral": [0, 2, 3, 1], "hexahedron": [0, 4, 6, 2, 1, 5, 7, 3]}
_FACETS = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}

Fields = dict[str, tuple[Array, Place]]


class Points:
    """The points of this rank's cells, ghosts included. A node on a periodic seam has one for each of its positions.

    Attributes
    ----------
    coordinates, nodes
        Of each point. The nodes are in this rank's numbers.
    cells
        The points of each own cell.
    """

    def __init__(self, space: Space) -> None:
        self.space, mesh = space, space.mesh
        if mesh.coordinates.ufl_element().embedded_subdegree > 1:
            raise ValueError("Output needs a mesh with straight cells. Use Firedrake's VTKFile for this one.")
        self.coordinates = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension) + 0.0
        self.cells = internals.cell_nodes(vectors := mesh.coordinates.function_space())
        self.nodes = np.zeros(len(self.coordinates), self.cells.dtype)
        self.nodes[internals.cell_nodes(vectors, halo=True)] = internals.cell_nodes(space.V, halo=True)
        self._scratch = space.function(np.zeros(space.size))

    def values(self, nodal: Array) -> Array:
        """Return the value at each point, given those at the own nodes. It is collective."""
        if self.space.comm.size == 1:
            return nodal[self.nodes]
        self._scratch.dat.data_wo[:] = nodal
        return self._scratch.dat.data_ro_with_halos[self.nodes]

    def of(self, place: Place) -> tuple[str, NDArray]:
        """Return the kind of a place's cells or facets, and the points of those on this rank, in VTK's order."""
        cells, kind = self.cells if place.whole else self.cells[members(place)], self.space.mesh.ufl_cell().cellname
        if place.surface:
            cells, kind = cells[(self.values(1.0 * place.present)[cells] > 0).all(axis=1)], _FACETS[cells.shape[1]]
        return kind, cells[:, _CORNERS.get(kind, slice(None))]


class Piece:
    """The mesh of a place, whose points are in the order of the ``numbers`` that all ``points`` have.

    Attributes
    ----------
    mesh
        This rank's block of the points and of the cells, without fields. The cells count the points of all ranks.
    sizes
        How many points and cells there are in all.
    """

    def __init__(self, points: Points, numbers: NDArray, place: Place) -> None:
        self._points, comm, (kind, cells) = points, points.space.comm, points.of(place)
        self._used = np.flatnonzero(np.bincount(cells.ravel(), minlength=len(numbers)))
        order = Sorted(comm, [numbers[self._used]])
        self._blocks, index = Blocks(comm, order.index, order.count, ROWS), np.zeros(len(numbers), np.int64)
        index[self._used] = order.index
        if place.surface:  # a facet may come twice
            facets = Sorted(comm, list(np.sort(index[cells], axis=1).T))
            position, count = facets.index, facets.count
        else:
            position, count = (comm.exscan(len(cells)) or 0) + np.arange(len(cells)), comm.allreduce(len(cells))
        corners = index[Snapshot(0.0, kind, points.coordinates, cells, {}).upright_cells()]
        corners = Blocks(comm, position, count, ROWS).collect(corners)
        self.mesh = Snapshot(0.0, kind, self._blocks.collect(points.coordinates[self._used]), corners, {})
        self.sizes = order.count, count

    def block(self, nodal: Array) -> Array:
        """Return the values at this rank's block of the points, given those at its own nodes."""
        return self._blocks.collect(self._points.values(nodal)[self._used])

    def gather(self, t: float, fields: Mapping[str, Array]) -> Snapshot | None:
        """Return all of it with some nodal values on rank 0, and None elsewhere."""
        blocks = [self.mesh.points, self.mesh.cells, *map(self.block, fields.values())]
        gathered = [self._points.space.comm.gather(block) for block in blocks]
        if self._points.space.comm.rank:
            return None
        points, cells, *values = map(np.concatenate, gathered)
        return replace(self.mesh, t=t, points=points, cells=cells, fields=dict(zip(fields, values, strict=True)))


def by_place(whole: Place, fields: Fields) -> dict[str, tuple[Place, dict[str, Array]]]:
    """Group some fields under the labels of their places. The ``whole`` mesh comes first, with an empty label."""
    places, groups = [place for _, place in fields.values() if not place.whole], {"": (whole, dict[str, Array]())}
    for name, (values, place) in fields.items():
        # Places that meet on a surface take its label, though they may have only a part of it.
        twins = [other for other in dict.fromkeys(places) if other.label == place.label]
        label = "" if place.whole else place.label + " (part)" * twins.index(place)
        groups.setdefault(label, (place, {}))[1][name] = values
    return groups
