"""Where each species' value at each node lies in the one vector of a coupled solve."""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from ...discrete.halo import Halo, forest
from ...support.native import POINTER, Struct, addresses, aligned_zeros, pointers
from ...support.parallel import Array, global_max, global_sum
from ..ellpack import SLICE
from ..graphs import Kernels

TILE = 64  # nodes that a kernel takes at once, so that what its parts hand on stays in the first-level cache


class Layout:
    """One species follows another. Each has its zones, padded to whole slices, and then its ghosts.

    Parameters
    ----------
    members
        Which species (columns) live in each zone (rows). A zone is a set of nodes that have the same species.
    zone
        The zone of each node that this rank owns.
    halo
        The neighbouring nodes on other ranks.
    kernels
        The compiled code that works on such vectors.
    order
        That in which the own nodes are stored within a zone, if it is not the order of their numbers.

    Attributes
    ----------
    slot
        For each species, the position of each local node in its part of the vector, or -1.
    start, length, spans
        Where each species' part starts, and its length without the ghosts and with them.
    within, segment
        Where each zone (rows) starts for each species (columns): within its part, and in the whole vector.
    rank_in_zone, counts, padded
        The position of each own node in its zone; the size of each zone, and that with its padding.
    """

    def __init__(
        self, halo: Halo, members: NDArray[np.bool_], zone: NDArray, kernels: Kernels, order: NDArray | None = None
    ) -> None:
        self.halo, self.comm, self.members, self.nodes, self.kernels = halo, halo.comm, members, len(zone), kernels
        self.zone = halo.with_ghosts(zone).astype(np.int16)
        self.counts = np.bincount(zone, minlength=len(members))
        self.padded = -(-self.counts // SLICE) * SLICE
        self.rank_in_zone = np.empty(self.nodes, np.int32)
        order = np.arange(self.nodes, dtype=np.int32) if order is None else order
        self._in_zones = np.split(order[np.argsort(zone[order], kind="stable")], np.cumsum(self.counts)[:-1])
        for nodes in self._in_zones:
            self.rank_in_zone[nodes] = np.arange(len(nodes))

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
        spans[-1] += 2 * SLICE  # a window may reach past the end
        self.start, self.spans, self.size = np.cumsum(spans) - spans, spans, int(spans.sum())
        self.within, self.segment = within, self.start + within
        self._forest = self._connect()
        self.struct = Struct(
            count=len(self.slot),
            nodes=self.nodes,
            size=self.size,
            start=self.start,
            length=self.length,
            slot=pointers(self.slot),
            halo=self._forest.handle if self._forest else None,
        )
        self._from_nodes, self._to_nodes = (kernels.function(n, *[POINTER] * 3) for n in ("from_nodes", "to_nodes"))
        self._sizes = kernels.function("sizes", *[POINTER] * 5)

    def _connect(self) -> PETSc.SF | None:
        parts = []
        for start, slot in zip(self.start, self.slot, strict=True) if self.comm.size > 1 else ():
            here, there = slot[self.nodes :], self.halo.with_ghosts(start + slot[: self.nodes])[self.nodes :]
            parts.append(np.array([start + here, self.halo.owners, there])[:, here >= 0])
        return forest(self.comm, self.size, *np.hstack(parts)) if parts else None

    def total(self, coarse: "Layout", values: Array) -> Array:
        """Complete some sums over the aggregates of the next level, which may span the ranks."""
        return values if coarse.comm.size == self.comm.size else global_sum(self.comm, values)

    def union(self, coarse: "Layout", numbers: NDArray) -> NDArray:
        """Sort some numbers on the next level. If all ranks share that, they get those of all."""
        return np.unique(
            numbers if coarse.comm.size == self.comm.size else np.concatenate(self.comm.allgather(numbers))
        )

    def nodes_in(self, zone: int) -> NDArray:
        """Return the own nodes of a zone, in the order in which they are stored."""
        return self._in_zones[zone]

    def tiles(self, row: int, source: int) -> NDArray[np.int32]:
        """Return the slot of a ``source`` at which the tile of each slice of a species starts."""
        zones = zip(self.within[:, source], self.padded * self.members[:, row], strict=True)
        return np.concatenate([start + np.arange(0, n, SLICE) // TILE * TILE for start, n in zones]).astype(np.int32)

    def sizes(self, x: Array, y: Array, z: Array) -> Array:
        """Return three rows with each species' largest magnitude: in ``x``, in ``x - y`` and in ``z``."""
        self._sizes(self.struct, *addresses(x, y, z, result := np.empty((3, len(self.slot)))))
        return global_max(self.comm, result)

    def zeros(self, kind: Any = float) -> NDArray:
        """Return a new vector. There is a spare slot before each species, the first one too."""
        return aligned_zeros(1, 2 * SLICE + self.size, kind)[0, 2 * SLICE :]

    def from_nodes(self, values: Any, out: Array | None = None) -> Array:
        """Return the vector for nodal values, one row for each species. Padding and ghosts are zero."""
        values, out = np.ascontiguousarray(values, float), self.zeros() if out is None else out
        self._from_nodes(self.struct, *addresses(values, out))
        return out

    def to_nodes(self, vector: Array, out: Array) -> None:
        """Set a row of nodal values for each species, with zeros where it does not live."""
        self._to_nodes(self.struct, *addresses(vector, out))

    def nodal(self, vector: Array, row: int) -> Array:
        """Return one of those rows."""
        slots = self.slot[row][: self.nodes]
        return np.where(slots < 0, 0.0, vector.take(self.start[row] + slots))
