"""Set up the sparse factorisation of one level's matrix ``W = B - N + C``.

Each node's equations are first multiplied by the inverse of its block ``B``. That takes the immobile species and the
fast reactions out, and leaves ``I - B^-1 (N - C)`` among the retained species.

There is no pivoting, which keeps exact zeros, and tiny values right to their own last digits. In a long step, transport
makes this matrix nearly singular, and its usual pivots would be lost in rounding. So each row's sum is carried through
the elimination, and gives the pivot without a subtraction (Grassmann, Taksar and Heyman, Operations Research, 1985).

A well-mixed species is one unknown, whose equation is the sum of those at its nodes.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array, csr_array, diags_array
from scipy.sparse.linalg import splu

from ...support.native import Struct, address
from ...support.parallel import global_ranges
from .level import Level

_SHIFT = 1e-6  # makes a Laplacian regular, and is so small that no entry of its factors underflows
_SIGNS = np.array([1.0, -1.0])


class _Values(NamedTuple):
    """Entries of ``N - C`` in the rows of one ``species`` at some ``slots``, and in columns of the species ``source``.

    A column of -1 is a Dirichlet value. Each value is a weight of the matrix, at one of its ``places``, or else the
    product of the numbers at those addresses and at ``factor``. It ``counts`` in the row's sum with this sign. The
    matrix is the species' own, or else the level's ``cross`` with this number.
    """

    species: int
    source: int
    slots: NDArray
    columns: NDArray
    counts: Any
    places: NDArray
    factor: int | None = None
    cross: int | None = None


class Direct:
    """The ``struct`` Direct of ``direct.c``. Every rank factorises the whole matrix."""

    def __init__(self, level: Level) -> None:
        self._level, layout, retained = level, level.layout, np.flatnonzero(level.patterns[0].retained).tolist()
        free = {s: np.setdiff1d(layout.slot[s][: layout.nodes], [-1, *level.held.get(s, [])]) for s in retained}
        mixed = [level.matrices[s].mixed for s in retained]
        counts = np.cumsum(
            [0, *(layout.comm.rank == 0 if one else len(free[s]) for s, one in zip(free, mixed, strict=True))]
        )
        ranges, self._number = global_ranges(layout.comm, counts[-1]), {}  # of each species' unknown in each slot
        for first, (s, slots), one in zip(ranges[layout.comm.rank] + counts, free.items(), mixed, strict=False):
            slot = layout.slot[s]
            self._number[s] = own = np.full(slot.max(initial=0) + 2, -1)  # the last one is for the slot -1
            own[slots] = layout.comm.bcast(first) if one else first + np.arange(len(slots))
            own[slot] = layout.halo.with_ghosts(own[slot[: layout.nodes]])
        sizes = [
            p.retained_count * (p.retained_count + 1) * n for p, n in zip(level.patterns, layout.padded, strict=True)
        ]
        self._zone_start, unknowns = np.cumsum([0, *sizes]), int(ranges[-1])

        values = sorted((v for s in retained for v in self._values(s)), key=lambda v: v.factor is not None)
        firsts = np.cumsum([0, *(len(v.slots) for v in values)])
        parts = [part for v, first in zip(values, firsts, strict=False) for part in self._products(v, first)]
        value, inverse, rows, columns, signs = np.hstack([np.empty((5, 0), np.int64), *parts])
        ends = np.hstack(layout.comm.allgather(np.array([rows, columns])[:, columns >= 0]))
        position, pattern = _ordering(unknowns, *ends)
        keys = np.repeat(np.arange(unknowns), np.diff(pattern.indptr)) * unknowns + pattern.indices
        entry = np.searchsorted(keys, position[rows] * unknowns + position[columns])
        entry[columns < 0] = len(keys) + unknowns

        local = [
            (position[self._number[s][at]], layout.start[s] + at, *self._diagonal(s, at)) for s, at in free.items()
        ]
        kind = np.empty(unknowns, np.int32)
        kind[position] = np.concatenate(layout.comm.allgather(np.repeat(np.arange(len(retained)), np.diff(counts))))
        edges = [
            np.broadcast_arrays(v.species if v.cross is None else ~v.cross, v.places)
            for v in values
            if v.factor is None
        ]
        others = [np.broadcast_arrays(v.factor, v.places) for v in values if v.factor is not None]
        self.struct = Struct(
            unknowns=unknowns,
            own=sum(map(len, free.values())),
            kinds=len(retained),
            start=pattern.indptr.astype(np.int64),
            middle=np.searchsorted(keys, np.arange(unknowns) * (unknowns + 1)),
            column=pattern.indices.astype(np.int32),
            kind=kind,
            local=_table(local, 4, np.int64),
            edge_count=firsts[len(edges)],
            other_count=firsts[-1] - firsts[len(edges)],
            product_count=len(value),
            edge=_table(edges, 2, np.int32),
            other=_table(others, 2, np.int64),
            product=_table([(value, inverse, entry, position[rows], signs)], 5, np.int32),
            values=np.zeros(firsts[-1]),
            inverse=np.zeros(self._zone_start[-1]),
            blocks=np.zeros(sum(b.size for b, p in zip(level.blocks, level.patterns, strict=True) if p.retained_count)),
            entries=np.zeros(len(keys) + unknowns + 1),
            sums=np.zeros(unknowns * len(retained)),
            work=np.zeros(unknowns),
        )

    def _values(self, s: int) -> Iterator[_Values]:
        level, number, matrix = self._level, self._number, self._level.matrices[s]
        here, there, places = matrix.ends()
        yield _Values(s, s, here, number[s][there], number[s][there] < 0, places)
        slots, factor = matrix.slots if matrix.mixed else np.unique(here), address(level.factors[s:])
        yield _Values(s, s, slots, number[s][slots], 0, _addresses(matrix.surplus, slots), factor)
        if matrix.row_sum is not None:
            yield _Values(s, s, slots, np.full(len(slots), -1), 1, _addresses(matrix.row_sum, slots), factor)
        for index, cross in ((index, cross) for index, cross in enumerate(level.crosses) if cross.row == s):
            t, (_, far, places) = cross.source, cross.ends()
            yield _Values(s, t, here, number[t][far], number[t][far] < 0, places, cross=index)
            yield _Values(s, t, slots, np.full(len(slots), -1), 1, _addresses(cross.row_sum, slots), address(_SIGNS))
        for coupling in (coupling for coupling in level.couplings if coupling.species == s):
            t, rows, slot = coupling.source, matrix.edges.rows, level.layout.slot
            nodes, far = np.unique(rows), number[t][slot[t][matrix.edges.columns]]
            near = number[t][slot[t][nodes]]
            inward, diagonal = _addresses(coupling.inward, np.arange(len(far))), _addresses(coupling.diagonal, nodes)
            yield _Values(s, t, here, far, -1 * (far >= 0), inward, address(_SIGNS))
            yield _Values(s, t, slot[s][nodes], near, -1 * (near >= 0), diagonal, address(_SIGNS[1:]))

    def _zones(self, s: int, slots: NDArray) -> Iterator[tuple[int, NDArray, NDArray]]:
        """Yield each zone of a species, which of the slots lie in it, and their nodes' numbers there."""
        layout = self._level.layout
        for zone in np.flatnonzero(layout.members[:, s]).tolist():
            nodes = slots.astype(np.int64) - layout.within[zone, s]
            chosen = np.flatnonzero((nodes >= 0) & (nodes < layout.padded[zone]))
            yield zone, chosen, nodes[chosen]

    def _inverse(self, zone: int, r: int | None, s: int, nodes: NDArray) -> NDArray:
        """Return where an entry of the inverse blocks lies, or without a row ``r`` the leak."""
        pattern = self._level.patterns[zone]
        retained = pattern.rows[len(pattern.rows) - pattern.retained_count :]
        entry = (len(retained) if r is None else retained.index(r)) * len(retained) + retained.index(s)
        return self._zone_start[zone] + entry * self._level.layout.padded[zone] + nodes

    def _diagonal(self, s: int, slots: NDArray) -> NDArray:
        """Return where the leak and the diagonal of the inverse block lie."""
        result = np.empty((2, len(slots)), np.int64)
        for zone, chosen, nodes in self._zones(s, slots):
            result[:, chosen] = [self._inverse(zone, r, s, nodes) for r in (None, s)]
        return result

    def _products(self, values: _Values, first: int) -> Iterator[NDArray]:
        """Yield what the values add to each row that the inverse blocks lead to from theirs."""
        layout, s, counts = self._level.layout, values.species, np.broadcast_to(values.counts, len(values.slots))
        for zone, chosen, nodes in self._zones(s, values.slots):
            for r in self._level.patterns[zone].reached_from(s):
                rows, signs = self._number[r][layout.within[zone, r] + nodes], counts[chosen] * (r == values.source)
                found = np.array(
                    [first + chosen, self._inverse(zone, r, s, nodes), rows, values.columns[chosen], signs]
                )
                yield found[:, (rows >= 0) & ((found[3] >= 0) | (signs != 0))]


def _addresses(array: Any, index: NDArray) -> NDArray[np.int64]:
    return array.ctypes.data + array.itemsize * index.astype(np.int64)


def _table(parts: list[Any], width: int, kind: Any) -> NDArray:
    return np.hstack([np.empty((width, 0), np.int64), *map(np.array, parts)]).T.astype(kind, order="C")


def _ordering(size: int, rows: NDArray, columns: NDArray) -> tuple[NDArray, csr_array]:
    """Return the position of each unknown in an order that fills in little, and the pattern of the factors.

    SuperLU finds both, from a Laplacian with the same pattern. That is barely regular, so that no entry underflows.
    """
    if not size:
        return np.empty(0, np.int64), csr_array((0, 0))
    graph = csc_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
    graph = graph + graph.T
    laplacian = csc_array(diags_array(graph.sum(axis=0) + _SHIFT) - graph)
    factors = splu(laplacian, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    pattern = csr_array(abs(factors.L) + abs(factors.U))
    pattern.sort_indices()
    return factors.perm_c.astype(np.int64), pattern
