"""One level of the matrix of an implicit stage: a small block at each node, and each species' stencil."""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..operators.elimination import Entry, elimination, markowitz
from ..support.native import DOUBLE, INTEGER, POINTER, addresses, aligned_zeros
from ..support.parallel import Array, global_max
from .layout import Layout
from .stencil import Stencil

_KERNELS: dict[str, Sequence[type]] = {  # with their arguments after the level
    "factorise": [],
    "add_diagonal": [POINTER, DOUBLE],
    "relax": [INTEGER, POINTER],
    "relax_product": [POINTER] * 2,
    "sweep": [INTEGER, *[POINTER] * 4],
    "complete": [POINTER] * 2,
    "residual": [*[POINTER] * 3, DOUBLE, POINTER, POINTER],
    "diffuse": [POINTER] * 2,
    "descend": [POINTER] * 2,
    "ascend": [POINTER] * 3,
    "pack": [POINTER] * 3,
    "unpack": [POINTER] * 3,
    "largest": [POINTER] * 3,
}


class Pattern:
    """The entries of the blocks in one zone, among the species in ``rows``, and how to eliminate them.

    The species that are not ``moving`` go first. What remains is a smaller system for the others, and only that takes
    part in the iterations.

    Attributes
    ----------
    index
        The number of each entry, fill-in included, by its two species.
    """

    def __init__(self, rows: Sequence[int], entries: Iterable[Entry], moving: NDArray[np.bool_]) -> None:
        coupled, position = np.eye(len(rows), dtype=bool), {row: i for i, row in enumerate(rows)}
        for i, j in entries:
            coupled[position[i], position[j]] = True
        order, filled = markowitz(coupled, moving[np.array(rows, int)])
        self.rows, self.moving = [rows[i] for i in order], moving
        places, factor, solve = elimination(filled[np.ix_(order, order)])
        self.index = {(self.rows[i], self.rows[j]): e for (i, j), e in places.items() if j < len(rows)}
        # An operation of a solve changes one right-hand side, by way of one entry of the factors.
        ends, still = {e: entry for entry, e in places.items()}, int((~moving[self.rows]).sum()) if rows else 0
        among_moving = [op for op in solve if min(ends[op[1]]) >= still]
        to_still = [op for op in solve if ends[op[1]][0] < still and ends[op[1]][0] <= ends[op[1]][1]]
        self._operations = [np.array(table, np.int32) for table in (factor, solve, among_moving, to_still)]
        self.struct = [len(rows) - still]  # the end of the struct Zone
        for table in self._operations:
            self.struct += [len(table), table.ctypes.data]


