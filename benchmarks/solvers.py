"""Each solver behind one interface: build it for a number of steps, then ``reset``, ``step`` and ``values``.

All use the same lumped, degree-1 discretisation in space, so they converge to the same reference.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from problems import Case, front, problem

from fe_rdsplit import Reaction, StrangStepper

with suppress(ImportError):
    import irksome  # it must be imported before any form is processed

dx = fd.dx(scheme="KMV", degree=1)


class Split:
    """fe_rdsplit."""

    def __init__(self, case: Case, mesh: Any, steps: int, options: dict) -> None:
        self.stepper = StrangStepper(problem(case, mesh), case.end / steps, **options)
        self.step = self.stepper.advance

    def reset(self) -> None:
        self.stepper.concentrations.write(self.stepper.problem.initial)

    def values(self) -> np.ndarray:
        return self.stepper.state.values


def production(case: Case, c: dict[str, Any]) -> dict[str, Any]:
    """The mass-action terms, for concentrations of any type."""
    result: dict[str, Any] = dict.fromkeys(c, 0)
    for reaction in (Reaction(*entry) for entry in case.reactions):
        rate = reaction.kf * math.prod(c[s] for s, n in reaction.reactants.items() for _ in range(n))
        if reaction.reversible:
            rate = rate - reaction.kr * math.prod(c[s] for s, n in reaction.products.items() for _ in range(n))
        for name in reaction.reactants | reaction.products:
            result[name] += (reaction.products.get(name, 0) - reaction.reactants.get(name, 0)) * rate
    return result


class Monolithic:
    """All species in one Firedrake space."""

    def __init__(self, case: Case, mesh: Any) -> None:
        x = fd.SpatialCoordinate(mesh)
        initial = case.initial(front(fd.sqrt(fd.dot(x, x)), fd.tanh))
        self.case, self.names = case, list(initial)
        space = fd.VectorFunctionSpace(mesh, "CG", 1, dim=len(initial))
        self.start = fd.Function(space).interpolate(fd.as_vector(list(initial.values())))
        self.u, self.v = self.start.copy(deepcopy=True), fd.TestFunction(space)

    def spatial_terms(self, u: Any) -> Any:
        c = {name: u[i] for i, name in enumerate(self.names)}
        made, terms = production(self.case, c), 0
        for i, name in enumerate(self.names):
            D = self.case.diffusivity[name]
            D = D(c[name]) if callable(D) else D
            terms += D * fd.inner(fd.grad(c[name]), fd.grad(self.v[i])) - made[name] * self.v[i]
        return terms * dx

    def reset(self) -> None:
        """A frozen Jacobian is assembled and factorised again in the first step, as part of the stepping."""
        self.u.assign(self.start)
        if self.solver.parameters.get("snes_lag_jacobian"):
            with self.solver.inserted_options():
                self.solver.snes.setFromOptions()

    def values(self) -> np.ndarray:
        return self.u.dat.data_ro.T


class CrankNicolson(Monolithic):
    """The implicit midpoint form, which assembles once for each residual, with an extrapolated first guess."""

    def __init__(self, case: Case, mesh: Any, steps: int, options: dict) -> None:
        super().__init__(case, mesh)
        self.old, self.older = self.u.copy(deepcopy=True), self.u.copy(deepcopy=True)
        dt = fd.Constant(case.end / steps)
        form = fd.inner(self.u - self.old, self.v) * dx + dt * self.spatial_terms((self.u + self.old) / 2)
        equation = fd.NonlinearVariationalProblem(form, self.u)
        self.solver = fd.NonlinearVariationalSolver(equation, solver_parameters=options)

    def reset(self) -> None:
        super().reset()
        self.old.assign(self.start)

    def step(self) -> None:
        self.older.dat.data_wo[:] = self.old.dat.data_ro
        self.old.dat.data_wo[:] = self.u.dat.data_ro
        self.u.dat.data_wo[:] = 2 * self.old.dat.data_ro - self.older.dat.data_ro
        self.solver.solve()


class Irksome(Monolithic):
    """Alexander's third-order, L-stable SDIRK method."""

    def __init__(self, case: Case, mesh: Any, steps: int, options: dict) -> None:
        super().__init__(case, mesh)
        form = fd.inner(irksome.Dt(self.u), self.v) * dx + self.spatial_terms(self.u)
        times = fd.Constant(0.0), fd.Constant(case.end / steps)
        self.stepper = irksome.TimeStepper(
            form, irksome.Alexander(), *times, self.u, stage_type="dirk", solver_parameters=options
        )
        self.step, self.solver = self.stepper.advance, self.stepper.solver

    def reset(self) -> None:
        super().reset()
        for stage in self.stepper.ks:
            stage.zero()


class OnGrid:
    """A finite-volume solver whose cell centres are the nodes of the periodic square."""

    def __init__(self, case: Case, mesh: Any, steps: int) -> None:
        points = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(mesh.coordinates).dat.data_ro
        self.cells, self.dt = math.isqrt(len(points)), case.end / steps
        self.h = 2 / self.cells
        self.nodes = tuple(np.rint((points + 1) / self.h).astype(int).T % self.cells)
        x = -1 + self.h * np.arange(self.cells)
        self.start = case.initial(front(np.hypot(x[:, None], x), np.tanh))


