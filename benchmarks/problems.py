"""The benchmark problems, in a form that every solver can take."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "fe_rdsplit" / "benchmark"
PORE = 0.02  # its radius


@dataclass(frozen=True)
class Case:
    """A problem, and the terms of its race.

    ``initial`` takes the distance from the origin, and Firedrake or NumPy for its functions. ``values`` and
    ``fluxes`` hold a species, a number and a boundary. ``target`` is the temporal error in the maximum norm, as a
    share of the largest value of all species or, ``by_species``, of each. The ``reference`` is extrapolated from
    a solver's results for a number of steps and for twice as many.
    """

    title: str
    shape: str
    spacing: float
    end: float
    reactions: list[tuple[str, float, float | None]]
    diffusivity: dict[str, Any]
    initial: Callable[[Any, Any], dict[str, Any]]
    radius: float = 1.0
    values: tuple[tuple[str, float, Any], ...] = ()
    fluxes: tuple[tuple[str, float, Any], ...] = ()
    target: float = 1e-4
    by_species: bool = False
    reference: tuple[str, int] = ("split", 80)
    rivals: tuple[str, ...] = ("crank-nicolson", "irksome", "petsc-ts")

    def coarse(self) -> "Case":
        """Return the same on a tiny mesh."""
        return replace(self, spacing=PORE if self.shape == "pore" else self.radius / 4)

    def error(self, values: Any, exact: Any) -> float:
        sizes = abs(exact).max(axis=1 if self.by_species else None)
        return float((abs(values - exact).max(axis=1) / sizes).max())


def _front(radius: Any, functions: Any) -> Any:
    """The paper's initial front, 1 inside the radius 0.4 and 0 outside."""
    return (1 - functions.tanh((radius - 0.4) / 0.1)) / 2


def _paper(title: str, shape: str, spacing: float, diffusivity: Any = 0.2, **others: Any) -> Case:
    def start(*place: Any) -> dict[str, Any]:
        return {"U": 1 + _front(*place), "V": 2 - _front(*place)}

    return Case(
        title, shape, spacing, 0.2, [("U + 2 V <=> 3 V", 1.0, 0.1)], {"U": diffusivity, "V": 0.1}, start, **others
    )


def _applied(*arguments: Any, steps: int = 64, **others: Any) -> Case:
    """A model of a kind that users bring, in which reaction and diffusion nearly cancel."""
    return Case(
        *arguments, target=1e-3, by_species=True, reference=("bdf2", steps), rivals=("bdf2", "petsc-ts"), **others
    )


def _buffered(calcium: Any) -> dict[str, Any]:
    bound = 100 * calcium / (calcium + 2)
    return {"Ca": calcium, "B": 100 - bound, "CaB": bound}


def _spot(radius: Any, functions: Any) -> dict[str, Any]:
    seed = functions.exp(-((radius / 0.1) ** 4))
    return {"U": 1 - seed / 2, "V": seed / 4}


def _cascade_start(*place: Any) -> dict[str, Any]:
    """The fast steps start at rest, as Crank-Nicolson would otherwise ring for the whole run."""
    start = {"L": 0.1 + _front(*place), "R": 0.01, "K": 0.001, "P": 0.005, "S0": 1.0, "S1": 0.1, "S2": 0.1, "T": 0.2}
    complexes = {"KS0": 1e-3 / 1.001, "KS1": 1e-4 / 1.001, "PS1": 5e-4 / 1.001, "PS2": 5e-4 / 1.001}
    return start | complexes | {"ST": 0.0}


# A ligand switches on a kinase, which phosphorylates a substrate twice against a phosphatase.
_CASCADE: list[tuple[str, float, float | None]] = [
    ("L + R <=> K", 5.0, 1.0),
    ("L -> 0", 1e-2, None),
    ("K + S0 <=> KS0", 1e6, 1e6),
    ("KS0 -> K + S1", 1e3, None),
    ("K + S1 <=> KS1", 1e6, 1e6),
    ("KS1 -> K + S2", 1e3, None),
    ("P + S2 <=> PS2", 1e6, 1e6),
    ("PS2 -> P + S1", 1e3, None),
    ("P + S1 <=> PS1", 1e6, 1e6),
    ("PS1 -> P + S0", 1e3, None),
    ("S2 + T <=> ST", 10.0, 0.1),
]
_MOBILITY = {"L": 0.2, "S0": 0.1, "S1": 0.1, "S2": 0.1} | dict.fromkeys(["R", "K", "P", "T", "ST"], 0.05)
_MOBILITY |= dict.fromkeys(["KS0", "KS1", "PS1", "PS2"], 0.04)
_BUFFER: Any = [("Ca + B <=> CaB", 0.4, 0.8)], {"Ca": 0.22, "B": 0.02, "CaB": 0.02}  # in um, ms and uM

