"""Other solvers. All use fe_rdsplit's lumped, degree-1 discretisation, so they converge to the same reference.

A flow is the exception: they take Galerkin's form of it, and have a reference of their own.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
from firedrake.assemble import get_assembler as assembler
from firedrake.petsc import PETSc
from problems import MEMBRANE, OUTLET, Case, initial, velocity
from scipy import spatial

from fe_rdsplit import Reaction

with suppress(ImportError):
    import irksome  # it must be imported before any form is processed

LUMPED = {"scheme": "KMV", "degree": 1}
dx = fd.dx(**LUMPED)


def production(case: Case, c: dict[str, Any]) -> dict[str, Any]:
    """What the reactions make, for concentrations of any type."""
    result: dict[str, Any] = dict.fromkeys(c, 0)
    rates = [(Reaction(equation, 1.0), law(c)) for equation, law in case.laws]
    for reaction in (Reaction(*entry) for entry in case.reactions):
        rate = reaction.kf * math.prod(c[s] for s, n in reaction.reactants.items() for _ in range(n))
        if reaction.reversible:
            rate = rate - reaction.kr * math.prod(c[s] for s, n in reaction.products.items() for _ in range(n))
        rates.append((reaction, rate))
    for reaction, rate in rates:
        for name in reaction.reactants | reaction.products:
            result[name] += (reaction.products.get(name, 0) - reaction.reactants.get(name, 0)) * rate
    return result


def nodes(mesh: Any) -> np.ndarray:
    """Return their coordinates, in the order of a degree-1 Function."""
    points = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(mesh.coordinates).dat.data_ro
    return points.reshape(len(points), -1)


class Rival:
    """It takes ``count`` times a ``step``, and can ``reset``. Whatever a first step builds is its set-up."""

    count: int

    def prepare(self) -> None:
        self.reset()
        next(self.steps())
        self.reset()

    def steps(self) -> Iterator[None]:
        for _ in range(self.count):
            yield self.step()


class Monolithic(Rival):
    """All species in one Firedrake space."""

    def __init__(self, case: Case, mesh: Any, steps: int) -> None:
        start = initial(case, mesh)
        self.case, self.names, self.count = case, list(start), steps
        space = fd.VectorFunctionSpace(mesh, "CG", 1, dim=len(start))
        self.start = fd.Function(space).interpolate(fd.as_vector(list(start.values())))
        self.bcs = [fd.DirichletBC(space.sub(self.names.index(name)), value, tag) for name, value, tag in case.values]
        for bc in self.bcs:
            bc.apply(self.start)
        self.u, self.v = self.start.copy(deepcopy=True), fd.TestFunction(space)

    def spatial_terms(self, u: Any, weight: Any = 1, others: Any = 0) -> Any:
        """Return their form, times a ``weight``, in one integral with ``others``."""
        c = {name: u[i] for i, name in enumerate(self.names)}
        made, terms = production(self.case, c), 0
        for i, name in enumerate(self.names):
            D = self.case.diffusivity[name]
            D = D(c[name]) if callable(D) else D
            terms += D * fd.inner(fd.grad(c[name]), fd.grad(self.v[i])) - made[name] * self.v[i]
        form = 0
        if self.case.flows:
            flow, normal = velocity(mesh := self.u.function_space().mesh()), fd.FacetNormal(mesh)
            terms -= fd.inner(fd.outer(u, flow), fd.grad(self.v))
            form = weight * fd.dot(flow, normal) * fd.inner(u, self.v) * fd.ds(OUTLET, **LUMPED)
        form += (others + weight * terms) * dx
        for name, inflow, tag in self.case.fluxes:
            form -= weight * inflow * self.v[self.names.index(name)] * (fd.ds if tag == "on_boundary" else fd.ds(tag))
        return form

    def backward_euler(self, past: Any, dt: Any) -> Any:
        return self.spatial_terms(self.u, dt, fd.inner(self.u - past, self.v))

    def solve_for(self, form: Any, options: dict) -> None:
        equation = fd.NonlinearVariationalProblem(form, self.u, bcs=self.bcs)
        self.solver = fd.NonlinearVariationalSolver(equation, solver_parameters=options)

    def thaw(self) -> None:
        """Have a frozen Jacobian assembled and factorised again in the next step, as part of the stepping."""
        if self.solver.parameters.get("snes_lag_jacobian"):
            with self.solver.inserted_options():
                self.solver.snes.setFromOptions()

    def reset(self) -> None:
        self.u.assign(self.start)
        self.thaw()

    def values(self) -> np.ndarray:
        return self.u.dat.data_ro.T


class Compartments(Monolithic):
    """Each place is a ``Submesh`` with a vector of its species, and these form one mixed space."""

    def __init__(self, case: Case, mesh: Any, steps: int) -> None:
        self.case, self.count, self.bcs, self.mesh = case, steps, [], mesh
        self.groups = {tag: [s for s in case.places if case.places[s] == tag] for tag in case.places.values()}
        self.parts = {tag: fd.Submesh(mesh, mesh.topological_dimension - (tag == MEMBRANE), tag) for tag in self.groups}
        spaces = [fd.VectorFunctionSpace(self.parts[tag], "CG", 1, dim=len(s)) for tag, s in self.groups.items()]
        self.start, tree = fd.Function(fd.MixedFunctionSpace(spaces)), spatial.KDTree(nodes(mesh))
        for function, (tag, names) in zip(self.start.subfunctions, self.groups.items(), strict=True):
            function.interpolate(fd.as_vector([initial(case, self.parts[tag])[name] for name in names]))
        self.u, self.v = self.start.copy(deepcopy=True), fd.TestFunction(self.start.function_space())
        self.size, self.parents = tree.n, [tree.query(nodes(part))[1] for part in self.parts.values()]

    def backward_euler(self, past: Any, dt: Any) -> Any:
        names = [name for group in self.groups.values() for name in group]
        c, old, v = ({name: f[i] for i, name in enumerate(names)} for f in (self.u, past, self.v))
        sides = tuple(fd.Measure("ds", part) for tag, part in self.parts.items() if tag != MEMBRANE)
        across = fd.Measure(
            "dx",
            self.parts[MEMBRANE],
            intersect_measures=sides,
            metadata={"quadrature_rule": "KMV", "quadrature_degree": 1},
        )
        form = -dt * sum(made * v[name] for name, made in production(self.case, c).items()) * across
        for tag, group in self.groups.items():
            spread = sum(self.case.diffusivity[s] * fd.inner(fd.grad(c[s]), fd.grad(v[s])) for s in group)
            form += (sum((c[s] - old[s]) * v[s] for s in group) + dt * spread) * fd.dx(self.parts[tag], **LUMPED)
        return form

    def values(self) -> np.ndarray:
        rows = {name: np.zeros(self.size) for name in self.case.places}
        for data, parents, group in zip(self.u.dat.data_ro, self.parents, self.groups.values(), strict=True):
            for name, column in zip(group, data.reshape(len(parents), -1).T, strict=True):
                rows[name][parents] = column
        return np.array(list(rows.values()))


class CrankNicolson(Monolithic):
    """The implicit midpoint form, which assembles once for each residual, with an extrapolated first guess."""

    def __init__(self, case: Case, mesh: Any, steps: int, options: dict) -> None:
        super().__init__(case, mesh, steps)
        self.old, self.older = self.u.copy(deepcopy=True), self.u.copy(deepcopy=True)
        dt = fd.Constant(case.end / steps)
        form = self.spatial_terms((self.u + self.old) / 2, dt, fd.inner(self.u - self.old, self.v))
        self.solve_for(form, options)

    def reset(self) -> None:
        super().reset()
        self.old.assign(self.start)

    def step(self) -> None:
        self.older.dat.data_wo[:] = self.old.dat.data_ro
        self.old.dat.data_wo[:] = self.u.dat.data_ro
        self.u.dat.data_wo[:] = 2 * self.old.dat.data_ro - self.older.dat.data_ro
        self.solver.solve()


class BDF2(Monolithic):
    """With an extrapolated first guess. To follow a first transient, the steps start ``halved`` and then double.

    A frozen Jacobian is renewed when the step changes, and after ``renew`` steps.
    """

    def __init__(self, case: Case, mesh: Any, steps: int, options: dict) -> None:
        super().__init__(case, mesh, steps)
        options, dt = dict(options), case.end / steps
        halved, self.renew = options.pop("halved", 6), options.pop("renew", math.inf)
        self.lengths = [dt / 2**k for k in (halved, *range(halved, 0, -1))] + [dt] * (steps - 1)
        self.past, self.weight = self.u.copy(deepcopy=True), fd.Constant(1.0)
        self.solve_for(self.backward_euler(self.past, self.weight), options)

    def steps(self) -> Iterator[None]:
        old = older = _read(self.u)
        age = 0
        for dt, before in zip(self.lengths, [math.inf, *self.lengths], strict=False):
            ratio, age = dt / before, age + 1
            weight = dt * (1 + ratio) / (1 + 2 * ratio)
            if weight != float(self.weight) or age >= self.renew:
                self.weight.assign(weight)
                self.thaw()
                age = 0
            _write(self.past, old + ratio**2 / (1 + 2 * ratio) * (old - older))
            _write(self.u, old + ratio * (old - older))
            self.solver.solve()
            older, old = old, _read(self.u)
            yield


class MixedBDF2(BDF2, Compartments):
    """A mixed space has no matrix of blocks."""

    def __init__(self, case: Case, mesh: Any, steps: int, options: dict) -> None:
        super().__init__(case, mesh, steps, options | {"mat_type": "aij"})


def bdf2(case: Case, mesh: Any, steps: int, options: dict) -> BDF2:
    return (MixedBDF2 if case.places else BDF2)(case, mesh, steps, options)


def _read(function: Any) -> np.ndarray:
    with function.dat.vec_ro as vector:
        return vector.array_r.copy()


def _write(function: Any, values: np.ndarray) -> None:
    with function.dat.vec_wo as vector:
        vector.array_w[:] = values


class TS(Monolithic):
    """PETSc's adaptive methods, on Firedrake's assembly. The tolerance is a share of each species' largest value."""

    def __init__(self, case: Case, mesh: Any, effort: int, options: dict) -> None:
        super().__init__(case, mesh, 0)
        self.tolerance, self.options, self.ts = 1 / effort, dict(options), None
        form = self.spatial_terms(self.u)
        self.mass = fd.assemble(sum(self.v) * dx).dat.data_ro.ravel().copy()
        self.residual = assembler(form, bcs=[bc.reconstruct(g=0) for bc in self.bcs])
        self.jacobian = assembler(fd.derivative(form, self.u), bcs=self.bcs, mat_type=self.options.pop("mat_type"))
        self.terms, self.matrix = self.residual.assemble(), self.jacobian.assemble()
        self.x, self.f = self.matrix.petscmat.createVecs()
        self.shifted, self.allowed = self.x.duplicate(), self.x.duplicate()

    def move_to(self, x: PETSc.Vec) -> None:
        self.u.dat.data_wo[:] = x.array_r.reshape(-1, len(self.names))

    def function(self, ts: PETSc.TS, t: float, x: PETSc.Vec, rate: PETSc.Vec, f: PETSc.Vec) -> None:
        self.move_to(x)
        f.array_w[:] = self.mass * rate.array_r + self.residual.assemble(tensor=self.terms).dat.data_ro.ravel()

    def derivative(self, ts: PETSc.TS, t: float, x: PETSc.Vec, rate: PETSc.Vec, shift: float, *_: Any) -> None:
        self.move_to(x)
        self.shifted.array_w[:] = shift * self.mass
        self.jacobian.assemble(tensor=self.matrix).petscmat.setDiagonal(self.shifted, PETSc.InsertMode.ADD_VALUES)

    def reset(self) -> None:
        if self.ts:
            self.ts.destroy()
        self.x.array_w[:] = self.start.dat.data_ro.ravel()
        self.ts = ts = PETSc.TS().create(self.x.comm)
        ts.setIFunction(self.function, self.f)
        ts.setIJacobian(self.derivative, self.matrix.petscmat)
        ts.setSolution(self.x)
        ts.setTimeStep(self.case.end / 300)
        ts.setMaxTime(self.case.end)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        ts.setMaxSNESFailures(-1)
        petsctools.set_from_options(ts, self.options, default_prefix="rival")

    def steps(self) -> Iterator[None]:
        with petsctools.inserted_options(self.ts):
            while self.ts.getTime() < self.case.end * (1 - 1e-12):
                sizes = abs(self.values()).max(axis=1)
                sizes = np.where(sizes > 0, sizes, sizes.max())
                self.allowed.array_w.reshape(-1, len(sizes))[:] = self.tolerance * sizes
                self.ts.setTolerances(rtol=0.0, atol=self.allowed)
                yield self.ts.step()

    def values(self) -> np.ndarray:
        return self.x.array_r.reshape(-1, len(self.names)).T


