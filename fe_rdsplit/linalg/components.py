"""The connected components of a graph on the nodes, across all ranks. Mass never moves from one to another."""

import numpy as np
from numpy.typing import NDArray

from ..discrete.halo import Halo
from ..support.parallel import Array, global_any, global_sum
from .graphs import Indices, Kernels


class Components:
    """`join` adds edges, and `number` finds the components of all that have been added.

    Attributes
    ----------
    count, label
        Their number, and that of each own node. A node that is in none has the label ``count``.
    complete, whole
        Whether each node is in one, and whether all are in the same.
    volumes
        The sum of the lumped ``mass`` in each.
    """

    def __init__(self, kernels: Kernels, halo: Halo, mass: Array) -> None:
        self._kernels, self._halo, self._mass = kernels, halo, mass
        self._roots = np.arange(halo.nodes + len(halo.ghosts), dtype=np.int32)

    def join(self, rows: Indices, columns: Indices, chosen: NDArray[np.bool_]) -> None:
        """Add the ``chosen`` edges from own nodes to local ones."""
        self._kernels.join(self._roots, rows, columns, chosen)

    def number(self, included: NDArray[np.bool_] | None = None) -> None:
        """Set the attributes. Only the ``included`` nodes are in a component, by default those with an edge."""
        halo, comm, n, roots = self._halo, self._halo.comm, self._halo.nodes, self._roots
        if included is None:
            included = np.bincount(roots)[roots[:n]] > 1
        # Name each local component by its rank and its lowest node, and then join the names that meet at a ghost.
        names = roots.astype(np.int64) * comm.size + comm.rank
        links = np.unique(np.array([names[n:], halo.with_ghosts(names[:n])[n:]])[:, roots[n:] < n], axis=1)
        links, used = (np.hstack(comm.allgather(part)) for part in (links, np.unique(names[:n][included])))
        known = np.unique(np.append(links, used))
        lowest, (first, second) = np.arange(len(known), dtype=np.int32), known.searchsorted(links).astype(np.int32)
        self._kernels.join(lowest, first.copy(), second.copy(), np.ones(len(first), bool))
        distinct = np.unique(lowest[known.searchsorted(used)])

        self.count, self.label = len(distinct), np.full(n, len(distinct), np.int32)
        self.label[included] = distinct.searchsorted(lowest[known.searchsorted(names[:n][included])])
        self.complete = not global_any(comm, not included.all())
        self.whole = self.complete and self.count == 1
        self.volumes = self.totals(np.ones(n))

    def totals(self, values: Array) -> Array:
        """Integrate nodal values over each component."""
        if self.whole:
            return global_sum(self._halo.comm, [self._mass @ values])
        return global_sum(self._halo.comm, np.bincount(self.label, self._mass * values, self.count + 1)[:-1])

    def spread(self, by_component: Array, elsewhere: float) -> Array:
        """Give each node the value of its component. The result broadcasts against nodal values."""
        return by_component if self.whole else np.append(by_component, elsewhere)[self.label]
