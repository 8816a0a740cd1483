"""A diffusion matrix on one level of the hierarchy, as weights on edges, and the matrix that it gives the next."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..support.native import INTEGER, POINTER, addresses, aligned_zeros
from ..support.parallel import Array, global_max
from ..terms.transport import Weights
from .layout import SLICE, Layout

_DAMPING = 0.9  # of the Jacobi smoother
_TO_FIXED = 0.7  # how much weaker an aggregate is tied to a fixed value than its nodes are, as it lies further off


class Edges(NamedTuple):
    """Edges from own nodes to local ones, in the order of their ``rows``, with their `Weights`."""

    rows: NDArray[np.int32]
    columns: NDArray[np.int32]
    inward: Array
    outward: Array | None = None


class _Link(NamedTuple):
    """Where each edge goes on the next level, if it joins two aggregates or leads to a fixed value."""

    edge: NDArray[np.int32]
    node: NDArray[np.int32]
    scale: Array


class Stencil:
    """The matrix that some species share, in the layout of ``stencil.c``.

    Parameters
    ----------
    row
        One of those species.
    free
        Whether each local node holds an unknown, which a Dirichlet value does not.
    mass
        The lumped mass of the own nodes.

    Attributes
    ----------
    diagonal, damped
        By slot, ``K_ii`` and what the smoother takes for it. Both are zero where there is no unknown.
    total
        The sum of that diagonal on this rank.
    directed
        Whether a flow or a drift makes the weights differ by direction.
    to_neighbours
        The sum of each own node's weights.
    stiffness, obtuse
        The largest ``K_ii / m_i`` on any rank, and whether any weight is negative.
    """

    def __init__(self, layout: Layout, row: int, edges: Edges, free: NDArray[np.bool_], mass: Array) -> None:
        self.layout, self.row, self.edges = layout, row, edges
        self._free, self._mass = free, mass
        slot, slots = layout.slot[row], layout.length[row]
        own, far, bounds = slot[: layout.nodes], slot[edges.columns], np.zeros((2, slots), np.int32)
        first = np.searchsorted(edges.rows, np.arange(layout.nodes + 1))
        bounds[:, own[own >= 0]] = first[:-1][own >= 0], first[1:][own >= 0]
        self._start, self._place = np.empty(slots // SLICE + 1, np.int64), np.empty(len(far), np.int32)
        size, deal = np.zeros(1, np.int64), layout.kernels.function("deal", INTEGER, *[POINTER] * 6)
        deal(slots // SLICE, *addresses(*bounds, far, self._start, self._place, size))
        self._window = np.full(self._start[-1], np.iinfo(np.int32).max, np.int32)
        np.minimum.at(self._window, self._place // SLICE, far)
        self._window -= self._window % SLICE
        self._column = np.zeros(SLICE * len(self._window), f"i{size[0]}")
        self._column[self._place] = far - self._window[self._place // SLICE]
        self._weight = aligned_zeros(1, len(self._column))[0]
        self.diagonal, self.damped, self._surplus = aligned_zeros(3, slots)
        self.directed = edges.outward is not None
        self._excess = aligned_zeros(1, slots)[0] if self.directed else None
        self._parent = np.full(slots, -1, np.int32)
        self._coarse: Stencil | None = None

    @property
    def struct(self) -> list[int]:
        """The fields of the struct Stencil."""
        return addresses(
            self._start, self._window, self._column, self._weight, self._surplus, self._excess, self._parent
        )

    def fill(self, weights: Weights, to_fixed: Array | float = 0.0) -> None:
        """Set the weights here and on all coarser levels. ``to_fixed`` ties the nodes to values that have no node."""
        layout, rows, (inward, outward) = self.layout, self.edges.rows, weights
        self._weights, self._weight[self._place] = weights, inward
        free, slot = self._free[: layout.nodes], layout.slot[self.row][: layout.nodes]
        self.to_neighbours: Any = np.bincount(rows, inward if outward is None else outward, layout.nodes)
        if outward is not None and self._excess is not None:
            self._excess[slot[slot >= 0]] = np.bincount(rows, outward - inward, layout.nodes)[slot >= 0]
        diagonal = (self.to_neighbours + to_fixed) * free
        negative = np.bincount(rows, np.minimum(inward, 0), layout.nodes) * free
        self.diagonal[slot[free]] = diagonal[free]
        self.damped[slot[free]] = np.maximum(diagonal / _DAMPING, 1.1 * (diagonal - negative))[free]
        np.subtract(self.damped, self.diagonal, out=self._surplus)
        local = (diagonal[free] / self._mass[free]).max(initial=0), (negative < -1e-12 * abs(diagonal)).any()
        self.total, (self.stiffness, self.obtuse) = diagonal.sum(), global_max(layout.comm, local).tolist()
        if coarse := self._coarse:
            link, nodes, lost = self._link, coarse.layout.nodes, inward if outward is None else outward
            tied = _sums(link.node, _TO_FIXED * lost, nodes) + _sums(self._aggregate, _TO_FIXED * to_fixed, nodes)
            coarse.fill(self._summed(weights), tied)

    def _summed(self, weights: Weights) -> Weights:
        """Return the weights of the next level. What a flow carries is not scaled."""
        link = self._link
        inward, outward = (None if w is None else _sums(link.edge, w, len(link.scale)) for w in weights)
        assert inward is not None
        if outward is None:
            return Weights(link.scale * inward)
        relief = (1 - link.scale) * np.minimum(inward, outward)
        return Weights(inward - relief, outward - relief)

    def change_of_outflow(self, weights: Any, values: Array) -> Array:
        """Return by how much more would flow out of each own node with other ``weights``, at these local values."""
        rows, columns, *_ = self.edges
        inward, *directed = (new - old for new, old in zip(weights, self._weights, strict=True) if old is not None)
        outward = directed[0] if directed else inward
        return _sums(rows, outward * values[rows] - inward * values[columns], self.layout.nodes)

    def strengths(self) -> Edges:
        """Return the edges between unknowns, with their weights as a share of the largest."""
        rows, columns, inward, outward = self.edges
        kept, weights = self._free[rows] & self._free[columns], inward if outward is None else inward + outward
        largest = abs(weights).max(initial=0) or 1.0
        return Edges(rows[kept], columns[kept], np.maximum(weights[kept] / largest, 0) + 1e-30)

    def coarsen(self, layout: Layout, parent: NDArray[np.int32], members: Array) -> "Stencil":
        """Return the stencil of the aggregates, given each local node's ``parent`` and each aggregate's ``members``.

        The sum of the weights between two aggregates is too stiff, as it ignores how far apart they are. It is
        scaled by the share of their nodes that touch, which on a grid gives the stencil of the coarser grid.
        """
        rows, columns, inward, outward = self.edges
        parent = np.where(self._free, parent, -1)
        source, target, count = parent[rows], parent[columns], len(members)
        across = (source >= 0) & (target >= 0) & (source != target)
        pairs, inverse = np.unique(source[across].astype(np.int64) * count + target[across], return_inverse=True)
        edge = np.full(len(rows), -1, np.int32)
        edge[across] = inverse
        ends = (pairs // count).astype(np.int32), (pairs % count).astype(np.int32)
        size = abs((inward if outward is None else inward + outward)[across])
        size /= size.max(initial=0) or 1
        contacts = np.bincount(inverse, size, len(pairs)) ** 2 / (np.bincount(inverse, size**2, len(pairs)) + 1e-300)
        scale = np.minimum(np.maximum(contacts, 1) * (1 / members[ends[0]] + 1 / members[ends[1]]) / 2, 1)
        self._link = _Link(edge, np.where(target < 0, source, -1), scale)

        self._aggregate = own = parent[: self.layout.nodes]
        self._parent[self.layout.slot[self.row][: len(own)][own >= 0]] = layout.slot[self.row][own[own >= 0]]
        mass = _sums(own, self._mass, layout.nodes)
        edges = Edges(*ends, *self._summed(Weights(inward, outward)))
        self._coarse = Stencil(layout, self.row, edges, layout.halo.with_ghosts(mass > 0) > 0, mass)
        return self._coarse

    def ends(self) -> tuple[NDArray, NDArray, Callable[[], Array]]:
        """Return the slots at both ends of each edge, and a function for the weights of those that reach an unknown."""
        slot, (rows, columns, *_), place = self.layout.slot[self.row], self.edges, self._place
        free = self._free[rows]
        return slot[rows], slot[columns], lambda: self._weight[place] * free

    def freeze(self) -> None:
        """Let go of all that only another `fill` would need."""
        for name in ("edges", "_place", "_link", "_aggregate", "_mass", "_free", "_weights"):
            vars(self).pop(name, None)
        if self._coarse:
            self._coarse.freeze()


def _sums(index: NDArray, values: Array | float, count: int) -> Array:
    """Sum values by their index, leaving out those with -1."""
    return np.bincount(index + 1, np.broadcast_to(values, index.shape), count + 1)[1:].astype(float)