class PyPDE(OnGrid):
    """Explicit Euler, compiled by Numba. It needs so many steps to be stable that it is accurate anyway."""

    def __init__(self, case: Case, mesh: Any, steps: int, options: dict) -> None:
        import pde
        import sympy

        super().__init__(case, mesh, steps)
        grid = pde.CartesianGrid([[0, 2]] * 2, self.cells, periodic=True)
        made = production(case, {name: sympy.Symbol(name) for name in self.start})
        equation = pde.PDE({s: f"{case.diffusivity[s]} * laplace({s}) + {made[s]}" for s in self.start})
        self.state = pde.FieldCollection([pde.ScalarField(grid, c, label=s) for s, c in self.start.items()])
        self.advance = pde.EulerSolver(equation, backend="numba", adaptive=False).make_stepper(self.state, self.dt)

    def reset(self) -> None:
        self.state.data[:] = list(self.start.values())

    def step(self) -> None:
        self.advance(self.state, 0, self.dt)

    def values(self) -> np.ndarray:
        return np.array([c[self.nodes] for c in self.state.data])


class FiPy(OnGrid):
    """Crank-Nicolson for diffusion, with the reactions brought to the midpoint by a second sweep."""

    def __init__(self, case: Case, mesh: Any, steps: int, options: dict) -> None:
        import fipy
        from fipy.solvers.scipy import LinearCGSolver

        super().__init__(case, mesh, steps)
        grid = fipy.PeriodicGrid2D(dx=self.h, dy=self.h, nx=self.cells, ny=self.cells)
        self.c = {name: fipy.CellVariable(grid, value=c.ravel(), hasOld=True) for name, c in self.start.items()}
        made = production(case, {name: (c + c.old) / 2 for name, c in self.c.items()})
        self.equations = {}
        for name, D in case.diffusivity.items():
            old_half = (D / 2 * self.c[name].old.faceGrad).divergence  # ExplicitDiffusionTerm follows each sweep
            self.equations[name] = fipy.TransientTerm() == fipy.DiffusionTerm(D / 2) + old_half + made[name]
        self.solver = LinearCGSolver(tolerance=1e-7)

    def reset(self) -> None:
        for name, c in self.c.items():
            c.value = self.start[name].ravel()

    def step(self) -> None:
        for c in self.c.values():
            c.updateOld()
        for name in 2 * list(self.c):
            self.equations[name].sweep(self.c[name], solver=self.solver, dt=self.dt)

    def values(self) -> np.ndarray:
        return np.array([c.value.reshape(self.cells, -1)[self.nodes] for c in self.c.values()])


def _tunings() -> dict[str, dict]:
    """Loose tolerances suit a rival, as they are judged by the error that results."""
    newton = {"snes_rtol": 1e-3, "snes_linesearch_type": "basic", "snes_max_it": 30, "mat_type": "baij"}
    frozen = newton | {"snes_lag_jacobian": -2, "snes_lag_jacobian_persists": True}
    krylov = {"ksp_type": "bcgs", "ksp_rtol": 1e-2, "ksp_pc_side": "right"}
    direct = {"ksp_type": "preonly", "pc_type": "lu"}
    return {
        "one Newton step, ILU": newton | krylov | {"pc_type": "ilu", "snes_type": "ksponly", "ksp_rtol": 1e-4},
        "frozen, ILU": frozen | krylov | {"pc_type": "ilu"},
        "frozen, ILU, GMRES": frozen | krylov | {"pc_type": "ilu", "ksp_type": "gmres"},
        "frozen, ILU, tight": frozen | krylov | {"pc_type": "ilu", "snes_rtol": 1e-5},
        "frozen, GAMG": frozen | krylov | {"pc_type": "gamg", "ksp_type": "gmres", "mat_type": "aij"},
        "frozen, MUMPS": frozen | direct | {"pc_factor_mat_solver_type": "mumps", "mat_type": "aij"},
        "frozen, PETSc LU": frozen | direct | {"pc_factor_mat_solver_type": "petsc"},
        "Newton, ILU": newton | krylov | {"pc_type": "ilu", "snes_rtol": 1e-6, "ksp_rtol": 1e-4},
    }


class Solver(NamedTuple):
    """``module`` must be installed. ``first`` gives the fewest steps worth trying."""

    build: Callable[[Case, Any, int, dict], Any]
    module: str
    order: int
    tunings: dict[str, dict]
    first: Callable[[Case], int]


SOLVERS = {
    "fe_rdsplit": Solver(Split, "fe_rdsplit", 2, {"defaults": {}}, lambda case: 8),
    "fe_rdsplit, loose": Solver(Split, "fe_rdsplit", 2, {"1e-6": {"diffusion_tolerance": 1e-6}}, lambda case: 8),
    "crank-nicolson": Solver(CrankNicolson, "firedrake", 2, _tunings(), lambda case: 16),
    "irksome": Solver(Irksome, "irksome", 3, _tunings(), lambda case: 6),
    "py-pde": Solver(
        PyPDE,
        "pde",
        1,
        {"explicit": {}},
        lambda c: int(4.04 * c.end * max(c.diffusivity.values()) / c.spacing**2),
    ),
    "fipy": Solver(FiPy, "fipy", 2, {"CG": {}}, lambda case: 16),
}
