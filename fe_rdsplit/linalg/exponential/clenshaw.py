"""Drive ``clenshaw.c``, and exchange the halo while it works on rows that need none."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from mpi4py import MPI

from ...support.native import DOUBLE, INTEGER, POINTER, Library, addresses, aligned_zeros, pointers
from ...support.parallel import Array, global_max
from .graph import Graph

WIDTHS = (1, 2, 4, 8)  # how many vectors one product can take
_WAVE_BYTES = 3e6  # A wave carries as many terms as keep its levels within this, about one core's share of the cache.
_WAVE_DEPTH = 4, 32  # terms in a wave. Fewer would reuse little, and more gain nothing.
_SINGLE_SIZE = 2.0**40  # to which vectors are scaled for single precision, far from either end of its range


@cache
def _unit(size: int) -> MPI.Datatype:
    return MPI.INT32_T if size == 4 else MPI.INT32_T.Create_contiguous(size // 4).Commit()


class _Workspace:
    """The kernels and arrays for ``width`` vectors of one ``kind`` of number."""

    def __init__(self, comm: MPI.Comm, graph: Graph, width: int, kind: str) -> None:
        size, rows = np.dtype(kind).itemsize, graph.slots + graph.ghosts
        prelude = f"#define WIDTH {width}\n#define BYTES {size}"
        sources = ["support/lanes.h", "linalg/ellpack.h", "linalg/exponential/graph.h", "linalg/exponential/clenshaw.c"]
        function = Library(comm, prelude, sources, ["-fno-tree-vectorize"]).function
        self.wave = function("wave", *[POINTER] * 5, DOUBLE, DOUBLE, *[INTEGER] * 7)
        self.enter = function("enter", INTEGER, *[POINTER] * 7)
        self.leave = function("leave", INTEGER, *[POINTER] * 3, INTEGER, POINTER)
        level_bytes = ((4 + size) * graph.weights.size + 3 * size * width * rows) / max(graph.levels, 1)
        self.depth = int(np.clip(_WAVE_BYTES / global_max(comm, level_bytes + 1), *_WAVE_DEPTH))
        self.u, *self.blocks = (aligned_zeros(rows, width, kind) for _ in range(3))
        unit = _unit(size * width)
        self.messages = [(unit, block[: graph.slots], block[graph.slots :], MPI.REPLACE) for block in self.blocks]


class Clenshaw:
    """Evaluates series in the operator of a graph. Kernels and work arrays are made on first use."""

    def __init__(self, comm: MPI.Comm, graph: Graph) -> None:
        self._graph, self._workspace = graph, cache(partial(_Workspace, comm, graph))

    def run(
        self, coefficients: Sequence[Array], vectors: Sequence[Array], alpha: float, beta: float, sizes: Any = None
    ) -> Array:
        """Return a row ``sum_k c_k T_k((alpha - beta A) / 2) u`` for each pair ``c``, ``u``.

        Given the ``sizes`` of the vectors, it works in single precision.
        """
        graph, width = self._graph, next(width for width in WIDTHS if width >= len(vectors))
        kind, scales, struct = "f8", np.zeros(width), graph.struct
        scales[: len(vectors)] = 1 if sizes is None else _SINGLE_SIZE / sizes
        if sizes is not None:
            kind, struct, beta = "f4", graph.in_single_precision(beta), 1
        work, count = self._workspace(width, kind), max(2, *map(len, coefficients)) - 1
        table, result = aligned_zeros(count + 1, width, kind), np.empty((len(vectors), len(graph.slot)))
        for j, c in enumerate(coefficients):
            table[: len(c), j] = c
        given = [np.ascontiguousarray(vectors[min(j, len(vectors) - 1)], float) for j in range(width)]
        arrays = graph.node, pointers(given), scales, table[-1], work.u, *work.blocks
        work.enter(graph.slots, *addresses(*arrays))

        wave = partial(work.wave, struct, *addresses(table, work.u, *work.blocks), alpha, beta, count)
        for first in range(0, count, work.depth):
            terms = min(work.depth, count - first)
            self._send_wave(partial(wave, first, terms), [work.messages[(first + k) % 2] for k in range(terms)])
        sums = addresses(graph.slot, work.blocks[count % 2], scales)
        work.leave(len(graph.slot), *sums, len(vectors), *addresses(result))
        return result

    def _send_wave(self, wave: Any, messages: list[tuple]) -> None:
        """Run one wave. Only level 0 needs ghosts, and they travel while the other levels are computed."""
        halo, top = self._graph.halo, self._graph.levels
        if halo is None:
            wave(top, -len(messages), 0, top)
            return
        for k, message in enumerate(messages):
            halo.bcastBegin(*message)
            wave(1 - k if k else top, 1 - k, 1, top)
            halo.bcastEnd(*message)
            wave(-k, -k, 0, 0)
