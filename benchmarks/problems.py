"""The benchmark problems, in a form that every solver can take."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "fe_rdsplit" / "benchmark"
PORE, OBSTACLE = 0.02, 0.25  # their radii
CYTOSOL, STORE, MEMBRANE = 1, 2, 3  # the tags of the cell
INLET, OUTLET, SHORE = 1, 2, 3  # those of the channel; the shore is the obstacle's


@dataclass(frozen=True)
class Case:
    """A problem, and the terms of its race.

    ``initial`` takes the distance from the origin, and Firedrake or NumPy for its functions. ``values`` and
    ``fluxes`` hold a species, a number and a boundary. ``target`` is the temporal error in the maximum norm, as a
    share of the largest value of all species or, ``by_species``, of each. The ``reference`` is extrapolated from
    a solver's results for a number of steps and for twice as many.

    With ``places``, each species has a tag of the cell, and all reactions are on its membrane. So are the ``laws``,
    which are equations with their rates as functions of the concentrations.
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
    places: dict[str, int] = field(default_factory=dict)
    laws: tuple[tuple[str, Callable[[dict[str, Any]], Any]], ...] = ()
    target: float = 1e-4
    by_species: bool = False
    reference: tuple[str, int] = ("split", 80)
    rivals: tuple[str, ...] = ("crank-nicolson", "irksome", "petsc-ts")

    @property
    def flows(self) -> bool:
        """Whether `velocity` carries all species."""
        return self.shape == "channel"

    def coarse(self) -> "Case":
        """Return the same on a small mesh, which is just large enough for multigrid."""
        return replace(self, spacing={"pore": 0.6 * PORE, "ball": 0.15}.get(self.shape, self.radius / 16))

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


def _applied(*arguments: Any, steps: int = 64, rivals: tuple[str, ...] = ("bdf2", "petsc-ts"), **others: Any) -> Case:
    """A model of a kind that users bring, in which reaction and transport nearly cancel."""
    return Case(*arguments, target=1e-3, by_species=True, reference=("bdf2", steps), rivals=rivals, **others)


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
    "square": _paper(
        "periodic square", "square", 2 / 256, rivals=("crank-nicolson", "petsc-ts", "rkc", "py-pde", "fipy")
    ),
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
        rivals=("bdf2", "petsc-ts", "rkc"),
    ),
    "membrane": _applied(
        "membrane: a store releases calcium",
        "cell",
        0.025,
        2,
        [("Ca + Shut <=> Open", 2.0, 4.0)],
        {"Ca": 1.0, "Stored": 0.3, "Shut": 0.02, "Open": 0.02},
        lambda r, f: {"Ca": 0.05 + 2 * f.exp(-((r / 0.4) ** 2)), "Stored": 20.0, "Shut": 1.0, "Open": 0.0},
        radius=2,
        places={"Ca": CYTOSOL, "Stored": STORE, "Shut": MEMBRANE, "Open": MEMBRANE},
        laws=(
            ("Stored -> Ca", lambda c: c["Open"] * (c["Stored"] - c["Ca"])),
            ("Ca -> Stored", lambda c: 2 * c["Ca"] ** 2 / (0.25 + c["Ca"] ** 2)),
        ),
        steps=100,
        rivals=("bdf2",),
    ),
    "plume": _applied(
        "plume: an obstacle leaks into a flow",
        "channel",
        0.02,
        3,
        [("A + B -> C", 10.0, None)],
        dict.fromkeys("ABC", 0.03),
        lambda r, f: {"A": 0.0, "B": 1.0, "C": 0.0},
        values=(("B", 1.0, INLET),),
        fluxes=(("A", 0.5, SHORE),),
        steps=160,
    ),
    "line": _applied(
        "line: calcium enters a buffer in 1D",
        "line",
        2 / 99,
        20,
        *_BUFFER,
        lambda r, f: _buffered(0.1),
        radius=2,
        fluxes=(("Ca", 2.0, 1),),
        rivals=("scipy", "cvode"),
    ),
}


