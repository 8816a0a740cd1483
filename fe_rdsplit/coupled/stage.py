"""One implicit stage, ``M (c - base) = step f(t, c)``, solved by PETSc's SNES."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import petsctools
from firedrake.petsc import PETSc

from ..discrete.state import Statistics
from ..discrete.trial import Allowance, place_of_largest
from ..errors import StepError
from ..support.parallel import Array, global_max
from .system import System

_STALE = 0.02  # the relative correction after which the matrix is made again
_FILTERED = 0.03  # the relative error of the error estimate
_REASON = PETSc.SNES.ConvergedReason
_NAMES = {value: name for name, value in vars(_REASON).items() if name.startswith("DIV")}
_DEFAULTS = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "basic",
    "snes_max_it": 15,
    "ksp_type": "gmres",
    "ksp_max_it": 200,
    "ksp_atol": 0.0,
    "pc_type": "none",
}


class Stage:
    """Newton's method on the residual after one multigrid cycle.

    That residual is an estimate of the error in the concentrations. So it is judged species by species in the
    maximum norm, as the error of a step is, and in no unit. Subtracting it at the end gains a cycle for nothing.
    SNES sees the moving species alone, in units of their allowed errors. The others follow from their blocks.
    """

    def __init__(self, system: System, parameters: Mapping[str, Any], prefix: str, statistics: Statistics) -> None:
        self._system, self._statistics, comm = system, statistics, system.layout.comm
        self._multigrid, self._fine = system.multigrid, system.multigrid.fine
        self._ramps, self._exactly = bool(system.problem.laws), False
        self._bend = 0.0 if system.linear else 0.01  # what Newton's method leaves of a correction of relative size one
        self._matrix = PETSc.Mat().createPython([(self._fine.packed, None)] * 2, self, comm=comm)
        self._matrix.setUp()
        self._x, self._residual = self._matrix.createVecs()
        self._snes = snes = PETSc.SNES().create(comm)
        snes.setFunction(self._function, self._residual)
        snes.setJacobian(lambda *unchanged: None, self._matrix)
        chosen = petsctools.flatten_parameters(dict(parameters))
        direct = system.multigrid.exact and not system.couplings.nonlinear
        petsctools.attach_options(snes, _DEFAULTS | ({"ksp_type": "preonly"} if direct else {}) | chosen, prefix)
        snes.setOptionsPrefix(prefix)
        try:
            with petsctools.inserted_options(snes):
                snes.setFromOptions()
                unused = [key for key in chosen if not PETSc.Options().used(prefix + key)]
                self._own_rtol = direct or PETSc.Options().hasName(f"{prefix}ksp_rtol")
        except PETSc.Error as error:
            raise ValueError(f"PETSc does not accept the coupled_parameters: {error}") from error
        if unused and not comm.rank:
            warnings.warn(f"PETSc did not use these coupled_parameters: {', '.join(unused)}.", stacklevel=2)
        self._ksp = snes.ksp
        self._ksp.setOperators(self._matrix)
        snes.setConvergenceTest(self._test)

    def begin(self, t: float, step: float) -> None:
        """Evaluate the equation at the system's ``c``, the first iterate, which gets the Dirichlet values of ``t``."""
        system = self._system
        system.move_to(t, step)
        system.update()
        system.evaluate(jacobian=True)

    @PETSc.Log.EventDecorator("RDSplitStage")
    def solve(self, base: Array, start: Array, allowance: Allowance) -> None:
        """After `begin`, leave the solution in the system's ``c``. ``start`` is the state before the whole step."""
        system, snes = self._system, self._snes
        self._base, self._start, self._allowance = base, start, allowance
        self._excesses: list[float] = []
        system.linearise()
        self._measure()
        if self._excesses[-1] > 1:
            self._scale = np.where(self._size > 0, self._allowed, self._allowed.max())
            self._x.zeroEntries()
            self._iterate: Array | None = None
            self._error: StepError | None = None
            snes.solve(None, self._x)
            self._exactly = False
            self._statistics.snes_iterations += snes.getIterationNumber()
            self._statistics.ksp_iterations += snes.getLinearSolveIterations()
            if snes.reason <= 0:
                raise self._error or self._failure(f"SNES stopped with {_NAMES.get(snes.reason)}")
        system.c -= self._fine.u
        del self._base, self._start

    def filter(self, error: Array) -> Array:
        """Return ``W^-1 M error / step``, which leaves out what the last stage's equation damps."""
        fine, result = self._fine, self._system.f
        np.multiply(self._system.mass, error, out=fine.u)
        fine.u *= 1 / self._system.step
        self._cycle()
        if self._multigrid.exact or not ((size := fine.sizes(fine.u)[0]) > 1e-3 * self._allowed).any():
            return fine.u
        self._scale, result[:] = np.maximum(self._allowed, 1e-3 * size), fine.u
        fine.pack(result, 1 / self._scale, self._residual.array_w)
        self._aim(_FILTERED)
        self._ksp.solve(self._residual, self._x)
        self._statistics.ksp_iterations += self._ksp.getIterationNumber()
        self._x.axpy(-1, self._residual)
        fine.unpack(self._x.array_r, self._scale)
        fine.complete(result)
        return result

    def _measure(self) -> None:
        """Estimate the error of the iterate, in ``u``, and how far it exceeds what is allowed."""
        system, u = self._system, self._fine.u
        system.residual(self._base, u)
        residual = u.copy() if self._ramps else None
        self._cycle()
        self._size, change, error = self._fine.sizes(system.c, (system.c, self._start), u)
        if residual is not None:
            error = np.maximum(error, self._escape(residual))
        if not self._excesses:
            self._size, change = np.maximum(self._size, error), np.maximum(change, error)
        self._allowed = np.maximum(self._allowance(self._size, change), 2e-14 * self._size)
        self._excess = error / self._allowed
        self._relative, worst = (error / (self._size + 1e-290)).max(), self._excess.max()
        self._excesses.append(worst if worst < np.inf and self._size.max() < np.inf else np.inf)

    def _escape(self, residual: Array) -> Array:
        """Return how far values may yet rise once they have left the steep ramp that stops a law at zero.

        On the ramp, Newton's update is tiny however wrong the value is.
        """
        system, fine, result = self._system, self._fine, np.zeros(len(self._size))
        if (leaving := np.flatnonzero((system.c < system.ramps) & (system.c - fine.u > system.ramps))).size:
            rows = np.searchsorted(system.layout.start, leaving, side="right") - 1
            for row in np.unique(rows).tolist():
                own = leaving[(rows == row) & (system.mass[leaving] > 0)]
                spreading = fine.factors[row] * fine.stencils[row].diagonal[own - system.layout.start[row]]
                result[row] = (-residual[own] / (system.mass[own] / system.step + spreading)).max(initial=0)
        return global_max(system.layout.comm, result)

    def _cycle(self) -> None:
        self._statistics.multigrid_cycles += 1
        self._multigrid.cycle(self._fine)

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        system, fine = self._system, self._fine
        if self._iterate is not None:
            # Apply the last estimate, which has all species, and then the rest of the way to x.
            system.c -= system.f
            fine.unpack(x.array_r - self._iterate, self._scale)
            fine.complete(system.c)
            try:
                anew = system.update() or self._stale()
                system.evaluate(jacobian=anew)
            except StepError as error:  # it must not pass through PETSc
                self._error = error
                return f.set(np.inf)
            if anew:
                system.linearise()
            self._measure()
        fine.pack(fine.u, 1 / self._scale, estimate := f.array_w)
        self._iterate = x.array_r - estimate
        system.f[:] = fine.u  # as the products of the linear solve overwrite u

    def _stale(self) -> bool:
        return self._ramps or (bool(self._bend) and (len(self._excesses) > 1 or self._relative > _STALE))

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Multiply by the Jacobian, for PETSc."""
        self._statistics.multigrid_cycles += 1
        self._multigrid.product(x.array_r, self._scale, y.array_w)
        if self._exactly:
            y.array[:] += self._response(x.array_r)

    def _response(self, x: Array) -> Array:
        """Return what the change of ``K`` with ``c`` adds to a product, by a finite difference."""
        system, fine, direction, result = self._system, self._fine, self._system.layout.zeros(), np.zeros_like(x)
        fine.unpack(x, self._scale)
        fine.complete(direction)
        if reach := (fine.sizes(direction)[0] / np.where(self._size > 0, self._size, np.inf)).max() / 1e-7:
            try:
                fine.u[:] = system.couplings.response(system.t, system.c, system.c + direction / reach)
            except StepError:  # the trial point is beyond the coefficient's range
                return result
            system.borders.clear(fine.u)
            self._cycle()
            fine.pack(fine.u, reach / self._scale, result)
        return result

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        *earlier, excess = self._excesses
        # Rounding can keep an estimate from falling further. It does no harm while it is far below the step's error.
        if excess <= 1 or (iteration >= 2 and 0.5 * earlier[-1] < excess < np.inf and self._relative < 1e-9):
            return _REASON.CONVERGED_FNORM_RELATIVE
        if excess == np.inf or (iteration >= 4 and excess > max(earlier)):
            return _REASON.DIVERGED_DTOL
        # The matrix leaves out how K changes with c while it can, as that takes an assembly for each product.
        self._exactly |= self._system.couplings.nonlinear and bool(earlier) and excess > 0.3 * earlier[-1]
        # Solving far beyond the square of a large correction would be wasted.
        self._aim(min(max(0.4 / excess, self._bend * min(self._relative, 1), 1e-6), 0.2))
        return _REASON.ITERATING

    def _aim(self, reduction: float) -> None:
        if not self._own_rtol:
            self._ksp.setTolerances(rtol=reduction)

    def _failure(self, cause: str) -> StepError:
        system, worst = self._system, int(np.nan_to_num(self._excess, nan=np.inf).argmax())
        place = place_of_largest(system.problem.space, system.layout.unpack(system.f, worst))
        name = system.problem.species[worst]
        return StepError(f"The coupled step found no solution for {name} at t = {system.t:.6g}, {place}: {cause}.")
