"""The contestants, and their tunings.

Each is built for an effort, which is a number of steps or one over a tolerance. It can ``prepare``, which is not
timed, then take its ``steps``, and give its ``values``.
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from integrators import CVODE, RKC, SciPy
from problems import Case, problem
from rivals import TS, CrankNicolson, FiPy, Irksome, PyPDE, bdf2


class Ours:
    """fe_rdsplit. All that a fresh stepper does after its constructor counts as stepping."""

    def __init__(
        self, case: Case, mesh: Any, effort: int, options: dict, *, adaptive: bool = False, package: str = "fe_rdsplit"
    ) -> None:
        control = {"dt": None, "tolerance": min(1 / effort, 0.5)} if adaptive else {"dt": case.end / effort}
        self.stepper = import_module(package).StrangStepper(problem(case, mesh, package), **control, **options)
        self.end = case.end

    def prepare(self) -> None:
        pass

    def steps(self) -> Iterator[None]:
        while self.stepper.t < self.end:
            yield self.stepper.advance(self.end)

    def values(self) -> np.ndarray:
        return self.stepper.state.values


_NEWTON = {"snes_rtol": 1e-3, "snes_linesearch_type": "basic", "snes_max_it": 30, "mat_type": "baij"}
_FROZEN = _NEWTON | {"snes_lag_jacobian": -2, "snes_lag_jacobian_persists": True}
_ONCE = {"snes_type": "ksponly", "ksp_rtol": 1e-3}
_ILU = {"ksp_type": "bcgs", "ksp_rtol": 1e-2, "ksp_pc_side": "right", "pc_type": "ilu"}
_GAMG = _ILU | {"pc_type": "gamg", "ksp_type": "gmres", "mat_type": "aij"}
_LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "petsc"}
# Loose tolerances suit a rival, as they are judged by the error that results.
_IMPLICIT = {
    "one Newton step, ILU": _NEWTON | _ILU | _ONCE | {"ksp_rtol": 1e-4},
    "frozen, ILU": _FROZEN | _ILU,
    "frozen, ILU, GMRES": _FROZEN | _ILU | {"ksp_type": "gmres"},
    "frozen, ILU, tight": _FROZEN | _ILU | {"snes_rtol": 1e-5},
    "frozen, GAMG": _FROZEN | _GAMG,
    "frozen, MUMPS": _FROZEN | _LU | {"pc_factor_mat_solver_type": "mumps", "mat_type": "aij"},
    "frozen, PETSc LU": _FROZEN | _LU,
    "Newton, ILU": _NEWTON | _ILU | {"snes_rtol": 1e-6, "ksp_rtol": 1e-4},
}
_BDF2 = {
    "one Newton step, ILU": _NEWTON | _ILU | _ONCE,
    "one Newton step, ILU, short start": _NEWTON | _ILU | _ONCE | {"halved": 2},
    "one Newton step, ILU, loose": _NEWTON | _ILU | _ONCE | {"ksp_rtol": 1e-2, "halved": 4},
    "one Newton step, ILU(2)": _NEWTON | _ILU | _ONCE | {"pc_factor_levels": 2, "halved": 4},
    "one Newton step, GAMG": _NEWTON | _GAMG | _ONCE | {"pc_gamg_reuse_interpolation": True, "halved": 4},
    "one lagged step, ILU": _FROZEN | _ILU | _ONCE | {"ksp_rtol": 1e-2, "halved": 2, "renew": 5},
    "one lagged step, ILU, long start": _FROZEN | _ILU | _ONCE | {"ksp_rtol": 1e-2, "halved": 5, "renew": 5},
    "one lagged step, ILU(2)": _FROZEN
    | _ILU
    | _ONCE
    | {"ksp_rtol": 1e-2, "pc_factor_levels": 2, "halved": 3, "renew": 8},
    "one lagged step, LU": _FROZEN | _LU | _ONCE | {"halved": 2, "renew": 8},
    "one frozen step, LU": _FROZEN | _LU | _ONCE | {"halved": 0},
    "lagged, ILU": _FROZEN | _ILU | {"snes_rtol": 1e-2, "halved": 4, "renew": 5},
    "Newton, ILU": _NEWTON | _ILU | {"snes_rtol": 1e-2},
}
_ROSENBROCK = _ILU | {"ts_type": "rosw", "mat_type": "baij", "ksp_rtol": 1e-3}
_BDF = _NEWTON | _ILU | _ONCE | {"ts_type": "bdf", "ts_bdf_order": 3}
_TS = {
    "RA34PW2, ILU": _ROSENBROCK,
    "RA34PW2, ILU(2)": _ROSENBROCK | {"pc_factor_levels": 2},
    "RA34PW2, LU": _ROSENBROCK | _LU,
    "Rodas3, ILU": _ROSENBROCK | {"ts_rosw_type": "rodas3"},
    "BDF3, one Newton step, ILU": _BDF,
    "BDF4, one Newton step, ILU, loose": _BDF | {"ts_bdf_order": 4, "ksp_rtol": 1e-2},
}
_SCIPY = {f"BDF, atol = {floor:g} rtol": {"floor": floor} for floor in (1, 0.01, 10)}
_CVODE = {
    f"{name}, {'exact Jacobian' if exact else 'differences'}": floor | {"exact": exact}
    for name, floor in _SCIPY.items()
    for exact in (False, True)
}
_RKC = {f"atol = {floor:g} rtol, margin {m}": {"floor": floor, "margin": m} for floor in (1, 0.01) for m in (1.05, 1.2)}


class Solver(NamedTuple):
    """``module`` must be installed. The error falls as the time to the power ``order``, and so it does with the
    number of steps. If the solver is ``adaptive``, it falls as the tolerance. ``first`` gives an effort to try.
    """

    build: Callable[[Case, Any, int, dict], Any]
    module: str
    order: int
    tunings: dict[str, dict]
    first: Callable[[Case], int]
    adaptive: bool = False


def _ours(adaptive: bool, package: str = "fe_rdsplit", **options: Any) -> Solver:
    tuning = {", ".join(f"{key}={value}" for key, value in options.items()) or "defaults": options}
    build = partial(Ours, adaptive=adaptive, package=package)
    return Solver(build, package, 2, tuning, lambda case: round(1 / case.target) if adaptive else 8, adaptive)


OURS = {
    "fe_rdsplit, tolerance": _ours(True),
    "fe_rdsplit, fixed": _ours(False),
    "fe_rdsplit, split": _ours(True, coupling="split"),
    "fe_rdsplit, coupled": _ours(True, coupling="coupled"),
}
SOLVERS = OURS | {
    "bdf2": Solver(bdf2, "firedrake", 2, _BDF2, lambda case: case.reference[1] // 4),
    "petsc-ts": Solver(TS, "firedrake", 3, _TS, lambda case: round(1 / case.target), adaptive=True),
    "scipy": Solver(SciPy, "scipy", 4, _SCIPY, lambda case: round(1 / case.target), adaptive=True),
    "cvode": Solver(CVODE, "sksundae", 4, _CVODE, lambda case: round(1 / case.target), adaptive=True),
    "rkc": Solver(RKC, "scipy", 2, _RKC, lambda case: round(10 / case.target), adaptive=True),
    "crank-nicolson": Solver(CrankNicolson, "firedrake", 2, _IMPLICIT, lambda case: 16),
    "irksome": Solver(Irksome, "irksome", 3, _IMPLICIT, lambda case: 6),
    "py-pde": Solver(
        PyPDE, "pde", 1, {"explicit": {}}, lambda c: int(4.04 * c.end * max(c.diffusivity.values()) / c.spacing**2)
    ),
    "fipy": Solver(FiPy, "fipy", 2, {"CG": {}}, lambda case: 16),
}
REFERENCES = {
    "split": partial(Ours, options={"coupling": "split"}),
    "coupled": partial(Ours, options={"coupling": "coupled"}, adaptive=True),
    "bdf2": partial(bdf2, options=_NEWTON | _ILU | {"snes_rtol": 1e-5, "ksp_rtol": 1e-3, "pc_factor_levels": 1}),
}


def baseline(checkout: Path) -> dict[str, Solver]:
    """Import another checkout's fe_rdsplit under a name of its own, and return it as contestants."""
    spec = spec_from_file_location("baseline", checkout / "fe_rdsplit" / "__init__.py")
    sys.modules["baseline"] = module_from_spec(spec)
    spec.loader.exec_module(sys.modules["baseline"])
    import_module("baseline.support.native").files = lambda _: checkout / "fe_rdsplit"  # for its own C files
    return {"baseline, fixed": _ours(False, "baseline"), "baseline, tolerance": _ours(True, "baseline")}