def mesh_file(shape: str, spacing: float, radius: float = 1.0) -> Path:
    """Mesh a disk, a ball, a cell, a channel or the half ball over a pore with Gmsh, once."""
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
            {"disk": _disk, "ball": _ball, "cell": _cell, "channel": _channel}[shape](gmsh.model, radius)
            gmsh.model.occ.synchronize()
            gmsh.option.setNumber("Mesh.MeshSizeMax", spacing)
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path.with_suffix(".new.msh")))
        gmsh.finalize()
        path.with_suffix(".new.msh").rename(path)
    return path


def _disk(model: Any, radius: float) -> None:
    model.occ.addDisk(0, 0, 0, radius, radius)


def _ball(model: Any, radius: float) -> None:
    model.occ.addSphere(0, 0, 0, radius)


def _cell(model: Any, radius: float) -> None:
    """A disk with a round store beside its centre."""
    disks = [[(2, model.occ.addDisk(x * radius, 0, 0, r * radius, r * radius))] for x, r in ((0, 1), (0.5, 0.4))]
    pieces, (_, (store,)) = model.occ.fragment(*disks)
    model.occ.synchronize()
    model.addPhysicalGroup(2, [piece[1] for piece in pieces if piece != store], CYTOSOL)
    model.addPhysicalGroup(2, [store[1]], STORE)
    model.addPhysicalGroup(1, [tag for _, tag in model.getBoundary([store], oriented=False)], MEMBRANE)


def _channel(model: Any, radius: float) -> None:
    """The rectangle (-1, 3) x (-1, 1), with an obstacle at the origin."""
    occ = model.occ
    ((_, fluid),), _ = occ.cut([(2, occ.addRectangle(-1, -1, 0, 4, 2))], [(2, occ.addDisk(0, 0, 0, *[OBSTACLE] * 2))])
    occ.synchronize()
    model.addPhysicalGroup(2, [fluid], 1)
    for tag, (left, right) in {INLET: (-2, -0.9), OUTLET: (2.9, 4), SHORE: (-0.5, 0.5)}.items():
        model.addPhysicalGroup(1, [c for _, c in model.getEntitiesInBoundingBox(left, -2, -1, right, 2, 1, 1)], tag)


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
    """Return the Firedrake mesh of a case."""
    import firedrake as fd

    if case.shape == "line":
        return fd.IntervalMesh(round(case.radius / case.spacing), case.radius)
    if case.shape != "square":
        from fe_rdsplit import read_mesh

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


@cache
def velocity(mesh: Any) -> Any:
    """Return the flow in the channel, of degree 1. Its stream function is constant on the walls and the shore."""
    import firedrake as fd

    x, y = fd.SpatialCoordinate(mesh)
    gap = x**2 + y**2 - OBSTACLE**2
    stream = y * gap / (gap + OBSTACLE**2 * (1 - y**2))
    return fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(fd.as_vector([stream.dx(1), -stream.dx(0)]))


def problem(case: Case, mesh: Any, package: str = "fe_rdsplit") -> Any:
    """State a case for fe_rdsplit, or for another version of it."""
    rd = import_module(package)
    bcs = [rd.Dirichlet(name, value, on=tag) for name, value, tag in case.values]
    bcs += [rd.Flux(name, value, on=tag) for name, value, tag in case.fluxes]
    reactions, more = [rd.Reaction(*reaction) for reaction in case.reactions], {}
    if case.places:
        c = {name: rd.concentration(name) for name in case.places}
        reactions += [rd.Reaction(equation, rate=rate(c), on=MEMBRANE) for equation, rate in case.laws]
        more["inside"] = {name: tag for name, tag in case.places.items() if tag != MEMBRANE}
        more["on"] = {name: tag for name, tag in case.places.items() if tag == MEMBRANE}
    if case.flows:
        bcs += [rd.Outflow(name, on=OUTLET) for name in case.diffusivity]
        more["velocity"] = dict.fromkeys(case.diffusivity, velocity(mesh))
    return rd.Problem(mesh, rd.ReactionNetwork(reactions), case.diffusivity, initial(case, mesh), bcs=bcs, **more)
