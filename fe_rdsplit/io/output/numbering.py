"""Number the nodes, and describe the mesh, in ways that do not depend on the ranks. All is collective."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import tags
from ...discrete.place import Place
from ...discrete.space import Space
from ...support import internals
from ...support.parallel import Array, global_max
from ...support.sorting import Blocks, Sorted, checksum
from .pieces import Fields, Piece, Points, by_place
from .snapshot import Snapshot

_SAME_POINT = 3e-14  # beside the largest coordinate, the rounding that refining a mesh on other ranks can leave


class Numbering:
    """Two orders of the nodes: that of the mesh before it was distributed, and one that geometry alone decides.

    The first depends on the ranks if the mesh was refined or loaded in pieces.

    Attributes
    ----------
    rounding
        The distance below which two coordinates are the same.
    """

    def __init__(self, space: Space) -> None:
        self._space, self._comm, self._points = space, space.comm, (points := Points(space))
        nodes = Sorted(space.comm, [internals.original_numbers(space.V)])
        self._original, self._size = nodes.index, nodes.count
        order = Sorted(space.comm, [*points.coordinates.T, self._original[points.nodes]])
        self._numbers, self._count, self._pieces = order.index, order.count, dict[Place, Piece]()
        self.rounding = _SAME_POINT * float(global_max(space.comm, abs(points.coordinates).max(initial=0)))

    def piece(self, place: Place) -> Piece:
        """Return the mesh of a place, with its points in the first order."""
        if place not in self._pieces:
            self._pieces[place] = Piece(self._points, self._numbers, place)
        return self._pieces[place]

    def snapshot(self, t: float, whole: Place, fields: Fields) -> Snapshot | None:
        """Return nodal values, by name and with their places, on rank 0, and None elsewhere."""
        groups = by_place(whole, fields).items()
        parts: dict[str, Any] = {label: self.piece(place).gather(t, own) for label, (place, own) in groups}
        return (first := parts.pop("")) and replace(first, parts=parts)

    @cached_property
    def as_given(self) -> Blocks:
        """The own nodes in the first order."""
        return Blocks(self._comm, self._original[: self._space.size], self._size)

    @cached_property
    def by_position(self) -> tuple[Blocks, Array]:
        """The own nodes in the second order, and the coordinates in this rank's block."""
        positions, coordinates = self._positions
        blocks = Blocks(self._comm, positions[: self._space.size], self._size)
        return blocks, blocks.collect(coordinates[: self._space.size])

    @cached_property
    def _positions(self) -> tuple[NDArray, Array]:
        """The number of each local node in the second order, and the coordinates of its first point."""
        comm, points, levels, around = self._comm, self._points, [], []
        same = Blocks(comm, self._numbers, self._count)
        for x in points.coordinates.T:
            levels.append(level := self._levels(x))
            # The cells around them tell apart the nodes that share a position, as on a slit.
            sums = np.bincount(
                points.cells.ravel(), level[points.cells].sum(axis=1).repeat(points.cells.shape[1]), len(x)
            )
            around.append(same.spread(same.collect(sums, np.add)))
        order = Sorted(comm, [self._numbers, *around, *levels])
        node, seen = Blocks(comm, self._original[points.nodes], self._size), Blocks(comm, order.index, order.count)
        first = np.zeros(len(self._original), np.int64)
        first[points.nodes] = node.spread(node.collect(order.index, np.minimum, order.count))
        return Sorted(comm, [first]).index, Blocks(comm, first, order.count).spread(seen.collect(points.coordinates))

    def _levels(self, x: Array) -> NDArray:
        """Return numbers that stand for some coordinates, as refining rounds differently on other ranks."""
        order = Sorted(self._comm, [x])
        (own,) = order.distinct
        before = np.concatenate([*self._comm.allgather(own[-1:])[: self._comm.rank], own[:1]])[-2:][:1]
        rises = np.diff(own, prepend=before[: len(own)]) > self.rounding
        return order.spread((self._comm.exscan(int(rises.sum())) or 0) + np.cumsum(rises))

    def _checksum(self, cells: NDArray, *before: NDArray) -> str:
        """Return a checksum that ignores the order of the cells, and of their corners."""
        distinct = Sorted(self._comm, list(np.sort(cells, axis=1).T)).distinct
        return checksum(self._comm, [*before, np.column_stack(distinct).astype(np.int64)])

    @cached_property
    def checksum(self) -> str:
        """Of the cells and their coordinates, in the first order."""
        coordinates = Blocks(self._comm, self._numbers, self._count).collect(self._points.coordinates)
        return self._checksum(self._numbers[self._points.cells], coordinates)

    def identify(self, place: Place) -> str:
        """Return a checksum of the cells or facets of a place."""
        return self._checksum(self._positions[0][self._points.nodes[self._points.of(place)[1]]])[:16]

    def fingerprint(self) -> dict:
        """Return checksums of the ``cells`` and of the members of the ``tags``, with the tags' names."""
        space, positions, tagged, found = self._space, self._positions[0], {}, {}
        for kind in ("boundary", "region"):
            for tag, nodes in internals.tagged_nodes(space.V, tags.LABELS[kind], facets=kind == "boundary").items():
                tagged[f"{kind} {tag}"] = nodes
            for name, numbers in tags.names(space.mesh, kind).items():
                found[f"{kind} {name!r}"] = ", ".join(map(str, numbers))
        known = self._comm.allgather({tag: nodes.shape[1] for tag, nodes in tagged.items()})
        for tag, corners in sorted({tag: count for part in known for tag, count in part.items()}.items()):
            found[tag] = self._checksum(positions[tagged.get(tag, np.empty((0, corners), int))])[:16]
        return {"cells": self._checksum(positions[internals.cell_nodes(space.V)]), "tags": found}
