"""Solve on one level by a sparse factorisation."""

import numpy as np
import petsctools
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from .level import Level

_LARGEST_COPIED = 20_000  # unknowns that every rank factorises for itself


class Direct:
    """The LU factors of a level's whole matrix.

    They are found without pivoting, which keeps exact zeros, and tiny values right to their own last digits.
    """

    def __init__(self, level: Level) -> None:
        self._level, layout = level, level.layout
        first = sum(layout.comm.allgather(layout.size)[: layout.comm.rank])
        own = first + np.arange(layout.size)
        number = own.astype(float)
        layout.exchange(number)
        rows, columns = [own], [own]
        self._diagonals, self._couplings = [], list[NDArray]()
        for starts, pattern, block in zip(layout.segment, level.patterns, level.blocks, strict=True):
            ends = starts[np.array(list(pattern.index), int).reshape(-1, 2).T][:, :, None] + np.arange(block.shape[1])
            self._couplings.append(np.array([e for (i, j), e in pattern.index.items() if i != j], int))
            rows.append(own[ends[0, self._couplings[-1]].ravel()])
            columns.append(own[ends[1, self._couplings[-1]].ravel()])
            self._diagonals += [(block[e], ends[0, e]) for (i, j), e in pattern.index.items() if i == j]
        self._edges = []
        for row, (start, stencil) in enumerate(zip(layout.start, level.stencils, strict=True)):
            here, there, weights = stencil.ends()
            rows.append(own[start + here])
            columns.append(number[start + there])
            self._edges.append((weights, ~np.isin(here, level.held.get(row, []))))

        self._matrix = PETSc.Mat().createAIJ([(layout.size, None)] * 2, comm=layout.comm)
        self._matrix.setPreallocationCOO(*(np.concatenate(ends).astype(PETSc.IntType) for ends in (rows, columns)))
        self._b = PETSc.Vec().createWithArray(level.x, comm=layout.comm)
        self._x = PETSc.Vec().createWithArray(level.u, comm=layout.comm)
        self._pc = PETSc.PC().create(layout.comm)
        self._pc.setOperators(self._matrix)
        options = {"pc_type": "lu", "pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 1e-300}
        if self._matrix.size[0] > _LARGEST_COPIED and layout.comm.size > 1:
            options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_cntl_1": 0}
        elif layout.comm.size > 1:
            options = {"pc_type": "redundant", "redundant": options | {"pc_factor_mat_solver_type": "petsc"}}
        petsctools.set_from_options(self._pc, options, default_prefix="rdsplit_direct")
        self._ready = False

    def factorise(self) -> None:
        """Take the level's blocks, which must not have been factorised themselves."""
        level, layout = self._level, self._level.layout
        diagonal, edges = np.ones(layout.size), []
        for values, slots in self._diagonals:
            diagonal[slots] = values
        for row, (stencil, (weights, free)) in enumerate(zip(level.stencils, self._edges, strict=True)):
            layout.part(diagonal, row)[:] += level.factors[row] * stencil.diagonal
            edges.append(-level.factors[row] * weights() * free)
            layout.part(diagonal, row)[level.held.get(row, [])] = 0
        diagonal[diagonal == 0] = 1  # where there is no unknown
        blocks = (block[entries].ravel() for block, entries in zip(level.blocks, self._couplings, strict=True))
        self._matrix.setValuesCOO(np.concatenate([diagonal, *blocks, *edges]))
        if self._ready:
            self._pc.setUp()
        else:
            with petsctools.inserted_options(self._pc):
                self._pc.setUp()
                self.solve()
            self._ready = True

    def solve(self) -> None:
        """Set the level's ``u`` to ``W^-1 u``."""
        self._b.array_w[:] = self._level.u
        self._pc.apply(self._b, self._x)
