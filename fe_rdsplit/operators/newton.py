"""PETSc's SNES on nodal arrays, with the user's options."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import petsctools
from firedrake.petsc import PETSc

from ..discrete.space import Space
from ..discrete.state import Statistics
from ..support.parallel import Array

_REASONS = {value: name for name, value in vars(PETSc.SNES.ConvergedReason).items() if name.startswith("DIV")}
_LARGEST_DIRECT_3D = 20_000  # nodes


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
    if space.mesh.topological_dimension == 3 and space.V.dim() > _LARGEST_DIRECT_3D:
        return {"pc_type": "gamg"}
    if space.comm.size > 1:
        return {"ksp_type": "preonly", "pc_type": factorisation, "pc_factor_mat_solver_type": "mumps"}
    return {"ksp_type": "preonly", "pc_type": factorisation, "pc_factor_mat_ordering_type": "nd"}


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

        chosen = petsctools.flatten_parameters(dict(settings.parameters))
        # An absolute tolerance would freeze a model in small units.
        common = {"snes_linesearch_type": "basic", "snes_atol": 0.0, "ksp_atol": 0.0, "ksp_rtol": 1e-6}
        if "pc_type" in chosen and defaults["ksp_type"] == "preonly":  # the user's may be no direct solver
            defaults = {"ksp_type": "gmres"} | {k: v for k, v in defaults.items() if k.startswith("snes")}
        petsctools.attach_options(snes, {**common, **defaults, **chosen}, settings.prefix, "rdsplit")
        snes.setOptionsPrefix(petsctools.get_options(snes).options_prefix)
        self._unused = list(chosen)
        try:
            with self._options():
                snes.setFromOptions()
        except PETSc.Error as error:
            raise ValueError(f"PETSc does not accept the solver options: {error}") from error
        if snes.ksp.pc.getType() == "python" and snes.ksp.pc.getPythonContext() is None:
            snes.ksp.pc.setPythonContext(shell)

    @contextmanager
    def _options(self) -> Iterator[None]:
        """Put the options into PETSc's database for a while, and note which of the user's it reads."""
        with petsctools.inserted_options(self._snes):
            yield
            self._unused = [key for key in self._unused if not PETSc.Options().used((self._snes.prefix or "") + key)]

    @PETSc.Log.EventDecorator("RDSplitSNES")
    def solve(self, guess: Any) -> Array:
        """Return the solution, or raise a `SolveError`."""
        snes = self._snes
        self._x.array_w[:] = guess
        with self._options(), np.errstate(all="ignore"):
            snes.solve(None, self._x)
        self._statistics.snes_iterations += snes.getIterationNumber()
        self._statistics.ksp_iterations += snes.getLinearSolveIterations()
        if snes.reason <= 0:
            raise SolveError(
                f"SNES stopped with {_REASONS.get(snes.reason)} after {snes.getIterationNumber()} iterations. "
                "Take a shorter dt, or change solver_parameters."
            )
        if self._unused and snes.getIterationNumber() and not snes.comm.rank:
            warnings.warn(f"PETSc did not use these solver_parameters: {', '.join(self._unused)}.", stacklevel=2)
            self._unused = []
        return self._x.array_r.copy()
