"""The lumped equation ``M dc/dt = f(t, c)`` for all species at once, and the matrix of an implicit stage."""

from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from ..discrete.state import State
from ..errors import StepError
from ..problem import Problem
from ..support.native import addresses
from ..support.parallel import Array, global_max, global_sum
from ..terms.production import Production
from ..terms.rates import RateConstants
from ..terms.walls import Walls
from .couplings import Couplings
from .level import Pattern
from .multigrid import Multigrid


class Pace(NamedTuple):
    """The fastest rate at which a species ``decays`` on average, and the fastest at which one ``grows`` anywhere."""

    decays: float
    grows: float


class System:
    """``f = M r(c) - (K + B) c + b``, on vectors in the order of `layout`.

    Attributes
    ----------
    c, f
        The argument and the result of `evaluate`.
    mass
        ``M``. It is zero wherever there is no unknown, as at a Dirichlet value.
    walls
        The boundary conditions, by the row of their species.
    """

    def __init__(self, problem: Problem, rates: RateConstants, *, direct: bool) -> None:
        self.problem, space = problem, problem.space
        rows = sorted({problem.species.index(bc.species) for bc in problem.bcs})
        self.walls = {row: Walls(problem, problem.species[row]) for row in rows}
        self._fixed = {row: walls.fixed for row, walls in self.walls.items() if walls.fixed is not None}
        self.couplings = Couplings(problem, self._fixed)
        self.layout = layout = self.couplings.layout
        self.production = Production(problem, rates) if problem.network.channels else None
        pattern = Pattern(range(len(problem.species)), self.production.entries if self.production else ())
        dimension = problem.mesh.topological_dimension
        self.multigrid = Multigrid(layout, [pattern], self.couplings.stencils, dimension, direct)
        self.couplings.finish()

        self.c, self.f = layout.zeros(), layout.zeros()
        self.mass = layout.pack([space.mass * ~self._fixed.get(row, np.False_) for row in range(len(problem.species))])
        self._weights = np.pad(space.mass, (0, layout.padded[0] - space.size))
        self._block = block = self.multigrid.fine.blocks[0]
        self._pattern = pattern
        self._held = {row: np.flatnonzero(fixed) for row, fixed in self._fixed.items()}
        if production := self.production:
            self._c, self._f = (v.ctypes.data + 8 * layout.start[production.rows] for v in (self.c, self.f))
            self._jacobian = np.array(addresses(*(block[pattern.index[entry]] for entry in production.entries)))

    def impose(self, state: State, t: float) -> None:
        """Set the Dirichlet values of a state."""
        for walls in self.walls.values():
            walls.impose(state, t)

    def move_to(self, t: float, c: Array) -> None:
        """Go to the time ``t``, and give ``c`` the Dirichlet values of that time."""
        self._t = t
        for row, walls in self.walls.items():
            walls.prepare(t, 0)
            if row in self._held:
                self.layout.part(c, row)[self._held[row]] = walls.values(t)[self._held[row]]

    def update(self) -> bool:
        """Bring diffusion up to date with the time and with `c`. Return whether its matrices have changed."""
        return self.couplings.update(self._t, self.c, self.multigrid.fine.factors)

    @PETSc.Log.EventDecorator("RDSplitResidual")
    def evaluate(self, *, jacobian: bool = False) -> None:
        """Set `f`. With ``jacobian``, also start the matrix, which `linearise` must then finish."""
        layout, n = self.layout, self.layout.nodes
        self.f.fill(0)
        if jacobian:
            self._block.fill(0)
        if production := self.production:
            production.evaluate(self._t, self._c, self._f, self._jacobian if jacobian else None)
            for row in production.rows:
                layout.part(self.f, row)[:] *= self._weights
        self.multigrid.fine.diffuse(self.c, self.f)
        for row, walls in self.walls.items():
            if walls.terms:
                leak = 0.0 if walls.transfer is None else walls.transfer * layout.part(self.c, row)[:n]
                layout.part(self.f, row)[:n] += walls.load - leak

    def pace(self) -> Pace:
        """Measure the rates that limit a step, between `evaluate` with the Jacobian and `linearise`."""
        layout, fine, grows, decays = self.layout, self.multigrid.fine, 0.0, []
        for row, (factor, stencil) in enumerate(zip(fine.factors, fine.stencils, strict=True)):
            own, mass = self._block[self._pattern.index[row, row]], layout.part(self.mass, row)
            decays.append(factor * stencil.diagonal.sum() + mass @ abs(own))
            if own.max(initial=0) > grows:
                amount = mass * layout.part(self.c, row)
                rising = np.divide(layout.part(self.f, row), amount, out=np.zeros_like(own), where=amount > 1e-290)
                grows = max(grows, np.minimum(own, rising).max())
        decays = global_sum(layout.comm, decays) / self.problem.space.volume
        if not np.isfinite(decays).all():
            raise StepError(f"The rates overflowed in the step from t = {self._t:.6g}.")
        return Pace(float(np.max(decays)), float(global_max(layout.comm, grows)))

    def turnover(self) -> float:
        """Return the largest share of a species that diffusion brings to or takes from the nodes in unit time."""
        self.f.fill(0)
        self.multigrid.fine.diffuse(self.c, self.f)
        sums = [np.add.reduceat(abs(v), self.layout.start) for v in (self.f, self.mass * self.c)]
        moved, present = global_sum(self.layout.comm, sums)
        return float((moved / np.where(present > 0, present, np.inf)).max())

    @PETSc.Log.EventDecorator("RDSplitLinearise")
    def linearise(self, step: float) -> None:
        """Prepare the multigrid cycle for ``W = M / step - df/dc``, less the change of ``K`` with ``c``."""
        layout, fine = self.layout, self.multigrid.fine
        self._block *= -self._weights
        for row in range(len(layout.start)):
            diagonal = layout.part(self.mass, row) / step
            if row in self.walls and (transfer := self.walls[row].transfer) is not None:
                diagonal[: layout.nodes] += transfer
            fine.add_to_diagonal(row, diagonal)
        for row, nodes in self._held.items():
            entries = np.array([e for entry, e in self._pattern.index.items() if row in entry])
            self._block[entries[:, None], nodes] = 0
        self.multigrid.prepare(step)

    def clear_fixed(self, vector: Array) -> None:
        """Set a vector to zero at the Dirichlet values."""
        for row, nodes in self._held.items():
            self.layout.part(vector, row)[nodes] = 0

    def inflows(self) -> dict[int, Array]:
        """Return the rate at which mass comes in at each node, by the number of the boundary condition.

        At a Dirichlet value it is what keeps that value from changing.
        """
        if self._held:
            self.evaluate()
        result: dict[int, Array] = {}
        for row, walls in self.walls.items():
            c = self.layout.unpack(self.c, row)
            result |= {index: load - transfer * c for index, (load, transfer) in walls.terms.items()}
            for index, held in self.holders(row).items():
                result[index] = -self.layout.unpack(self.f, row) * held
        return result

    def conductances(self) -> dict[int, Array]:
        """Return by how much each of the `inflows` falls as the concentration rises, if it does."""
        result, fine = dict[int, Array](), self.multigrid.fine
        for row, walls in self.walls.items():
            result |= {index: transfer for index, (_, transfer) in walls.terms.items() if np.ndim(transfer)}
            for index, held in self.holders(row).items():
                result[index] = fine.factors[row] * fine.stencils[row].to_neighbours * held
        return result

    def holders(self, row: int) -> dict[int, NDArray[np.bool_]]:
        """Return the nodes that each Dirichlet condition of a species holds."""
        walls, bcs = self.walls[row], self.problem.bcs
        own = (i for i, bc in enumerate(bcs) if bc.species == self.problem.species[row] and i not in walls.terms)
        return {index: walls.holder == index for index in own}
