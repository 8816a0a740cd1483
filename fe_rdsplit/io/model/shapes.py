"""The table ``[mesh]`` of a model file: a mesh from a file, or a built-in shape."""

import math
import re
from pathlib import Path
from typing import Any

import firedrake as fd
from mpi4py import MPI

from ...support.checks import number, suggestion
from ...tags import Kind, name_tags, names
from ..mesh import read_mesh
from .scope import Scope
from .table import Table

MAX_CELLS = 100_000_000

_GRIDS = {"interval": 1, "rectangle": 2, "box": 3}
# How to make each, its cells before any refinement, and their growth with each.
_ROUND = {
    "disk": (fd.UnitDiskMesh, 8, 4),
    "ball": (fd.UnitBallMesh, 8, 8),
    "sphere": (fd.UnitIcosahedralSphereMesh, 20, 4),
}
_SIDES = [("left", "right"), ("bottom", "top"), ("back", "front")]
_KEYS = {
    "file": "file facets tags scale",
    "grid": "shape size cells origin periodic simplices",
    "round": "shape radius refinements",
}


def build_mesh(content: dict[str, Any], folder: Path, scope: Scope, comm: MPI.Comm) -> fd.MeshGeometry:
    """Make the mesh that a table describes."""
    common = "boundaries regions symmetry surface_factor"
    every = Table("[mesh]", content, " ".join(dict.fromkeys(f"{' '.join(_KEYS.values())} {common}".split())))
    shape = every.get("shape", str, None)
    if shape is None:
        table = Table("[mesh] without a shape", content, f"{_KEYS['file']} {common}")
        facets = locate(folder, table, "facets") if "facets" in table else None
        tags = table.get("tags", default=())
        mesh = read_mesh(
            locate(folder, table), facets=facets, tags=tags, comm=comm, **scope.numbers(table, scale="scale")
        )
    elif shape in _GRIDS:
        mesh = _grid(Table(f"[mesh] of a {shape}", content, f"{_KEYS['grid']} {common}"), _GRIDS[shape], scope, comm)
    elif shape in _ROUND:
        mesh = _round(Table(f"[mesh] of a {shape}", content, f"{_KEYS['round']} {common}"), shape, scope, comm)
    else:
        shapes = [*_GRIDS, *_ROUND]
        raise ValueError(f"there is no shape {shape!r}.{suggestion(shape, shapes)} The shapes are: {', '.join(shapes)}")
    return mesh


def name_parts(table: Table, mesh: fd.MeshGeometry, scope: Scope) -> None:
    """Name the regions and boundaries that ``[mesh]`` gives by their tags or by conditions."""

    def choice(kind: Kind, name: str, entry: Any) -> Any:
        label = f"the {kind} {name} in [mesh]"
        if isinstance(entry, dict):
            return {key: scope.condition(label, part) if key == "where" else part for key, part in entry.items()}
        if isinstance(entry, str) and entry not in names(mesh, kind) and (re.search("[<>=]", entry) or entry in scope):
            return scope.condition(label, entry)
        return entry

    regions, boundaries = (table.get(key, dict, {}).items() for key in ("regions", "boundaries"))
    name_tags(
        mesh,
        regions={name: choice("region", name, entry) for name, entry in regions},
        boundaries={name: choice("boundary", name, entry) for name, entry in boundaries},
    )


def locate(folder: Path, table: Table, key: str = "file") -> Path:
    """Return the path of a file that a table names, which may have been written on Windows."""
    return folder / Path(table.get(key, str).replace("\\", "/")).expanduser()


def _grid(table: Table, dimension: int, scope: Scope, comm: MPI.Comm) -> fd.MeshGeometry:
    def by_axis(key: str, *default: Any) -> list[Any]:
        entry = table.get(key, object, *default)
        if isinstance(entry, list) and len(entry) != dimension:
            raise ValueError(f"{key} in {table.name} must be one value or a list of {dimension}")
        return entry if isinstance(entry, list) else [entry] * dimension

    size, cells, origin = (
        [scope.number(f"{key} in [mesh]", entry) for entry in by_axis(key, *default)]
        for key, *default in (("size", 1), ("cells",), ("origin", 0))
    )
    periodic, simplices = by_axis("periodic", False), table.get("simplices", bool, True)
    if not all(isinstance(flag, bool) for flag in periodic):
        raise ValueError("periodic in [mesh] must be true or false, or a list of these")
    fewest = [3 if flag else 1 for flag in periodic]
    if min(size) <= 0 or any(n < low or not n.is_integer() for n, low in zip(cells, fewest, strict=True)):
        raise ValueError("[mesh] needs a positive size, and a whole number of cells: 3 or more if periodic")
    _limit(math.prod(cells) * (math.factorial(dimension) if simplices else 1))

    arguments = (*map(int, cells), *size)
    options = [{}, {"quadrilateral": not simplices}, {"hexahedral": not simplices}][dimension - 1]
    if not any(periodic):
        mesh = (fd.IntervalMesh, fd.RectangleMesh, fd.BoxMesh)[dimension - 1](*arguments, comm=comm, **options)
    elif dimension == 1:
        mesh = fd.PeriodicIntervalMesh(*arguments, comm=comm)
    elif dimension == 2:
        direction = "both" if all(periodic) else "xy"[periodic[1]]
        mesh = fd.PeriodicRectangleMesh(*arguments, direction=direction, comm=comm, **options)
    elif simplices and not all(periodic):
        raise ValueError("a box that is periodic along some axes only needs simplices = false")
    else:
        mesh = fd.PeriodicBoxMesh(*arguments, directions=tuple(periodic), comm=comm, **options)
    mesh.coordinates.dat.data_with_halos[:] += origin
    open_axes = [axis for axis in range(dimension) if not periodic[axis]]
    name_tags(mesh, boundaries={_SIDES[axis][end]: 2 * axis + end + 1 for axis in open_axes for end in (0, 1)})
    return mesh


def _round(table: Table, shape: str, scope: Scope, comm: MPI.Comm) -> fd.MeshGeometry:
    (make, coarse, growth), refinements = _ROUND[shape], table.get("refinements", int)
    if refinements < 0:
        raise ValueError("refinements in [mesh] must not be negative")
    _limit(coarse * growth ** min(refinements, 20))
    radius = number("radius in [mesh]", scope.number("radius in [mesh]", table.get("radius", default=1)), positive=True)
    mesh = make(refinements, comm=comm)
    mesh.coordinates.dat.data_with_halos[:] *= radius
    return mesh


def _limit(cells: float) -> None:
    if cells > MAX_CELLS:
        raise ValueError(f"[mesh] asks for more than the limit of {MAX_CELLS:,} cells, counting each simplex")
