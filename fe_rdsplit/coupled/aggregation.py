"""Group the nodes of one level into the nodes of the next. An aggregate lies in one zone, on one rank."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ..operators.halo import Halo
from ..support.native import INTEGER, POINTER, addresses
from ..support.parallel import Array
from .layout import Layout
from .stencil import Edges


def aggregate(layout: Layout, graphs: Sequence[Edges], rounds: int) -> tuple[Layout, NDArray[np.int32], Array]:
    """Pair the nodes ``rounds`` times along their strongest edges, which follows a stretched mesh.

    Return the next level's layout, the parent of each local node, and the number of nodes in each aggregate. A node
    without an edge needs no coarse level, and has the parent -1.
    """
    n, pair = layout.nodes, layout.kernels.function("pair", INTEGER, *[POINTER] * 4)
    ties, linked = csr_array((n, n)), np.zeros(n, bool)
    for rows, columns, weights, _ in graphs:
        linked[rows] = True
        own = (columns < n) & (layout.zone[rows] == layout.zone[columns])
        ties = ties + csr_array((weights[own], (rows[own], columns[own])), shape=(n, n))
    parent, degree = np.arange(n, dtype=np.int32), ties.sum(axis=1) + 1e-300
    for _ in range(rounds):
        ties = ties.tocsr()
        rows, group = np.repeat(np.arange(len(degree)), np.diff(ties.indptr)), np.empty(len(degree), np.int32)
        strength = ties.data * (1 / degree[rows] + 1 / degree[ties.indices])
        pattern = ties.indptr.astype(np.int32), ties.indices.astype(np.int32)
        pair(len(group), *addresses(*pattern, strength, group))
        parent, degree, ends = group[parent], np.bincount(group, degree), (group[rows], group[ties.indices])
        across = ends[0] != ends[1]
        ties = csr_array((ties.data[across], (ends[0][across], ends[1][across])), shape=(len(degree),) * 2)

    _, first, inverse, members = np.unique(parent[linked], True, True, True)
    number = np.full(n, -1)
    number[linked] = sum(layout.comm.allgather(len(members))[: layout.comm.rank]) + inverse
    number = layout.halo.with_ghosts(number)
    halo = Halo(layout.comm, len(members), number[n:][number[n:] >= 0])
    coarse = Layout(halo, layout.members, layout.zone[:n][linked][first], layout.kernels)
    local = np.full(len(number), -1, np.int32)
    local[number >= 0] = halo.local(number[number >= 0])
    return coarse, local, halo.with_ghosts(members).astype(float)
