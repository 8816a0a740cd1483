"""What the demos share: where things are, and the paper's example."""

import warnings
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from firedrake import COMM_WORLD, PeriodicSquareMesh, SpatialCoordinate, sqrt, tanh
from firedrake.petsc import PETSc

from fe_rdsplit import Problem, Reaction, ReactionNetwork

MESHES = Path(__file__).parent.parent / "meshes"
say = PETSc.Sys.Print  # from one rank


def new_folder(name):
    """Make output/NAME, or output/NAME-2 and so on, so that no earlier result is lost."""
    folder = None
    if COMM_WORLD.rank == 0:
        candidates = (Path("output", name if n == 1 else f"{name}-{n}") for n in count(1))
        folder = next(path for path in candidates if not path.exists())
        folder.mkdir(parents=True)
    return COMM_WORLD.bcast(folder)


def periodic_square(cells):
    """The square (-1, 1)^2. On it the scheme is the paper's five-point one."""
    mesh = PeriodicSquareMesh(cells, cells, 2, quadrilateral=True)
    mesh.coordinates.dat.data_with_halos[:] -= 1
    return mesh


@contextmanager
def long_steps():
    """With nonlinear diffusion, the paper's first step errs by a few percent. Its steps are meant, so do not warn."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "At t = 0, one split step errs")
        yield


def paper_problem(mesh, alpha):
    """U + 2 V <=> 3 V, where U diffuses as 0.2 Laplace(U^alpha)."""
    x, y = SpatialCoordinate(mesh)
    outside = (1 + tanh((sqrt(x**2 + y**2) - 0.4) / 0.1)) / 2
    return Problem(
        mesh,
        ReactionNetwork([Reaction("U + 2 V <=> 3 V", kf=1.0, kr=0.1)]),
        diffusivity={"U": 0.2 if alpha == 1 else lambda u: 0.2 * alpha * u ** (alpha - 1), "V": 0.1},
        initial={"U": 2 - outside, "V": 1 + outside},
    )
