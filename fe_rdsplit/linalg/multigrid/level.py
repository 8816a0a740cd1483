"""One level of the matrix of an implicit step: a small block at each node, and each species' matrix."""

import weakref
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...support.native import INTEGER, POINTER, Struct, address, addresses, aligned_zeros
from ...support.parallel import Array
from ..elimination import Entry, elimination, markowitz
from .layout import Layout
from .matrix import TransportMatrix


class Reactions(NamedTuple):
    """Each reaction's ``changes`` by species, and the reaction and the species of each of the ``partials``.

    The first so many are ``instant``.
    """

    changes: Sequence[Mapping[int, float]]
    partials: Sequence[tuple[int, int]]
    instant: int = 0


class Coupling(NamedTuple):
    """How the transport of one ``species`` changes with a ``source``, as the struct Coupling of ``level.h`` has it."""

    species: int
    source: int
    inward: Array
    diagonal: Array


class Pattern:
    """The entries of the blocks in one zone, among the species in ``rows``, and how to eliminate them.

    The species that are not ``retained`` go first. What remains is a smaller system for the others, and only that takes
    part in the iterations. The well-``mixed`` ones are among them.

    Attributes
    ----------
    index
        The number of each entry, fill-in included, by its two species.
    """

    def __init__(
        self,
        rows: Sequence[int],
        entries: Iterable[Entry],
        reactions: Reactions,
        retained: NDArray[np.bool_],
        mixed: NDArray[np.bool_],
    ) -> None:
        coupled, position = np.eye(len(rows), dtype=bool), {row: i for i, row in enumerate(rows)}
        for i, j in entries:
            coupled[position[i], position[j]] = True
        order, filled = markowitz(coupled, retained[np.array(rows, int)])
        self.rows, self.retained = [rows[i] for i in order], retained
        places, factor, solve = elimination(filled[np.ix_(order, order)])
        self.index = {(self.rows[i], self.rows[j]): e for (i, j), e in places.items() if j < len(rows)}
        # An operation of a solve changes one right-hand side, by way of one entry of the factors.
        ends, condensed = {e: entry for entry, e in places.items()}, int((~retained[self.rows]).sum()) if rows else 0
        among_retained = [op for op in solve if min(ends[op[1]]) >= condensed]
        to_condensed = [op for op in solve if ends[op[1]][0] < condensed and ends[op[1]][0] <= ends[op[1]][1]]
        self._operations = [np.array(table, np.int32) for table in (factor, solve, among_retained, to_condensed)]
        self.retained_count = len(rows) - condensed
        self.struct = [self.retained_count]  # the end of the struct Zone
        for table in self._operations:
            self.struct += [len(table), table.ctypes.data]

        place, self._entries = {row: i for i, row in enumerate(self.rows)}, np.full(coupled.shape, -1)
        for (i, j), entry in self.index.items():
            self._entries[place[i], place[j]] = entry
        self._stoichiometry = np.array([[net.get(row, 0) for net in reactions.changes] for row in self.rows], float)
        self._partials = np.array([(r, place[j]) for r, j in reactions.partials], np.int32)
        self.struct += [address(self._entries), len(reactions.changes), len(self._partials)]
        self._mixed = mixed[np.array(self.rows, int)]
        self.struct += [*addresses(self._stoichiometry, self._partials), reactions.instant, address(self._mixed)]
        self.struct += [bool(reactions.instant or self._mixed.any()), 0, 0, 0]

    @cached_property
    def _inverse(self) -> NDArray[np.bool_]:
        """The pattern of a block's inverse among the retained species."""
        condensed = len(self.rows) - self.retained_count
        reached = self._entries[condensed:, condensed:] >= 0
        for k in range(len(reached)):
            reached |= reached[:, k, None] & reached[k]
        return reached

    def reached_from(self, row: int) -> list[int]:
        """Return the retained species that respond to a source of one of them."""
        retained = self.rows[len(self.rows) - self.retained_count :]
        return [retained[i] for i in np.flatnonzero(self._inverse[:, retained.index(row)])]


