"""One implicit stage, ``M (c - base) = step f(t, c)``, solved by PETSc's SNES."""

import ctypes
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import petsctools
from firedrake.petsc import PETSc

from ..discrete.state import Statistics
from ..discrete.trial import Allowance, place_of_largest
from ..errors import StepError
from ..support.native import DOUBLE, POINTER, Struct, addresses
from ..support.parallel import Array
from .system import System

_FILTERED = 0.03  # the relative error of the error estimate
_NAMES = {value: name for name, value in vars(PETSc.SNES.ConvergedReason).items() if name.startswith("DIV")}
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
    """Newton's method on the residual after one multigrid cycle. What SNES calls is in ``stage.c``.

    That residual is an estimate of the error in the concentrations. So it is judged species by species in the
    maximum norm, as the error of a step is, and in no unit. Subtracting it at the end gains a cycle for nothing.
    SNES sees the moving species alone, in units of their allowed errors. The others follow from their blocks.

    The caller fills ``start`` with the state before the whole step, and the attribute ``base`` for each stage.
    """

    def __init__(
        self, system: System, start: Array, parameters: Mapping[str, Any], prefix: str, statistics: Statistics
    ) -> None:
        self._system, self._statistics, self._fine, layout = system, statistics, system.multigrid.fine, system.layout
        self.base, self._error = layout.zeros(), list[BaseException]()
        self._x = PETSc.Vec().createMPI((self._fine.packed, None), comm=layout.comm)
        self._residual, self._snes = self._x.duplicate(), PETSc.SNES().create(layout.comm)
        self._ksp, nonlinear = self._snes.ksp, system.couplings.nonlinear
        self._found, (self._allowed, self._scale, self._least) = np.zeros((2, 3, len(layout.slot)))
        self._allowance = np.zeros(5)
        self._struct = Struct(
            system=system.struct,
            snes=self._snes.handle,
            update=self._callback(system.update) if nonlinear else None,
            respond=self._callback(self._respond, POINTER, POINTER),
            own_rtol=0,
            bend=0.0 if system.linear else 0.01,
            ramp=system.ramps if system.problem.laws else None,
            start=start,
            base=self.base,
            allowance=self._allowance,
            least=self._least,
            found=self._found,
            allowed=self._allowed,
            scale=self._scale,
            iterate=np.empty(self._fine.packed),
            **dict.fromkeys(["excess", "before", "worst", "relative"], 0.0),
            **dict.fromkeys(["measures", "fresh", "exactly"], 0),
        )
        function = layout.kernels.function
        self._begin, self._cycle = (function(name, POINTER, checked=True) for name in ("begin", "cycle"))
        self._aim = function("aim", POINTER, DOUBLE, checked=True)
        self._pack, self._complete = function("pack", *[POINTER] * 3), function("complete", *[POINTER] * 5)
        function("attach", POINTER, POINTER, checked=True)(self._struct, self._residual.handle)
        self._configure(petsctools.flatten_parameters(dict(parameters)), prefix)

    def _configure(self, chosen: dict[str, Any], prefix: str) -> None:
        snes, direct = self._snes, self._system.multigrid.exact and not self._system.couplings.nonlinear
        petsctools.attach_options(snes, _DEFAULTS | ({"ksp_type": "preonly"} if direct else {}) | chosen, prefix)
        snes.setOptionsPrefix(prefix)
        try:
            with petsctools.inserted_options(snes):
                snes.setFromOptions()
                unused = [key for key in chosen if not PETSc.Options().used(prefix + key)]
                self._struct["own_rtol"] = direct or PETSc.Options().hasName(f"{prefix}ksp_rtol")
        except PETSc.Error as error:
            raise ValueError(f"PETSc does not accept the coupled_parameters: {error}") from error
        if unused and not snes.comm.rank:
            warnings.warn(f"PETSc did not use these coupled_parameters: {', '.join(unused)}.", stacklevel=2)

    def _callback(self, action: Callable[..., object], *arguments: Any) -> Any:
        """Make a function for C, which keeps an exception until SNES has returned."""

        def call(*given: Any) -> bool:
            try:
                action(*given)
            except BaseException as error:
                self._error.append(error)
            return bool(self._error)

        return ctypes.CFUNCTYPE(ctypes.c_int, *arguments)(call)

    def allow(self, allowance: Allowance) -> None:
        """Set the error that the next stages may be left with."""
        *self._allowance[:], self._least[:] = allowance

    def count_cycles(self) -> None:
        """Add those since the last call to the statistics."""
        struct = self._system.multigrid.struct
        self._statistics.multigrid_cycles += struct["cycles"]
        struct["cycles"] = 0

    @PETSc.Log.EventDecorator("RDSplitStage")
    def solve(self) -> None:
        """After the system has been evaluated with its Jacobian, move its ``c`` to the solution."""
        self._begin(self._struct)
        if self._struct["excess"] > 1:
            snes = self._snes
            self._x.zeroEntries()
            snes.solve(None, self._x)
            self._statistics.snes_iterations += snes.getIterationNumber()
            self._statistics.ksp_iterations += snes.getLinearSolveIterations()
            if snes.getConvergedReason() <= 0:
                self._fail()

    def filter(self, error: Array) -> Array:
        """Return ``W^-1 M error / step``, which leaves out what the last stage's equation damps."""
        system, fine, result = self._system, self._fine, self._system.f
        np.multiply(system.mass, error, out=fine.u)
        fine.u *= 1 / system.step
        self._cycle(system.multigrid.struct)
        if system.multigrid.exact or not ((size := system.layout.sizes(*[fine.x] * 3)[0]) > 1e-3 * self._allowed).any():
            return fine.x
        self._scale[:], result[:], self._struct["exactly"] = np.maximum(self._allowed, 1e-3 * size), fine.x, 0
        self._pack(fine.struct, *addresses(self._scale, self._residual.array_w))
        self._aim(self._struct, _FILTERED)
        self._ksp.solve(self._residual, self._x)
        self._statistics.ksp_iterations += self._ksp.getIterationNumber()
        self._complete(fine.struct, *addresses(self._x.array_r, self._residual.array_r, self._scale, result))
        return result

    def _respond(self, given: int, product: int) -> None:
        """Add what the change of ``K`` with ``c`` does to a product, by a finite difference."""
        system, fine, size = self._system, self._fine, self._found[0]
        direction, packed = system.layout.zeros(), np.zeros(fine.packed)
        self._complete(fine.struct, given, *addresses(packed, self._scale, direction))
        if reach := (system.layout.sizes(*[direction] * 3)[0] / np.where(size > 0, size, np.inf)).max() / 1e-7:
            try:
                fine.u[:] = system.couplings.response(system.t, direction / reach) * (system.mass > 0)
            except StepError:  # the trial point is beyond the coefficient's range
                return
            self._cycle(system.multigrid.struct)
            self._pack(fine.struct, *addresses(self._scale, packed))
            if fine.packed:
                np.ctypeslib.as_array(ctypes.cast(product, ctypes.POINTER(DOUBLE)), packed.shape)[:] += reach * packed

    def _fail(self) -> None:
        system, errors = self._system, self._error[:]
        self._error.clear()
        if errors:
            raise errors[0]
        system.require_finite()
        worst = int(np.nan_to_num(self._found[2] / self._allowed, nan=np.inf).argmax())
        place = place_of_largest(system.problem.space, system.layout.nodal(self._fine.x, worst))
        raise StepError(
            f"The coupled step found no solution for {system.problem.species[worst]} at t = {system.t:.6g}, {place}: "
            f"SNES stopped with {_NAMES.get(self._snes.getConvergedReason())}."
        )
