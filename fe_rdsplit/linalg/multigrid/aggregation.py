"""Group the nodes of one level into the nodes of the next. An aggregate lies in one zone, on one rank."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from ...discrete.halo import Halo
from ...support.parallel import Array, global_ranges
from ..graphs import Edges, Indices
from .layout import Layout

_ROUNDS = 2  # of pairing, so an aggregate has about four nodes
_WEAKEST = 1e-30  # the weight of an edge that has none, beside the largest, so that it can still pair its nodes


def aggregate(layout: Layout, graphs: Sequence[Edges], mixed: Sequence[int]) -> tuple[Layout, Indices, Array]:
    """Pair the nodes twice along their strongest edges, which follows a stretched mesh.

    Return the next level's layout, the parent of each local node, and the number of nodes in each aggregate. A node
    without an edge or a well-``mixed`` species needs no coarse level, and has the parent -1.
    """
    n, kernels, linked = layout.nodes, layout.kernels, np.zeros(layout.nodes, bool)
    for graph in graphs:
        linked[graph.rows] = True
    for row in mixed:
        linked |= layout.slot[row][:n] >= 0
    ties = _union([_ties(layout, graph) for graph in graphs if len(graph.rows)] or [graphs[0]], n)
    parent, degree = np.arange(n, dtype=np.int32), kernels.sums(ties.rows, ties.inward, n) + 1e-300
    for _ in range(_ROUNDS):
        group = kernels.pair(ties, len(degree), degree)
        count = int(group.max(initial=-1)) + 1
        rows, columns, edge = kernels.contract(ties, group, len(group), count)
        ties = Edges(rows, columns, kernels.sums(edge, ties.inward, len(rows)))
        parent, degree = group[parent], kernels.sums(group, degree, count)

    _, first, inverse, members = np.unique(parent[linked], True, True, True)
    number = np.full(n, -1)
    number[linked] = global_ranges(layout.comm, len(members))[layout.comm.rank] + inverse
    number = layout.halo.with_ghosts(number)
    halo = Halo(layout.comm, len(members), number[n:][number[n:] >= 0])
    coarse = Layout(halo, layout.members, layout.zone[:n][linked][first], kernels)
    local = np.full(len(number), -1, np.int32)
    local[number >= 0] = halo.local(number[number >= 0])
    return coarse, local, halo.with_ghosts(members).astype(float)


def _ties(layout: Layout, graph: Edges) -> Edges:
    """Return the edges within zones of this rank, with their weights as a share of the largest."""
    rows, columns, inward, outward = graph
    weights = np.maximum(inward if outward is None else inward + outward, 0)
    weights /= weights.max(initial=0) or 1
    weights += _WEAKEST
    if len(layout.members) == 1 and not len(layout.halo.ghosts):
        return Edges(rows, columns, weights)
    own = (columns < layout.nodes) & (layout.zone[rows] == layout.zone[columns])
    return Edges(rows[own], columns[own], weights[own])


def _union(graphs: Sequence[Edges], nodes: int) -> Edges:
    if len(graphs) == 1:
        return graphs[0]
    first, *others = (csr_array((g.inward, g.columns, g.bounds(nodes)), shape=(nodes, nodes)) for g in graphs)
    total = sum(others, first).tocoo()
    return Edges(total.row.astype(np.int32), total.col.astype(np.int32), total.data)
