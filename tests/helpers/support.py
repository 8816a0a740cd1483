"""Meshes, references and small drivers that the tests share."""

import math
import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import firedrake as fd
import gmsh
import numpy as np
import pytest
from mpi4py import MPI
from scipy.integrate import solve_ivp
from scipy.linalg import eigh

from fe_rdsplit import Flux, Problem, Reaction, ReactionNetwork, StrangStepper, read_mesh, read_model
from fe_rdsplit.io.output.numbering import Numbering
from fe_rdsplit.support.parallel import on_root

ROOT = Path(__file__).parents[2]
WORLD = MPI.COMM_WORLD
everywhere = pytest.mark.parallel([1, 3])  # where a rank should have two neighbours, or may be left without nodes
in_parallel = pytest.mark.parallel([1, 2])
_scratch = tempfile.TemporaryDirectory()


def network(*reactions):
    return ReactionNetwork(Reaction(*reaction) for reaction in reactions)


@cache
def interval(cells=4):
    return fd.UnitIntervalMesh(cells)


@cache
def project_mesh(name):
    return read_mesh(ROOT / "meshes" / f"{name}.msh")


def write_gmsh(path, source, **options):
    """Mesh a .geo text with Gmsh's Mesh options."""
    geo = Path(_scratch.name, "source.geo")
    geo.write_text(source + "\n")
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Verbosity", 0)
    gmsh.open(str(geo))
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.model.mesh.generate(3)
    gmsh.write(str(path))
    gmsh.finalize()
    return path


@cache
def gmsh_file(source, size):
    path = Path(_scratch.name, f"{abs(hash((source, size)))}.msh")
    return on_root(WORLD, lambda: write_gmsh(path, source, MeshSizeMax=size, Binary=1))


@cache
def unstructured(dimension, size):
    """The unit square or cube, from Gmsh."""
    shape = "Rectangle(1) = {0, 0, 0, 1, 1}; Mesh.Algorithm = 5;" if dimension == 2 else "Box(1) = {0, 0, 0, 1, 1, 1};"
    return read_mesh(gmsh_file(f'SetFactory("OpenCASCADE"); {shape}', size))


def spacing(mesh):
    cells = fd.FunctionSpace(mesh, "DG", 0).dim()
    return (fd.assemble(1 * fd.dx(mesh)) / cells) ** (1 / mesh.topological_dimension)


def mixed(net, initial, dt=None, **options):
    """A stepper without diffusion on a domain of size 1, so its totals are its concentrations."""
    return StrangStepper(Problem(interval(), net, dict.fromkeys(initial, 0), initial), dt, **options)


def diffusing(mesh, diffusivity, initial, dt, bcs=(), time=None, **options):
    """A stepper for one species, c."""
    return StrangStepper(Problem(mesh, None, {"c": diffusivity}, {"c": initial}, bcs=bcs, time=time), dt, **options)


def load(folder, text, encoding="utf-8"):
    """Write a model file, and read it."""
    on_root(WORLD, lambda: (folder / "mon modèle.TOML").write_bytes(text.encode(encoding)))
    return read_model(folder / "mon modèle.TOML")


def finished(stepper, end):
    stepper.run(end)
    return stepper


def levels(stepper):
    return np.array(list(stepper.totals().values()))


def production(net, c):
    """The mass-action terms, for concentrations by name."""
    change = {name: 0.0 * value for name, value in c.items()}
    for r in net.reactions:
        net_rate = float(r.kf) * math.prod(c[s] ** n for s, n in r.reactants.items())
        net_rate -= (r.kr or 0) * math.prod(c[s] ** n for s, n in r.products.items())
        for s in change:
            change[s] += (r.products.get(s, 0) - r.reactants.get(s, 0)) * net_rate
    return np.array(list(change.values()))


def kinetics(net, initial, end):
    """Integrate the rate equations with SciPy."""

    def rate(t, values):
        return production(net, dict(zip(initial, values, strict=True)))

    start = np.array(list(initial.values()), dtype=float)
    return solve_ivp(rate, (0, end), start, "LSODA", rtol=1e-11, atol=1e-20).y[:, -1]


