"""Drive ``clenshaw.c``, and exchange the halo while it works on rows that need none."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from mpi4py import MPI

from ..support.native import DOUBLE, INTEGER, POINTER, Library, addresses, aligned_zeros
from ..support.parallel import Array, global_max
from .graph import SLICE, Graph

WIDTHS = (1, 2, 4, 8)  # how many vectors one product can take
_WAVE_BYTES = 6e6  # a wave carries as many terms as keep its levels within this much cache


@cache
def _unit(width: int) -> MPI.Datatype:
    return MPI.DOUBLE if width == 1 else MPI.DOUBLE.Create_contiguous(width).Commit()


class Clenshaw:
    """Evaluates series in the operator of a graph. Kernels and work arrays are made on first use."""

    def __init__(self, comm: MPI.Comm, graph: Graph) -> None:
        self._comm, self._graph = comm, graph
        self._workspaces: dict[int, tuple[Any, int, list[Array]]] = {}

    def _workspace(self, width: int) -> tuple[Any, int, list[Array]]:
        if width not in self._workspaces:
            prelude = f"#define SLICE {SLICE}\n#define WIDTH {width}"
            library = Library(
                self._comm,
                prelude,
                ["support/lanes.h", "operators/graph.h", "operators/clenshaw.c"],
                ["-fno-tree-vectorize"],
            )
            kernel = library.function("wave", *[POINTER] * 5, DOUBLE, DOUBLE, *[INTEGER] * 7)
            rows = self._graph.slots + self._graph.ghosts
            level_bytes = (12 * self._graph.weights.size + 24 * width * rows) / max(self._graph.levels, 1)
            depth = int(np.clip(_WAVE_BYTES / global_max(self._comm, level_bytes + 1), 4, 32))
            self._workspaces[width] = kernel, depth, [aligned_zeros(rows, width) for _ in range(3)]
        return self._workspaces[width]

    def run(self, coefficients: Sequence[Array], vectors: Sequence[Array], alpha: float, beta: float) -> list[Array]:
        """Return ``sum_k c_k T_k((alpha - beta A) / 2) u`` for each pair ``c``, ``u``."""
        graph, width = self._graph, next(width for width in WIDTHS if width >= len(vectors))
        kernel, depth, (u, *blocks) = self._workspace(width)
        count = max(2, *map(len, coefficients)) - 1
        table = aligned_zeros(count + 1, width)
        for j, (c, vector) in enumerate(zip(coefficients, vectors, strict=True)):
            table[: len(c), j], u[:, j][graph.slot] = c, vector
        u[:, len(vectors) :] = 0
        for j in range(width):
            np.multiply(u[:, j], table[-1, j], out=blocks[0][:, j])
        blocks[1].fill(0)

        wave = partial(kernel, graph.address, *addresses(table, u, *blocks), alpha, beta, count)
        messages = [(_unit(width), block[: graph.slots], block[graph.slots :], MPI.REPLACE) for block in blocks]
        for first in range(0, count, depth):
            terms = min(depth, count - first)
            self._send_wave(partial(wave, first, terms), [messages[(first + k) % 2] for k in range(terms)])
        return [blocks[count % 2][:, j][graph.slot] for j in range(len(vectors))]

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
