"""PETSc's SNES on nodal arrays, with the user's options."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import petsctools
from firedrake.petsc import PETSc

from ..parallel import Array
from ..space import Space
from ..state import Statistics

_REASONS = {value: name for name, value in vars(PETSc.SNES.ConvergedReason).items() if name.startswith("DIV")}


class SolveError(Exception):
    """A diffusion step failed. The stage adds the species and the time."""


@dataclass(frozen=True)
class Settings:
    """What the user chose for the diffusion solvers, and where they count their work."""

    tolerance: float
    parameters: Mapping[str, Any]
    prefix: str | None
    statistics: Statistics


def strong_preconditioner(space: Space, factorisation: str) -> dict[str, Any]:
    """Return options for a matrix of any condition: a factorisation, or multigrid on a large 3D mesh."""
    if space.mesh.topological_dimension == 3 and space.V.dim() > 20_000:
        return {"pc_type": "gamg", "ksp_rtol": 1e-6}
    if space.comm.size > 1:
        return {"pc_type": factorisation, "pc_factor_mat_solver_type": "mumps"}
    return {"pc_type": factorisation, "pc_factor_mat_ordering_type": "nd"}


class Newton:
    """Solve ``residual(x) = 0``.

    Parameters
    ----------
    matrix
        The Jacobian. ``jacobian(x)`` updates it, if it depends on ``x``.
    defaults
        PETSc options, which the user's override.
    shell
        A Python preconditioner, for the default ``pc_type`` "python".
    limit
        Turns the iterate and a Newton update into the update to take.
    """

    def __init__(
        self,
        settings: Settings,
        matrix: PETSc.Mat,
        residual: Callable[[Array], Array],
        defaults: Mapping[str, Any],
        *,
        jacobian: Callable[[Array], None] = lambda x: None,
        shell: Any = None,
        limit: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        def function(snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
            f.array_w[:] = residual(x.array_r)

        self._statistics = settings.statistics
        self._x, f = matrix.createVecs()
        self._snes = snes = PETSc.SNES().create(matrix.comm)
        snes.setFunction(function, f)
        snes.setJacobian(lambda snes, x, J, P: jacobian(x.array_r), matrix)
        if limit:

            def precheck(x: PETSc.Vec, y: PETSc.Vec) -> bool:
                y.array_w[:] = -limit(x.array_r, -y.array_r)
                return True

            snes.setLineSearchPreCheck(precheck)

        self._unchecked = petsctools.flatten_parameters(dict(settings.parameters))
        # An absolute tolerance would freeze a model in small units.
        common = {"snes_linesearch_type": "basic", "snes_atol": 0.0, "ksp_atol": 0.0, "ksp_rtol": 1e-6}
        try:
            petsctools.set_from_options(
                snes, {**common, **defaults, **self._unchecked}, settings.prefix, "rdsplit"
            )
        except PETSc.Error as error:
            raise ValueError(f"PETSc does not accept the solver options: {error}") from error
        if snes.ksp.pc.getType() == "python" and snes.ksp.pc.getPythonContext() is None:
            snes.ksp.pc.setPythonContext(shell)

    @PETSc.Log.EventDecorator("RDSplitSNES")
    def solve(self, guess: Any) -> Array:
        """Return the solution, or raise a `SolveError`."""
        snes = self._snes
        self._x.array_w[:] = guess
        with petsctools.inserted_options(snes), np.errstate(all="ignore"):
            snes.solve(None, self._x)
            unused = [key for key in self._unchecked if not PETSc.Options().used(snes.prefix + key)]
        self._statistics.snes_iterations += snes.getIterationNumber()
        self._statistics.ksp_iterations += snes.getLinearSolveIterations()
        if snes.reason <= 0:
            raise SolveError(
                f"SNES stopped with {_REASONS.get(snes.reason)} after {snes.getIterationNumber()} iterations. "
                "Take a shorter dt, or change solver_parameters."
            )
        if snes.getIterationNumber():
            if unused:
                warnings.warn(
                    f"PETSc did not use these solver_parameters: {', '.join(unused)}.", stacklevel=2
                )
            self._unchecked = {}
        return self._x.array_r.copy()