class Level:
    """The matrix ``W = B - N + C``. ``B`` has the blocks and a damped diagonal of transport, and ``N`` the rest.

    Parameters
    ----------
    matrices, factors
        Each species' diffusion matrix is its factor times its matrix.
    couplings
        ``C``, which is how those matrices change with the concentrations.

    Attributes
    ----------
    blocks
        For each zone, a row of nodal values for each entry. They lack diffusion until their factors replace them.
    packed
        The length of a vector that has just the own values of the retained species.
    crosses
        The matrices of the struct Cross.
    held
        The slots of Dirichlet values, by the row of their species.
    u, x
        Work vectors. A cycle takes its right-hand side from ``u``, and leaves its result in ``x``.
    """

    def __init__(
        self,
        layout: Layout,
        patterns: Sequence[Pattern],
        matrices: Sequence[TransportMatrix],
        factors: Array,
        couplings: Sequence[Coupling] = (),
    ) -> None:
        self.layout, self.patterns, self.matrices, self.factors = layout, patterns, matrices, factors
        self.blocks = [aligned_zeros(len(p.index), nodes) for p, nodes in zip(patterns, layout.padded, strict=True)]
        self.u, self.x, retained = layout.zeros(), layout.zeros(), patterns[0].retained
        self.held: dict[int, NDArray] = {}
        self._own_parents: dict[int, NDArray] = {}
        self._additions: Struct | None = None
        self._cleared = np.empty(0, np.int64)

        # The structs of level.h
        ends = np.cumsum(layout.length * retained)
        self.packed = int(ends[-1])
        parts = zip(np.where(retained, ends - layout.length, -1), matrices, strict=True)
        self._species = np.array([[at, s.parent.ctypes.data, *s.struct] for at, s in parts])
        self._members = [
            np.array(
                sorted(
                    ([row, starts[row], place, p.index[row, row]] for place, row in enumerate(p.rows)),
                    key=lambda member: (not retained[member[0]], matrices[member[0]].row),
                )
            )
            for starts, p in zip(layout.within, patterns, strict=True)
        ]
        self._parents = [np.empty(count, np.int32) for count in layout.counts]
        self._zones = np.array(
            [
                [block.shape[1], len(at), len(block), *addresses(block, at, parent), len(parent), *p.struct]
                for block, at, parent, p in zip(self.blocks, self._members, self._parents, patterns, strict=True)
            ],
            np.int64,
        )
        release = layout.kernels.function("release", INTEGER, POINTER)
        weakref.finalize(self, lambda zones: release(len(zones), address(zones)), self._zones).atexit = False
        self.couplings, chain = couplings, None
        for species, source, inward, diagonal in couplings:
            edges = matrices[species].edges
            chain = Struct(
                species=species,
                source=source,
                bounds=edges.bounds(layout.nodes),
                columns=layout.slot[source][edges.columns],
                inward=inward,
                diagonal=diagonal,
                next=chain,
            )
        self.struct = Struct(
            layout=layout.struct,
            zone_count=len(patterns),
            species=self._species,
            zones=self._zones,
            factor=factors,
            u=self.u,
            x=self.x,
            single_u=layout.zeros(np.float32),
            single_x=layout.zeros(np.float32),
            packed=self.packed,
            additions=None,
            cleared_count=0,
            cleared=None,
            coarse=None,
            couplings=chain,
            coupled=layout.zeros() if couplings else None,
            cross_count=0,
            crosses=None,
        )
        self.crosses: list[TransportMatrix] = []

    def add_cross(self, matrix: TransportMatrix) -> None:
        """Make a matrix between two species a part of ``B - N``."""
        self.crosses.append(matrix)
        self.struct["cross_count"] = len(self.crosses)
        self.struct["crosses"] = np.array([[cross.row, cross.source, *cross.struct] for cross in self.crosses])

    def link(self, coarse: "Level", parent: NDArray[np.int32]) -> None:
        """Make ``coarse`` the next level, on which each local node has a ``parent``."""
        self.struct["coarse"], nodes = coarse.struct, self.layout.nodes
        position = np.append(coarse.layout.rank_in_zone, np.int32(-1))[parent[:nodes]]
        for zone, parents in enumerate(self._parents):
            parents[:] = position[self.layout.nodes_in(zone)]

    def entries(self, entry: Entry, slots: NDArray) -> NDArray[np.int64]:
        """Return the address of an entry of the blocks at some slots of its first species, or zero if it has none."""
        result = np.zeros(len(slots), np.int64)
        for block, pattern, starts in zip(self.blocks, self.patterns, self.layout.within, strict=True):
            if entry in pattern.index:
                nodes = slots.astype(np.int64) - starts[entry[0]]
                here = (nodes >= 0) & (nodes < block.shape[1])
                result[here] = block[pattern.index[entry]].ctypes.data + block.itemsize * nodes[here]
        return result

    def add_to_blocks(self, entry: Entry, slots: NDArray, values: Array, factor: Array) -> None:
        """From now on, add what ``values`` and ``factor`` then hold to an entry, at some slots of its first species."""
        entries = self.entries(entry, slots)
        self.struct["additions"] = self._additions = Struct(
            count=len(slots), entries=entries, values=values, factor=factor, next=self._additions
        )

    def hold(self, row: int, nodes: NDArray) -> None:
        """Take the Dirichlet values of a species out of the unknowns, once the next level is linked."""
        slot = self.layout.slot
        self.held[row] = np.union1d(self.held.get(row, slot[row][:0]), slot[row][nodes])
        self._own_parents[row] = self.matrices[row].parent.copy()
        self._own_parents[row][self.held[row]] = -1
        self._species[row, 1] = self._own_parents[row].ctypes.data
        involved = {entry for pattern in self.patterns for entry in pattern.index if row in entry}
        found = np.concatenate([self._cleared, *(self.entries(entry, slot[entry[0]][nodes]) for entry in involved)])
        self.struct["cleared"] = self._cleared = found[found != 0]
        self.struct["cleared_count"] = len(self._cleared)