CASES = {
    "a": _paper("(a) disk, linear diffusion", "disk", 0.0076),
    "b": _paper("(b) ball, linear diffusion", "ball", 0.0315),
    "c": _paper("(c) disk, nonlinear diffusion", "disk", 0.0076, lambda u: 0.4 * u),
    "d": Case(
        "(d) disk, stiff cascade",
        "disk",
        0.015,
        0.5,
        _CASCADE,
        _MOBILITY,
        _cascade_start,
        reference=("split", 640),
        rivals=("crank-nicolson", "irksome", "bdf2", "petsc-ts"),
    ),
    "square": _paper("periodic square", "square", 2 / 256, rivals=("crank-nicolson", "petsc-ts", "py-pde", "fipy")),
    "buffer": _applied(
        "buffer: a puff of calcium",
        "disk",
        0.06,
        50,
        *_BUFFER,
        lambda r, f: _buffered(0.1 + 5 * f.exp(-(r**2))),
        radius=5,
    ),
    "pore": _applied(
        "pore: calcium enters a buffer",
        "pore",
        0.004,
        20,
        *_BUFFER,
        lambda r, f: _buffered(0.1),
        radius=2,
        fluxes=(("Ca", 1000.0, 1),),
    ),
    "soak": _applied(
        "soak: a ligand binds in tissue",
        "disk",
        0.012,
        3,
        [("L + R <=> C", 100.0, 10.0), ("C -> R", 1.0, None)],
        {"L": 1.0, "R": 0.0, "C": 0.0},
        lambda r, f: {"L": 0.0, "R": 20.0, "C": 0.0},
        values=(("L", 1.0, "on_boundary"),),
    ),
    "absorb": _applied(
        "absorb: a wall takes a product",
        "disk",
        0.012,
        1,
        [("A -> P", 1.0, None)],
        {"A": 0.1, "P": 1.0},
        lambda r, f: {"A": 1 + f.cos(math.pi * r) / 2, "P": 0.0},
        values=(("P", 0.0, "on_boundary"),),
    ),
    "spots": _applied(
        "spots: Gray-Scott",
        "disk",
        0.007,
        500,
        [("U + 2 V -> 3 V", 1.0, None), ("0 <=> U", 0.04, 0.04), ("V -> 0", 0.1, None)],
        {"U": 2e-5, "V": 1e-5},
        _spot,
        radius=0.6,
        steps=400,
    ),
}


def mesh_file(shape: str, spacing: float, radius: float = 1.0) -> Path:
    """Mesh a disk, a ball or the half ball over a pore with Gmsh, once."""
    path = CACHE / f"{shape}-{radius:g}-{spacing:.5g}.msh"
    if not path.exists():
        import gmsh

        CACHE.mkdir(parents=True, exist_ok=True)
        gmsh.initialize()
        for name, value in {"General.Verbosity": 1, "Mesh.Binary": 1}.items():
            gmsh.option.setNumber(name, value)
        if shape == "pore":
            _pore(gmsh, spacing, radius)
        else:
            occ = gmsh.model.occ
            occ.addDisk(0, 0, 0, radius, radius) if shape == "disk" else occ.addSphere(0, 0, 0, radius)
            occ.synchronize()
            gmsh.option.setNumber("Mesh.MeshSizeMax", spacing)
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path.with_suffix(".new.msh")))
        gmsh.finalize()
        path.with_suffix(".new.msh").rename(path)
    return path


def _pore(gmsh: Any, spacing: float, radius: float) -> None:
    """The pore has the tag 1. Cells have the ``spacing`` there, and grow with the distance."""
    model = gmsh.model
    half = model.occ.addSphere(0, 0, 0, radius, angle1=0)
    model.occ.fragment([(3, half)], [(2, model.occ.addDisk(0, 0, 0, PORE, PORE))])
    model.occ.synchronize()
    model.addPhysicalGroup(3, [tag for _, tag in model.getEntities(3)], 1)
    model.addPhysicalGroup(
        2, [tag for _, tag in model.getEntitiesInBoundingBox(*[-2 * PORE] * 3, *[2 * PORE] * 3, 2)], 1
    )
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    model.mesh.setSizeCallback(lambda dim, tag, x, y, z, size: spacing * (1 + 27.5 * math.hypot(x, y, z)))


def load_mesh(case: Case) -> Any:
    """Return the Firedrake mesh of a case, centred on the origin."""
    import firedrake as fd

    from fe_rdsplit import read_mesh

    if case.shape != "square":
        return read_mesh(mesh_file(case.shape, case.spacing, case.radius))
    cells = round(2 / case.spacing)
    mesh = fd.PeriodicSquareMesh(cells, cells, 2, quadrilateral=True)
    mesh.coordinates.dat.data_with_halos[:] -= 1
    return mesh


def initial(case: Case, mesh: Any) -> dict[str, Any]:
    """Return the initial values in UFL."""
    import firedrake as fd

    x = fd.SpatialCoordinate(mesh)
    return case.initial(fd.sqrt(fd.dot(x, x)), fd)


def problem(case: Case, mesh: Any, package: str = "fe_rdsplit") -> Any:
    """State a case for fe_rdsplit, or for another version of it."""
    rd = import_module(package)
    bcs = [rd.Dirichlet(name, value, on=tag) for name, value, tag in case.values]
    bcs += [rd.Flux(name, value, on=tag) for name, value, tag in case.fluxes]
    network = rd.ReactionNetwork(rd.Reaction(*reaction) for reaction in case.reactions)
    return rd.Problem(mesh, network, case.diffusivity, initial(case, mesh), bcs=bcs)
