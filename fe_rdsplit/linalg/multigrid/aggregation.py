"""Group the nodes of one level into the nodes of the next. An aggregate lies in one zone."""

from collections.abc import Sequence
from itertools import count

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ...discrete.halo import Halo
from ...support.parallel import Array, global_max, global_ranges
from ..graphs import Edges, Indices, Kernels
from .layout import Layout

_ROUNDS = 2  # of pairing, so an aggregate has about four nodes
_WEAKEST = 1e-30  # the weight of an edge that has none, beside the largest, so that it can still pair its nodes


def aggregate(layout: Layout, graphs: Sequence[Edges], mixed: Sequence[int]) -> tuple[Layout, Indices, Array]:
    """Pair the nodes of each rank twice along their strongest edges, which follows a stretched mesh.

    Return the next level's layout, the parent of each local node, and the number of nodes in each aggregate. A node
    without an edge or a well-``mixed`` species needs no coarse level, and has the parent -1.
    """
    n, linked = layout.nodes, _linked(layout, graphs, mixed)
    parent = _pair(layout.kernels, _union([_ties(layout, graph, across=False) for graph in graphs], n), n, n)
    _, first, inverse, members = np.unique(parent[linked], True, True, True)
    number = np.full(n, -1)
    number[linked] = global_ranges(layout.comm, len(members))[layout.comm.rank] + inverse
    number = layout.halo.with_ghosts(number)
    halo = Halo(layout.comm, len(members), number[n:][number[n:] >= 0])
    coarse = Layout(halo, layout.members, layout.zone[:n][linked][first], layout.kernels)
    local = np.full(len(number), -1, np.int32)
    local[number >= 0] = halo.local(number[number >= 0])
    return coarse, local, halo.with_ghosts(members).astype(float)


def merge(layout: Layout, graphs: Sequence[Edges], mixed: Sequence[int], most: int) -> tuple[Layout, Indices, Array]:
    """Do the same across the ranks, until at ``most`` so many aggregates are left. Each rank gets all of them."""
    halo, n = layout.halo, layout.nodes
    numbers = np.append(halo.first + np.arange(n), halo.ghosts).astype(np.int32)

    def everywhere(values: NDArray) -> NDArray:
        return np.concatenate(layout.comm.allgather(values))

    linked, zone = everywhere(_linked(layout, graphs, mixed)), everywhere(layout.zone[:n])
    own = (_ties(layout, graph, across=True) for graph in graphs)
    ties = [Edges(everywhere(numbers[t.rows]), everywhere(numbers[t.columns]), everywhere(t.inward)) for t in own]
    parent = _pair(layout.kernels, _union(ties, len(zone)), len(zone), most + int((~linked).sum()))
    _, first, inverse, members = np.unique(parent[linked], True, True, True)
    number = np.full(len(zone), -1, np.int32)
    number[linked] = inverse
    whole = Halo(MPI.COMM_SELF, len(members), np.empty(0, int))
    return Layout(whole, layout.members, zone[linked][first], layout.kernels), number[numbers], members.astype(float)


def _linked(layout: Layout, graphs: Sequence[Edges], mixed: Sequence[int]) -> NDArray[np.bool_]:
    linked = np.zeros(layout.nodes, bool)
    for graph in graphs:
        linked[graph.rows] = True
    for row in mixed:
        linked |= layout.slot[row][: layout.nodes] >= 0
    return linked


def _pair(kernels: Kernels, ties: Edges, nodes: int, most: int) -> Indices:
    """Return the group of each node. There are further rounds while more than ``most`` are left, and can be paired."""
    parent, degree = np.arange(nodes, dtype=np.int32), kernels.sums(ties.rows, ties.inward, nodes) + 1e-300
    for done in count(1):
        group = kernels.pair(ties, len(degree), degree)
        left, parent = int(group.max(initial=-1)) + 1, group[parent]
        if done >= _ROUNDS and (left <= most or left == len(degree)):
            break
        rows, columns, edge = kernels.contract(ties, group, len(group), left)
        ties, degree = (
            Edges(rows, columns, kernels.sums(edge, ties.inward, len(rows))),
            kernels.sums(group, degree, left),
        )
    return parent


def _ties(layout: Layout, graph: Edges, *, across: bool) -> Edges:
    """Return the edges within zones, on this rank or also ``across``, with their weights as a share of the largest."""
    rows, columns, inward, outward = graph
    weights = np.maximum(inward if outward is None else inward + outward, 0)
    weights /= global_max(layout.comm, weights.max(initial=0)) or 1
    weights += _WEAKEST
    if len(layout.members) == 1 and (across or not len(layout.halo.ghosts)):
        return Edges(rows, columns, weights)
    own = (across | (columns < layout.nodes)) & (layout.zone[rows] == layout.zone[columns])
    return Edges(rows[own], columns[own], weights[own])


def _union(graphs: Sequence[Edges], nodes: int) -> Edges:
    if len(graphs := [graph for graph in graphs if len(graph.rows)] or graphs[:1]) == 1:
        return graphs[0]
    first, *others = (csr_array((g.inward, g.columns, g.bounds(nodes)), shape=(nodes, nodes)) for g in graphs)
    total = sum(others, first).tocoo()
    return Edges(total.row.astype(np.int32), total.col.astype(np.int32), total.data)
