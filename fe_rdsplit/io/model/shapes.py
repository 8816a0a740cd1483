"""The table ``[mesh]`` of a model file: a mesh from a file, or a built-in shape."""

import re
from pathlib import Path
from typing import Any

import firedrake as fd
from mpi4py import MPI

from ...support.checks import number, suggestion
from ...tags import Kind, name_tags, names
from ..mesh import graded_mesh, read_mesh, refine
from ..mesh.grids import even_mesh, for_each_axis, limit_cells
from .scope import Scope
from .table import Table

_MOST_REFINEMENTS = 30  # even one interval then has too many cells
_GRIDS = {"interval": 1, "rectangle": 2, "box": 3}
# How to make each, its cells before any refinement, and their growth with each.
_ROUND = {
    "disk": (fd.UnitDiskMesh, 8, 4),
    "ball": (fd.UnitBallMesh, 8, 8),
    "sphere": (fd.UnitIcosahedralSphereMesh, 20, 4),
}
_KEYS = {
    "file": "file facets tags scale",
    "grid": "shape size points cells origin periodic simplices",
    "round": "shape radius refinements",
}


def build_mesh(content: dict[str, Any], folder: Path, scope: Scope, comm: MPI.Comm) -> fd.MeshGeometry:
    """Make the mesh that a table describes."""
    common = "refine boundaries regions symmetry surface_factor"
    every = Table("[mesh]", content, " ".join(dict.fromkeys(f"{' '.join(_KEYS.values())} {common}".split())))
    shape = every.get("shape", str, None)
    if (times := scope.number("refine in [mesh]", every.get("refine", default=0))) % 1 or times < 0:
        raise ValueError(f"refine in [mesh] must be a whole number, 0 or more, not {times:g}")
    times = min(int(times), _MOST_REFINEMENTS)
    if shape is None:
        table = Table("[mesh] without a shape", content, f"{_KEYS['file']} {common}")
        facets = locate(folder, table, "facets") if "facets" in table else None
        tags = table.get("tags", default=())
        mesh = read_mesh(
            locate(folder, table), facets=facets, tags=tags, comm=comm, **scope.numbers(table, scale="scale")
        )
        mesh = refine(mesh, times)
    elif shape in _GRIDS:
        mesh = _grid(
            Table(f"[mesh] of a {shape}", content, f"{_KEYS['grid']} {common}"), _GRIDS[shape], times, scope, comm
        )
    elif shape in _ROUND:
        mesh = _round(Table(f"[mesh] of a {shape}", content, f"{_KEYS['round']} {common}"), shape, times, scope, comm)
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


def _grid(table: Table, dimension: int, times: int, scope: Scope, comm: MPI.Comm) -> fd.MeshGeometry:
    def numbers(key: str, entry: Any) -> Any:
        return [numbers(key, item) for item in entry] if isinstance(entry, list) else scope.number(key, entry)

    def by_axis(key: str, *default: Any) -> list[Any]:
        label = f"{key} in {table.name}"
        return [
            scope.number(f"{key} in [mesh]", e)
            for e in for_each_axis(label, table.get(key, object, *default), dimension)
        ]

    periodic = for_each_axis(f"periodic in {table.name}", table.get("periodic", default=False), dimension)
    simplices, finer = table.get("simplices", bool, True), 2**times
    if "points" not in table:
        mesh = even_mesh(_finer(by_axis("cells"), finer), by_axis("size", 1), periodic, simplices, comm)
        mesh.coordinates.dat.data_with_halos[:] += by_axis("origin", 0)
        return mesh
    if "size" in table or "origin" in table:
        raise ValueError("[mesh] has points, which give its size and its origin. Leave those out")
    points, cells = (
        numbers("points in [mesh]", table.get("points", list)),
        numbers("cells in [mesh]", table.get("cells", default=1)),
    )
    if not any(isinstance(entry, list) for entry in points):
        points, cells = [points] * dimension, [cells] * dimension
    points = for_each_axis(f"points in {table.name}", points, dimension)
    return graded_mesh(points, _finer(cells, finer), periodic=periodic, simplices=simplices, comm=comm)


def _finer(cells: Any, factor: int) -> Any:
    """Multiply each number of cells. A fraction stays, so that it is refused."""
    return (
        [_finer(entry, factor) for entry in cells] if isinstance(cells, list) else cells * (1 if cells % 1 else factor)
    )


def _round(table: Table, shape: str, times: int, scope: Scope, comm: MPI.Comm) -> fd.MeshGeometry:
    (make, coarse, growth), refinements = _ROUND[shape], table.get("refinements", int)
    if refinements < 0:
        raise ValueError("refinements in [mesh] must not be negative")
    limit_cells(coarse * growth ** min(refinements + times, _MOST_REFINEMENTS))
    radius = number("radius in [mesh]", scope.number("radius in [mesh]", table.get("radius", default=1)), positive=True)
    mesh = make(refinements + times, comm=comm)
    mesh.coordinates.dat.data_with_halos[:] *= radius
    return mesh
