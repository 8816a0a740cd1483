"""Bring fields to rank 0 and back, and describe the mesh in a way that does not depend on the ranks."""

import hashlib
import re
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ... import tags
from ...discrete.space import Space
from ...support import internals
from ...support.parallel import Array
from .snapshot import Snapshot

# From Firedrake's order of corners to VTK's.
_CORNERS = {"quadrilateral": [0, 2, 3, 1], "hexahedron": [0, 4, 6, 2, 1, 5, 7, 3]}


class Gatherer:
    """Numbers the nodes as the mesh did before it was distributed. All methods are collective.

    Attributes
    ----------
    checksum
        Of the cells and their coordinates. It depends on the ranks if the mesh was refined or loaded in pieces.
    """

    def __init__(self, space: Space) -> None:
        self._comm, mesh = space.comm, space.mesh
        if mesh.coordinates.ufl_element().embedded_subdegree > 1:
            raise ValueError("Output needs a mesh with straight cells. Use Firedrake's VTKFile for this one.")
        self._kind = mesh.ufl_cell().cellname
        order = _CORNERS.get(self._kind, slice(None))
        numbers = internals.original_numbers(space.V)
        self._space, self._numbers = space, numbers
        coordinates = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
        corners = coordinates[internals.cell_nodes(mesh.coordinates.function_space())[:, order]]
        parts = self._comm.gather((numbers[: space.size], numbers[internals.cell_nodes(space.V)[:, order]], corners))
        checksum = None
        if parts:
            owned, cell_numbers, corners = zip(*parts, strict=True)
            self._known = known = np.sort(np.concatenate(owned))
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
        return _checksum(self._cells, self._points.tobytes())

    @cached_property
    def by_position(self) -> tuple[NDArray, Array]:
        """The nodes in an order that geometry alone decides, and their coordinates. For rank 0 alone."""
        # Levels stand for the coordinates, as refining rounds differently on other ranks.
        levels = np.empty(self._points.shape)
        for level, x in zip(levels.T, self._points.T, strict=True):
            order = np.argsort(x)
            level[order] = np.cumsum(np.diff(x[order], prepend=x.min()) > self.rounding)
        # The cells around them tell apart the nodes that share a position, as on a slit.
        around = [
            np.bincount(self._cells.ravel(), level[self._cells].sum(axis=1).repeat(len(self._cells[0])))
            for level in levels.T
        ]
        points = np.lexsort((*around, *levels.T))
        points = points[np.sort(np.unique(self._node_of_point[points], return_index=True)[1])]
        return self._node_of_point[points], self._points[points]

    @property
    def rounding(self) -> float:
        """The distance below which two coordinates are the same. For rank 0 alone."""
        return 3e-14 * float(abs(self._points).max())

    def fingerprint(self) -> dict:
        """Return checksums of the ``cells`` and of the members of the ``tags``, with the tags' names."""
        space, members, found = self._space, {}, {}
        for kind in ("boundary", "region"):
            for tag, nodes in internals.tagged_nodes(space.V, tags.LABELS[kind], facets=kind == "boundary").items():
                members[f"{kind} {tag}"] = self._numbers[nodes]
            for name, numbers in re.findall(r"""(['"].*?['"]) \(([-\d, ]+)\)""", tags.describe(space.mesh, kind)):
                found[f"{kind} {name}"] = numbers
        result = None
        if parts := self._comm.gather(members):
            position = np.argsort(self.by_position[0])
            for tag in sorted(set().union(*parts)):
                nodes = np.searchsorted(self._known, np.concatenate([part[tag] for part in parts if tag in part]))
                found[tag] = _checksum(np.unique(np.sort(position[nodes], axis=1), axis=0))[:16]
            result = {"cells": _checksum(position[self._node_of_point[self._cells]]), "tags": found}
        return self._comm.bcast(result)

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


def _checksum(cells: NDArray, prefix: bytes = b"") -> str:
    """Return a checksum that ignores the order of the cells, and of their corners."""
    plain = np.sort(cells, axis=1).astype(np.int64)
    return hashlib.sha256(prefix + plain[np.lexsort(plain.T)].tobytes()).hexdigest()
