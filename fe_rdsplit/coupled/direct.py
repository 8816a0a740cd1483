"""Set up the sparse factorisation of one level."""

import numpy as np
import petsctools
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from ..support.native import Struct
from ..support.parallel import global_ranges
from .level import Level

_LARGEST_COPIED = 20_000  # unknowns that every rank factorises for itself


class Direct:
    """The LU factors of a level's whole matrix, as the ``struct`` Direct of ``multigrid.c``.

    They are found without pivoting, which keeps exact zeros, and tiny values right to their own last digits.
    """

    def __init__(self, level: Level) -> None:
        layout, comm = level.layout, level.layout.comm
        free = [np.setdiff1d(s[: layout.nodes], [-1, *level.held.get(row, [])]) for row, s in enumerate(layout.slot)]
        counts = np.cumsum([0, *map(len, free)])
        first, number = global_ranges(comm, counts[-1])[comm.rank], []  # of each species' unknown in each slot
        for row, (slot, slots) in enumerate(zip(layout.slot, free, strict=True)):
            number.append(own := np.full(slot.max(initial=0) + 2, -1))  # the last one is for the slot -1
            own[slots] = first + counts[row] + np.arange(len(slots))
            own[slot] = layout.halo.with_ghosts(own[slot[: layout.nodes]])

        # The matrix's entries, each as its row, its column and where its value comes from
        diagonal = [(number[r][slots],) * 2 + (level.entries((r, r), slots),) for r, slots in enumerate(free)]
        couplings, edges = [], []
        for i, j in dict.fromkeys((i, j) for pattern in level.patterns for i, j in pattern.index if i != j):
            here, there = layout.slot[i][: layout.nodes], layout.slot[j][: layout.nodes]
            couplings.append(_among_unknowns(number[i][here], number[j][there], level.entries((i, j), here)))
        for row, stencil in enumerate(level.stencils):
            here, there, place = stencil.ends()
            edges.append(_among_unknowns(number[row][here], number[row][there], place + 1))
        rows, columns, sources = map(np.concatenate, zip(*diagonal, *couplings, *edges, strict=True))
        in_blocks = len(sources) - sum(len(edge[0]) for edge in edges)

        self._matrix = PETSc.Mat().createAIJ([(counts[-1], None)] * 2, comm=comm)
        self._matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        self._matrix.setValuesCOO(values := (rows == columns).astype(float))
        self._vectors, self._factors = self._matrix.createVecs(), _factorisation(self._matrix)
        self.struct = Struct(
            unknowns=counts[-1],
            couplings=in_blocks - counts[-1],
            edges=len(sources) - in_blocks,
            unknown=_by_species(free),
            entry=sources[:in_blocks].copy(),
            edge=_by_species([place - 1 for *_, place in edges]),
            values=values,
            matrix=self._matrix.handle,
            factors=self._factors.handle,
            b=self._vectors[0].handle,
            x=self._vectors[1].handle,
        )


def _among_unknowns(rows: NDArray, columns: NDArray, sources: NDArray) -> tuple[NDArray, ...]:
    kept = (rows >= 0) & (columns >= 0) & (sources != 0)
    return rows[kept], columns[kept], sources[kept]


def _by_species(parts: list[NDArray]) -> NDArray[np.int32]:
    species = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    return np.column_stack([species, np.concatenate(parts)]).astype(np.int32)


def _factorisation(matrix: PETSc.Mat) -> PETSc.PC:
    """Analyse the pattern now, while the options are at hand."""
    factors, ranks = PETSc.PC().create(matrix.comm), matrix.comm.size
    factors.setOperators(matrix)
    options = {"pc_type": "lu", "pc_factor_mat_ordering_type": "qmd", "pc_factor_zeropivot": 1e-300}
    if matrix.size[0] > _LARGEST_COPIED:
        options["pc_factor_mat_ordering_type"] = "nd"
    if matrix.size[0] > _LARGEST_COPIED and ranks > 1:
        options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_cntl_1": 0}
    elif ranks > 1:
        options = {"pc_type": "redundant", "redundant": options | {"pc_factor_mat_solver_type": "petsc"}}
    petsctools.set_from_options(factors, options, default_prefix="rdsplit_direct")
    with petsctools.inserted_options(factors):
        factors.setUp()
        factors.apply(*matrix.createVecs())
    return factors
