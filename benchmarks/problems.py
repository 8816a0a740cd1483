"""The benchmark problems, in a form that every solver can take."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

TARGET = 1e-4  # the temporal error in the maximum norm, as a share of the solution's size
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "fe_rdsplit" / "benchmark-meshes"


@dataclass(frozen=True)
class Case:
    """``initial`` maps a front, 1 inside the radius 0.4 and 0 outside, to the initial values."""

    title: str
    shape: str
    spacing: float
    end: float
    reactions: list[tuple[str, float, float | None]]
    diffusivity: dict[str, Any]
    initial: Callable[[Any], dict[str, Any]]
    reference_steps: int = 160
    rivals: list[str] = field(default_factory=lambda: ["crank-nicolson", "irksome"])


def _paper(title: str, shape: str, spacing: float, diffusivity: Any = 0.2, **others: Any) -> Case:
    reactions = [("U + 2 V <=> 3 V", 1.0, 0.1)]
    return Case(
        title,
        shape,
        spacing,
        0.2,
        reactions,
        {"U": diffusivity, "V": 0.1},
        lambda f: {"U": 1 + f, "V": 2 - f},
        **others,
    )


def _cascade_start(front: Any) -> dict[str, Any]:
    """The fast steps start at rest, as Crank-Nicolson would otherwise ring for the whole run."""
    start = {"L": 0.1 + front, "R": 0.01, "K": 0.001, "P": 0.005, "S0": 1.0, "S1": 0.1, "S2": 0.1, "T": 0.2}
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

CASES = {
    "a": _paper("(a) disk, linear diffusion", "disk", 0.0076),
    "b": _paper("(b) ball, linear diffusion", "ball", 0.0315),
    "c": _paper("(c) disk, nonlinear diffusion", "disk", 0.0076, lambda u: 0.4 * u),
    "d": Case("(d) disk, stiff cascade", "disk", 0.015, 0.5, _CASCADE, _MOBILITY, _cascade_start, 1280),
    "square": _paper("periodic square", "square", 2 / 256, rivals=["crank-nicolson", "py-pde", "fipy"]),
}


def mesh_file(shape: str, spacing: float) -> Path:
    """Mesh the unit disk or ball with Gmsh, once."""
    path = CACHE / f"{shape}-{spacing:.5g}.msh"
    if not path.exists():
        import gmsh

        CACHE.mkdir(parents=True, exist_ok=True)
        gmsh.initialize()
        for name, value in {"General.Verbosity": 1, "Mesh.MeshSizeMax": spacing, "Mesh.Binary": 1}.items():
            gmsh.option.setNumber(name, value)
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1) if shape == "disk" else gmsh.model.occ.addSphere(0, 0, 0, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path.with_suffix(".new.msh")))
        gmsh.finalize()
        path.with_suffix(".new.msh").rename(path)
    return path


def load_mesh(case: Case) -> Any:
    """Return the Firedrake mesh of a case, centred on the origin."""
    import firedrake as fd

    from fe_rdsplit import read_mesh

    if case.shape != "square":
        return read_mesh(mesh_file(case.shape, case.spacing))
    cells = round(2 / case.spacing)
    mesh = fd.PeriodicSquareMesh(cells, cells, 2, quadrilateral=True)
    mesh.coordinates.dat.data_with_halos[:] -= 1
    return mesh


def front(radius: Any, tanh: Any) -> Any:
    """The paper's initial front."""
    return (1 - tanh((radius - 0.4) / 0.1)) / 2


def problem(case: Case, mesh: Any) -> Any:
    """State a case for fe_rdsplit."""
    import firedrake as fd

    from fe_rdsplit import Problem, Reaction, ReactionNetwork

    x = fd.SpatialCoordinate(mesh)
    network = ReactionNetwork(Reaction(*reaction) for reaction in case.reactions)
    return Problem(mesh, network, case.diffusivity, case.initial(front(fd.sqrt(fd.dot(x, x)), fd.tanh)))
