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
    """

    def __init__(self, system: System, parameters: Mapping[str, Any], prefix: str, statistics: Statistics) -> None:
        self._system, self._statistics, layout = system, statistics, system.layout
        self._bend = 0.0 if system.linear else 0.01  # what Newton's method leaves of a correction of relative size one
        self._ramps = bool(system.problem.laws)
        self._multigrid, self._fine = system.multigrid, system.multigrid.fine
        matrix = PETSc.Mat().createPython([(layout.size, None)] * 2, self, comm=layout.comm)
        matrix.setUp()
        self._x, self._residual = matrix.createVecs()
        self._snes = snes = PETSc.SNES().create(layout.comm)
        snes.setFunction(self._function, self._residual)
        snes.setJacobian(lambda *unchanged: None, matrix)
        chosen = petsctools.flatten_parameters(dict(parameters))
        direct = system.multigrid.exact and not system.couplings.nonlinear
        options = _DEFAULTS | ({"ksp_type": "preonly"} if direct else {}) | chosen
        petsctools.attach_options(snes, options, prefix)
        snes.setOptionsPrefix(prefix)
        try:
            with petsctools.inserted_options(snes):
                snes.setFromOptions()
                unused = [key for key in chosen if not PETSc.Options().used(prefix + key)]
                self._own_rtol = PETSc.Options().hasName(f"{prefix}ksp_rtol")
        except PETSc.Error as error:
            raise ValueError(f"PETSc does not accept the coupled_parameters: {error}") from error
        if unused and not layout.comm.rank:
            warnings.warn(f"PETSc did not use these coupled_parameters: {', '.join(unused)}.", stacklevel=2)
        self._ksp = snes.ksp
        snes.setConvergenceTest(self._test)

    def begin(self, t: float, step: float, guess: Array) -> None:
        """Evaluate the equation at the first iterate, whose Dirichlet values are set for the time ``t``."""
        system = self._system
        self._guess = guess
        system.move_to(t, step, guess)
        system.c[:] = guess
        system.update()
        system.evaluate(jacobian=True)

    @PETSc.Log.EventDecorator("RDSplitStage")
    def solve(self, base: Array, start: Array, allowance: Allowance) -> None:
        """After `begin`, leave the solution in the system's ``c``. ``start`` is the state before the whole step."""
        system, snes = self._system, self._snes
        self._base, self._start, self._allowance, self._exactly = base, start, allowance, False
        system.linearise()
        self._excesses: list[float] = []
        self._measure()
        if self._excesses[-1] > 1:
            self._scale = np.where(self._size > 0, self._allowed, self._allowed.max())
            self._x.zeroEntries()
            self._measured = True
            self._error: StepError | None = None
            snes.solve(None, self._x)
            self._statistics.snes_iterations += snes.getIterationNumber()
            self._statistics.ksp_iterations += snes.getLinearSolveIterations()
            if snes.reason <= 0:
                raise self._error or self._failure(f"SNES stopped with {_NAMES.get(snes.reason)}")
        system.c -= self._fine.u
        self._exactly = False

    def filter(self, error: Array) -> Array:
        """Return ``W^-1 M error / step``, which leaves out what the last stage's equation damps."""
        np.multiply(self._system.mass, error, out=self._fine.u)
        self._fine.u /= self._system.step
        self._cycle()
        if self._multigrid.exact:
            return self._fine.u
        (size,) = self._fine.sizes(self._fine.u)
        if not (size > 1e-3 * self._allowed).any():
            return self._fine.u
        self._scale = np.maximum(self._allowed, 1e-3 * size)
        self._fine.rescale(self._fine.u, 1 / self._scale, self._residual.array_w)
        self._ksp.setOperators(*self._snes.getJacobian()[:2])
        self._aim(_FILTERED)
        self._ksp.solve(self._residual, self._x)
        self._statistics.ksp_iterations += self._ksp.getIterationNumber()
        self._fine.rescale(self._x.array_r, self._scale, self._fine.u)
        return self._fine.u

    def _measure(self) -> None:
        """Estimate the error of the iterate, in ``u``, and how far it exceeds what is allowed."""
        system, u = self._system, self._fine.u
        np.subtract(system.c, self._base, out=u)
        u *= system.mass
        u *= 1 / self._system.step
        u -= system.f
        system.borders.clear(u)
        residual = u.copy() if self._ramps else None
        self._cycle()
        self._size, change, error = self._fine.sizes(system.c, (system.c, self._start), u)
        if residual is not None:
            error = np.maximum(error, self._escape(residual))
        if not self._excesses:
            self._size, change = np.maximum(self._size, error), np.maximum(change, error)
        self._allowed = np.maximum(self._allowance(self._size, change), 2e-14 * self._size)
        excess = error / self._allowed
        self._worst, self._relative = excess.argmax(), (error / (self._size + 1e-290)).max()
        self._excesses.append(excess.max())
        if not np.isfinite(error + self._size).all():
            self._worst = np.flatnonzero(~np.isfinite(error + self._size))[0]
            self._excesses[-1] = np.inf

    def _escape(self, residual: Array) -> Array:
        """Return how far values may yet rise once they have left the steep ramp that stops a law at zero.

        On the ramp, Newton's update is tiny however wrong the value is.
        """
        system, fine, result = self._system, self._fine, np.zeros(len(self._size))
        vectors = (system.layout.parts(v) for v in (system.c, fine.u, residual, system.mass))
        for row, (c, u, r, mass) in enumerate(zip(*vectors, strict=True)):
            width = system.ramp_width(row)
            if (leaving := (c < width) & (c - u > width) & (r < 0)).any():
                held = mass[leaving] / system.step + fine.factors[row] * fine.stencils[row].diagonal[leaving]
                result[row] = (-r[leaving] / held).max()
        return global_max(system.layout.comm, result)

    def _cycle(self) -> None:
        self._statistics.multigrid_cycles += 1
        self._multigrid.cycle(self._fine)

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        system = self._system
        if not self._measured:
            self._fine.rescale(x.array_r, self._scale, system.c, self._guess)
            try:
                anew = system.update() or self._stale()
                system.evaluate(jacobian=anew)
            except StepError as error:  # it must not pass through PETSc
                self._error = error
                return f.set(np.inf)
            if anew:
                system.linearise()
            self._measure()
        self._measured = False
        self._fine.rescale(self._fine.u, 1 / self._scale, f.array_w)

    def _stale(self) -> bool:
        return self._ramps or (bool(self._bend) and (len(self._excesses) > 1 or self._relative > _STALE))

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Multiply by the Jacobian, for PETSc."""
        self._statistics.multigrid_cycles += 1
        self._multigrid.product(x.array_r, self._scale, y.array_w)
        if self._exactly:
            self._add_response(x.array_r, y.array)

    def _add_response(self, x: Array, y: Array) -> None:
        """Add what the change of ``K`` with ``c`` contributes, by a finite difference."""
        system, fine, moved = self._system, self._fine, self._system.layout.zeros()
        reach = (fine.sizes(x)[0] * self._scale / (self._size + 1e-290)).max()
        if reach > 0:
            fine.rescale(x, self._scale * (1e-7 / reach), moved, system.c)
            try:
                fine.u[:] = system.couplings.response(system.t, system.c, moved)
            except StepError:  # the trial point is beyond the coefficient's range
                return
            system.borders.clear(fine.u)
            self._cycle()
            fine.rescale(fine.u, reach / 1e-7 / self._scale, y, y)

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        *earlier, excess = self._excesses
        # Rounding can keep an estimate from falling further. It does no harm while it is far below the step's error.
        if excess <= 1 or (iteration >= 2 and 0.5 * earlier[-1] < excess and self._relative < 1e-9):
            return _REASON.CONVERGED_FNORM_RELATIVE
        if excess == np.inf or (iteration >= 4 and excess > max(earlier)):
            return _REASON.DIVERGED_DTOL
        # The matrix leaves out how K changes with c, as that takes an assembly for each product.
        self._exactly |= self._system.couplings.nonlinear and bool(earlier) and excess > 0.3 * earlier[-1]
        # Solving far beyond the square of a large correction would be wasted.
        self._aim(min(max(0.4 / excess, self._bend * min(self._relative, 1), 1e-6), 0.2))
        return _REASON.ITERATING

    def _aim(self, reduction: float) -> None:
        if not self._own_rtol:
            self._ksp.setTolerances(rtol=reduction)

    def _failure(self, cause: str) -> StepError:
        system = self._system
        name, error = system.problem.species[self._worst], system.layout.unpack(self._fine.u, self._worst)
        place = place_of_largest(system.problem.space, error)
        return StepError(f"The coupled step found no solution for {name} at t = {system.t:.6g}, {place}: {cause}.")