class Level:
    """The matrix ``W = B - N``. ``B`` has the blocks and a damped diagonal of diffusion, and ``N`` the rest of that.

    Parameters
    ----------
    stencils, factors
        Each species' diffusion matrix is its factor times its stencil.

    Attributes
    ----------
    blocks
        For each zone, a row of nodal values for each entry. They lack diffusion until `factorise` overwrites them.
    diagonals
        For each species, its diagonal entries in each of its zones, with the slot at which they start.
    packed
        The length of a vector that has just the own values of the moving species.
    held
        The slots of Dirichlet values, by the row of their species.
    u, x
        Work vectors. ``u`` holds the right-hand side of a cycle, and then its result.
    """

    def __init__(
        self, layout: Layout, patterns: Sequence[Pattern], stencils: Sequence[Stencil], factors: Array
    ) -> None:
        self.layout, self.patterns, self.stencils, self.factors = layout, patterns, stencils, factors
        self.blocks = [aligned_zeros(len(p.index), nodes) for p, nodes in zip(patterns, layout.padded, strict=True)]
        self.u, self.x, moving = layout.zeros(), layout.zeros(), patterns[0].moving
        self.coarse: Level | None = None
        self.held: dict[int, NDArray] = {}
        self._own_parents: dict[int, NDArray] = {}

        # The structs of level.c
        ends = np.cumsum(layout.length * moving)
        self.packed, within = int(ends[-1]), layout.within
        parts = zip(layout.start, layout.length, np.where(moving, ends - layout.length, -1), stencils, strict=True)
        self._species = np.array([[start, 0, n, at, s.parent.ctypes.data, *s.struct] for start, n, at, s in parts])
        self._members = [
            np.array(
                sorted(
                    ([row, starts[row], place, p.index[row, row]] for place, row in enumerate(p.rows)),
                    key=lambda member: (not moving[member[0]], stencils[member[0]].row),
                )
            )
            for starts, p in zip(within, patterns, strict=True)
        ]
        self._zones = np.array(
            [
                [block.shape[1], len(at), len(block), *addresses(block, at), *p.struct]
                for block, at, p in zip(self.blocks, self._members, patterns, strict=True)
            ],
            np.int64,
        )
        self._struct = np.array([len(stencils), len(patterns), *addresses(self._species, self._zones, factors)])
        self._run = {
            name: partial(layout.kernels.function(name, POINTER, *arguments), self._struct.ctypes.data)
            for name, arguments in _KERNELS.items()
        }
        self._u, self._x = addresses(self.u, self.x)
        self.diagonals = [
            [
                (b[p.index[row, row]], s[row])
                for b, p, s in zip(self.blocks, patterns, within, strict=True)
                if row in p.rows
            ]
            for row in range(len(stencils))
        ]

    def link(self, coarse: "Level", parent: NDArray[np.int32]) -> None:
        """Make ``coarse`` the next level, on which each local node has a ``parent``."""
        self.coarse, self._species[:, 1], own = coarse, coarse.layout.start, parent[: self.layout.nodes]
        position = np.append(coarse.layout.rank_in_zone, np.int32(-1))[own]
        self._parents = [position[self.layout.zone[: len(own)] == z] for z in range(len(self.blocks))]

    def hold(self, row: int, slots: NDArray) -> None:
        """Take the Dirichlet values of a species out of the unknowns, once the next level is linked."""
        self.held[row], self._own_parents[row] = slots, self.stencils[row].parent.copy()
        self._own_parents[row][slots] = -1
        self._species[row, 4] = self._own_parents[row].ctypes.data

    def diffuse(self, c: Array, out: Array) -> None:
        """Subtract ``K c`` from ``out``."""
        self.layout.exchange(c)
        self._run["diffuse"](*addresses(c, out))

    def residual(self, c: Array, base: Array, mass: Array, factor: float, f: Array, out: Array) -> None:
        """Set ``out`` to ``factor * mass * (c - base) - f``."""
        self._run["residual"](*addresses(c, base, mass), factor, *addresses(f, out))

    def pack(self, x: Array, scale: Array, packed: Array) -> None:
        """Set a ``packed`` vector to the moving species of ``x``, each times its ``scale``."""
        self._run["pack"](*addresses(x, scale, packed))

    def unpack(self, packed: Array, scale: Array) -> None:
        """Set the moving species of ``x`` to a ``packed`` vector, each times its ``scale``."""
        self._run["unpack"](*addresses(packed, scale), self._x)

    def complete(self, out: Array) -> None:
        """Add the moving species of ``x`` to ``out``, and to the others what their blocks make them follow with."""
        self._run["complete"](self._x, out.ctypes.data)

    def sizes(self, *vectors: Array | tuple[Array, Array]) -> Array:
        """Return the largest magnitude of each species (columns) in each vector, or difference of two (rows)."""
        result = np.empty((len(vectors), len(self.stencils)))
        for vector, out in zip(vectors, result, strict=True):
            self._run["largest"](*addresses(*(vector if isinstance(vector, tuple) else (vector, None)), out))
        return global_max(self.layout.comm, result)

    def add_to_diagonal(self, row: int, slots: NDArray, values: Array) -> None:
        """Add values at some slots to one species' diagonal entries."""
        for entries, start in self.diagonals[row]:
            here = (slots >= start) & (slots < start + len(entries))
            entries[slots[here] - start] += values[here]

    def add_to_diagonals(self, vector: Array, factor: float) -> None:
        """Add a multiple of a vector to all diagonal entries."""
        self._run["add_diagonal"](vector.ctypes.data, factor)

    def restrict(self, coarse: "Level") -> None:
        """Give each aggregate the sum of its nodes' blocks."""
        for parent, block, sums in zip(self._parents, self.blocks, coarse.blocks, strict=True):
            sums.fill(0)
            fine = *addresses(parent, block), block.shape[1]
            self.layout.kernels.sum_rows(len(block), len(parent), *fine, sums.ctypes.data, sums.shape[1])

    def factorise(self) -> None:
        """Turn the blocks into the factors of ``B``."""
        for row, slots in self.held.items():  # so that their pivots come to zero
            stencil = self.stencils[row]
            self.add_to_diagonal(row, slots, -self.factors[row] * (stencil.diagonal[slots] + stencil.surplus[slots]))
        self._run["factorise"]()

    def relax(self, whole: bool) -> None:
        """Set ``u`` to ``B^-1 u``. Unless it is to be ``whole``, that is done for the moving species alone."""
        self._run["relax"](whole, self._u)

    def relax_product(self) -> None:
        """Set ``u`` to ``B^-1 W x``. That is ``x - B^-1 N x``, free of the blocks, whose entries may be huge."""
        self.layout.exchange(self.x)
        self._run["relax_product"](self._x, self._u)

    def descend(self, coarse: "Level") -> None:
        """After relaxing, the residual is ``N u``. Hand it to the next level."""
        self.layout.exchange(self.u)
        coarse.u.fill(0)
        self._run["descend"](self._u, coarse._u)

    def ascend(self, coarse: "Level") -> None:
        """Set ``x`` to ``u`` with the next level's correction."""
        self._run["ascend"](self._u, coarse._u, self._x)

    def sweep(self, whole: bool, scaled: tuple[Array, Array] | None = None) -> None:
        """Add ``B^-1 N x`` to ``u``. With a ``scaled`` pair, the sum times its first is packed into its second."""
        self.layout.exchange(self.x)
        self._run["sweep"](whole, self._x, self._u, *(addresses(*scaled) if scaled else (0, 0)))