def dense_exponential(mesh, values, tau):
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    K, mass = fd.assemble(fd.inner(fd.grad(u), fd.grad(v)) * fd.dx).petscmat[:, :], fd.assemble(v * fd.dx).dat.data_ro
    rates, modes = eigh(K, np.diag(mass))
    rates[0] = 0
    return modes @ (np.exp(-tau * rates) * (modes.T @ (mass * values)))


def in_order(space, values):
    """The rows of nodal values over all nodes, in an order that does not depend on the ranks."""
    return np.concatenate(space.comm.allgather(Numbering(space).as_given.collect(values.T))).T


def whole(stepper):
    return in_order(stepper.problem.space, stepper.state.values)


def relative_error(values, exact):
    """The largest error of any species, as a share of that species' size."""
    return (abs(values - exact).max(axis=1) / abs(exact).max(axis=1)).max()


def buffered(comm=WORLD, inflow=2e4):
    """Calcium flows through a wall into a fast buffer, on a graded line."""
    mesh = fd.UnitIntervalMesh(80, comm=comm)
    nodes = mesh.coordinates.dat.data
    nodes[:] = np.r_[0, np.geomspace(1e-3, 2, 80)][np.rint(80 * nodes).astype(int)]
    diffusivity, initial = {"Ca": 220, "B": 20, "CaB": 20}, {"Ca": 0.05, "B": 800, "CaB": 200}
    return Problem(mesh, network(("Ca + B <=> CaB", 400, 80)), diffusivity, initial, bcs=[Flux("Ca", inflow, on=1)])


def method_of_lines(problem, end):
    """Integrate a serial problem on a line, with constant coefficients, by finite volumes and SciPy. As `whole`."""
    x, names = problem.space.points[:, 0], problem.species
    along = np.argsort(x)
    widths, c = np.diff(x[along]), problem.initial[:, along]
    volumes, inflow, free = np.convolve(widths, [0.5, 0.5]), 0 * c, 1 + 0 * c
    D = np.array([[problem.diffusivity[name].coefficient.number()] for name in names])
    for bc in problem.bcs:
        where = names.index(bc.species), {1: [0], 2: [-1]}.get(bc.on, [0, -1])
        if isinstance(bc, Flux):
            inflow[where] = bc.value
        else:
            c[where], free[where] = bc.value, 0

    def rate(t, flat):
        c = flat.reshape(-1, len(names)).T
        net = np.diff(np.pad(D * np.diff(c) / widths, [(0, 0), (1, 1)])) + inflow
        return (free * (net / volumes + production(problem.network, dict(zip(names, c, strict=True))))).T.ravel()

    band = {"lband": len(names), "uband": len(names)}
    result = solve_ivp(rate, (0, end), c.T.ravel(), "LSODA", rtol=1e-9, atol=1e-12, **band).y[:, -1]
    return in_order(problem.space, result.reshape(-1, len(names)).T[:, np.argsort(along)])


def l2_error(function, exact):
    return np.sqrt(fd.assemble((function - exact) ** 2 * fd.dx(degree=4)))


def order(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def outside_mpi():
    """The environment for a new process that is no part of this one's MPI job."""
    inherited = ("PMIX_", "OMPI_MCA_ess", "OMPI_MCA_orte", "OMPI_MCA_pmix", "OMPI_APP", "ORTE_")
    return {k: v for k, v in os.environ.items() if not k.startswith(inherited)} | {"PYTHONPATH": str(ROOT)}


def launch(*arguments, ranks=1, **options):
    """Start Python as a user would."""
    launcher = ["mpiexec", "-n", str(ranks), "--bind-to", "none"] if ranks > 1 else []
    pipes = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE) | {"stdin": subprocess.DEVNULL}
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)], env=outside_mpi(), text=True, **pipes | options
    )


def command(*arguments, **options):
    """Run fe-rdsplit. Return its status, output and errors."""
    process = launch("-m", "fe_rdsplit", *arguments, **options)
    output, errors = process.communicate(timeout=300)
    return process.returncode, output, errors
