"""PETSc's SNES on nodal arrays, with the user's options."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import petsctools
from firedrake.petsc import PETSc

from ..discrete.space import Space
from ..discrete.state import Statistics
from ..support.parallel import Array, warn

_REASONS = {value: name for name, value in vars(PETSc.SNES.ConvergedReason).items() if name.startswith("DIV")}
_LARGEST_DIRECT_3D = 20_000  # nodes. Beyond, the fill of a factorisation costs more than multigrid
_LARGEST_SIMPLE_3D = 3_000  # nodes. Beyond, MUMPS is faster than PETSc's own factorisation
_MULTIGRID_ITERATIONS = 30  # It needs about ten on a good mesh of any size.
_INCOMPLETE_ITERATIONS = 5  # For each node across the mesh. It needs one or two on a good mesh.
_REFINING_ITERATIONS = 300  # Ten restarts of GMRES, where rounding has spoilt a factorisation
_LINEAR_TOLERANCE = 1e-6  # Two iterations of Newton's method then reach the default tolerance.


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
    """Return options for a matrix of any condition: a factorisation, unless the mesh is large and 3D.

    Multigrid comes first there. It stalls on thin cells, which an incomplete factorisation resolves as long as
    they lie within one rank. Each method gets a few times the iterations that it needs on a good mesh.
    """
    nodes, solid = space.V.dim(), space.mesh.topological_dimension == 3
    direct = {"ksp_type": "preonly", "pc_type": factorisation}
    if space.comm.size == 1 and not (solid and nodes > _LARGEST_SIMPLE_3D):
        direct["pc_factor_mat_ordering_type"] = "nd"
    else:
        direct["pc_factor_mat_solver_type"] = "mumps"
    if not (solid and nodes > _LARGEST_DIRECT_3D):
        return direct
    incomplete: dict[str, Any] = {"pc_type": "bjacobi", "sub_pc_type": "icc" if factorisation == "cholesky" else "ilu"}
    incomplete |= {"ksp_max_it": round(_INCOMPLETE_ITERATIONS * nodes ** (1 / 3)), "otherwise": direct}
    return {"pc_type": "gamg", "ksp_max_it": _MULTIGRID_ITERATIONS, "otherwise": incomplete}


class Newton:
    """Solve ``residual(x) = 0``.

    Parameters
    ----------
    matrix
        The Jacobian. ``jacobian(x)`` updates it, if it depends on ``x``.
    defaults
        PETSc options, which the user's override. Under "otherwise" are the options of a preconditioner that takes
        over for good once this one fails, unless the user has chosen it.
    shell
        A Python preconditioner, for the default ``pc_type`` "python".
    limit
        Turns the iterate and a Newton update into the update to take.
    matrix_free
        Whether the ``shell`` multiplies by the Jacobian, more accurately than ``matrix``, which then preconditions.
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
        matrix_free: bool = False,
    ) -> None:
        self._settings, self._statistics, self._shell = settings, settings.statistics, shell
        self._matrix, self._residual, self._jacobian, self._limit = matrix, residual, jacobian, limit
        self._x, self._product = matrix.createVecRight(), matrix
        if matrix_free:
            self._product = PETSc.Mat().createPython(matrix.sizes, shell, matrix.comm).setUp()
        self._build(dict(defaults))

    @property
    def factorised(self) -> bool:
        """Whether the preconditioner is a complete factorisation, whose error is small even beside a tiny value."""
        return self._snes.ksp.pc.getType() in ("cholesky", "lu")

    def _build(self, defaults: dict[str, Any]) -> None:
        settings, matrix, shell = self._settings, self._matrix, self._shell
        residual, jacobian, limit = self._residual, self._jacobian, self._limit

        def function(snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
            f.array_w[:] = residual(x.array_r)

        self._snes = snes = PETSc.SNES().create(matrix.comm)
        snes.setFunction(function, matrix.createVecLeft())
        snes.setJacobian(lambda snes, x, J, P: jacobian(x.array_r), self._product, matrix)
        if limit:

            def precheck(x: PETSc.Vec, y: PETSc.Vec) -> bool:
                y.array_w[:] = -limit(x.array_r, -y.array_r)
                return True

            snes.setLineSearchPreCheck(precheck)

        chosen, otherwise = petsctools.flatten_parameters(dict(settings.parameters)), defaults.pop("otherwise", None)
        if otherwise and any(key.startswith(("pc_", "mg_")) for key in chosen):
            otherwise = None
            del defaults["ksp_max_it"]
        kept = {k: v for k, v in defaults.items() if k.startswith(("snes", "ksp_type"))}
        self._otherwise = otherwise and kept | otherwise
        # An absolute tolerance would freeze a model in small units.
        common = {"snes_linesearch_type": "basic", "snes_atol": 0.0, "ksp_atol": 0.0, "ksp_rtol": _LINEAR_TOLERANCE}
        if "pc_type" in chosen and defaults["ksp_type"] == "preonly":  # the user's may be no direct solver
            defaults = kept | {"ksp_type": "gmres"}
        elif self._product is not matrix and defaults["ksp_type"] == "preonly":
            defaults |= {"ksp_type": "gmres", "ksp_max_it": _REFINING_ITERATIONS}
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
        if snes.reason <= 0 and self._otherwise:
            self._build(self._otherwise)
            snes.destroy()
            return self.solve(guess)
        if snes.reason <= 0:
            raise SolveError(
                f"SNES stopped with {_REASONS.get(snes.reason)} after {snes.getIterationNumber()} iterations. "
                "Take a shorter dt, or change solver_parameters."
            )
        if self._unused and snes.getIterationNumber():
            unused, self._unused = self._unused, []
            warn(snes.comm, f"PETSc did not use these solver_parameters: {', '.join(unused)}.")
        return self._x.array_r.copy()