class Irksome(Monolithic):
    """Alexander's third-order, L-stable SDIRK method."""

    def __init__(self, case: Case, mesh: Any, steps: int, options: dict) -> None:
        super().__init__(case, mesh, steps)
        form = fd.inner(irksome.Dt(self.u), self.v) * dx + self.spatial_terms(self.u)
        times = fd.Constant(0.0), fd.Constant(case.end / steps)
        self.stepper = irksome.TimeStepper(
            form, irksome.Alexander(), *times, self.u, bcs=self.bcs, stage_type="dirk", solver_parameters=options
        )
        self.step, self.solver = self.stepper.advance, self.stepper.solver

    def reset(self) -> None:
        super().reset()
        for stage in self.stepper.ks:
            stage.zero()


class OnGrid(Rival):
    """A finite-volume solver whose cell centres are the nodes of the periodic square."""

    def __init__(self, case: Case, mesh: Any, steps: int) -> None:
        points = nodes(mesh)
        self.cells, self.count, self.dt = math.isqrt(len(points)), steps, case.end / steps
        self.h = 2 / self.cells
        self.nodes = tuple(np.rint((points + 1) / self.h).astype(int).T % self.cells)
        x = -1 + self.h * np.arange(self.cells)
        self.start = case.initial(np.hypot(x[:, None], x), np)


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
