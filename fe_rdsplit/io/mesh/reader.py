"""Read a mesh file into Firedrake, with the names of its tags."""

import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import firedrake as fd
import meshio
import numpy as np
import petsctools
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...discrete.space import check_cells
from ...support.checks import number
from ...support.parallel import on_root
from ...tags import LABELS, name_tags
from ..files import PathLike, decode, marked_encoding, read_bytes
from .cells import SHAPES, Block, RawMesh, clean
from .gmsh import read_gmsh

_TAG_FIELDS = ("gmsh:physical", "medit:ref", "CellEntityIds", "cell_tags", "tags")


class _Summary(NamedTuple):
    """What every rank needs to know of the cleaned file that rank 0 has written."""

    path: str
    dimension: int
    combinations: list[list[tuple[int, ...]]]
    names: list[dict[str, list[int]]]
    notes: list[str]


def read_mesh(path: PathLike, *, scale: float = 1.0, comm: MPI.Comm = MPI.COMM_WORLD) -> fd.MeshGeometry:
    """Read a Gmsh, XDMF, VTU or STL file.

    The names of physical groups then work wherever a tag does. Unused nodes are dropped, and a mesh in the
    plane z = 0 is two-dimensional. Higher-order cells are cut down to their corners, and quadrilaterals among
    triangles are split, each with a warning.

    Parameters
    ----------
    path
        The file. Its extension gives the format.
    scale
        A factor for the coordinates, such as 1e-6 to get metres from micrometres.
    comm
        The ranks that share the mesh.

    Raises
    ------
    ValueError
        On every rank, if the file is missing, broken, or has cells that cannot be used.
    """
    path, scale = Path(path), number("The mesh's scale", scale, positive=True)
    with TemporaryDirectory() as scratch:
        # Rank 0 finds every fault first, as PETSc's reader would leave the other ranks waiting.
        summary = on_root(comm, lambda: _convert(path, scale, Path(scratch)))
        options = petsctools.OptionsManager({"dm_plex_gmsh_spacedim": summary.dimension}, "")
        with options.inserted_options():
            plex = PETSc.DMPlex().createFromFile(summary.path, comm=comm)
    for label, combinations in zip((LABELS["region"], LABELS["boundary"]), summary.combinations, strict=True):
        _restore_tags(plex, label, combinations)
    mesh = fd.Mesh(plex, comm=comm)
    try:
        check_cells(mesh)
    except ValueError as error:
        raise ValueError(f"Cannot use the mesh '{path}'. {error}") from None
    name_tags(mesh, regions=summary.names[0], boundaries=summary.names[1])
    for note in summary.notes if comm.rank == 0 else ():
        warnings.warn(f"The mesh '{path}': {note}.", stacklevel=2)
    return mesh


def _convert(path: Path, scale: float, scratch: Path) -> _Summary:
    """Write the mesh again as a plain Gmsh file that PETSc is sure to read."""
    data = read_bytes(path, "mesh")
    try:
        raw = _read(path, data, scratch)
        mesh = clean(raw)
    except Exception as error:  # meshio meets a broken file with any kind of exception
        ours = type(error) is ValueError and str(error).startswith(("it ", "its ", "a ", "an "))
        cause = error if ours else f"it is broken or cut short ({type(error).__name__}: {error})"
        raise ValueError(f"Cannot read the mesh '{path}': {cause}.") from None

    blocks = [block for block in (mesh.facets, mesh.cells) if len(block.nodes)]
    tags = [block.tags.astype(np.int32) for block in blocks]
    plain = meshio.Mesh(
        scale * np.pad(mesh.points, [(0, 0), (0, 3 - mesh.points.shape[1])]),
        [(block.kind, block.nodes.astype(np.int32)) for block in blocks],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        gmsh_periodic=mesh.periodic or None,
    )
    meshio.gmsh.write(scratch / "plain.msh", plain, "2.2", binary=True)

    names: list[dict[str, list[int]]] = [{}, {}]
    for named, block, combinations in zip(names, (mesh.cells, mesh.facets), mesh.combinations, strict=True):
        present = {tag for number in np.unique(block.tags) for tag in combinations[number - 1]}
        for dimension, tag, name in raw.names:
            if dimension == SHAPES[block.kind][0] and tag in present:
                named.setdefault(name, []).append(tag)
    return _Summary(str(scratch / "plain.msh"), mesh.points.shape[1], mesh.combinations, names, mesh.notes)


def _read(path: Path, data: bytes, scratch: Path) -> RawMesh:
    match path.suffix.lower():
        case ".msh" | ".msh2" | ".msh4":
            return read_gmsh(data, scratch)
        case ".stl":
            (scratch / "surface.stl").write_bytes(_plain_stl(data))
            with np.errstate(over="ignore"):
                mesh = meshio.stl.read(scratch / "surface.stl")
            mesh.cell_data = {}
        case ".vtu":
            mesh = meshio.vtu.read(path)
        case ".xdmf" | ".xmf":
            mesh = meshio.xdmf.read(path)
        case _:
            raise ValueError("its extension must be .msh, .xdmf, .vtu or .stl")
    tags = _tag_field(mesh.cell_data) or [np.zeros(len(cells)) for cells in mesh.cells]
    blocks = [Block(c.type, c.data, np.ravel(t).astype(np.int64)) for c, t in zip(mesh.cells, tags, strict=True)]
    names = [(int(v[1]), int(v[0]), name) for name, v in mesh.field_data.items() if np.shape(v) == (2,)]
    return RawMesh(mesh.points, blocks, names)


def _plain_stl(data: bytes) -> bytes:
    if len(data) == 84 + 50 * int.from_bytes(data[80:84], "little"):
        return data
    lines = decode(data).lower().split("\n") if marked_encoding(data) or b"\0" not in data else []
    lines = [" ".join(line.split()) for line in lines if line.strip()]
    if not lines or not lines[0].startswith("solid") or not lines[-1].startswith("endsolid"):
        raise ValueError("it is cut short, or no STL file")
    return "\n".join(["solid".ljust(84), *lines]).encode()


def _tag_field(cell_data: dict[str, Any]) -> Any:
    """Pick the cell data that hold tags: one with a usual name, or the only one of whole numbers."""
    whole = [name for name, values in cell_data.items() if all(v.dtype.kind in "iu" for v in values)]
    candidates = [name for name in _TAG_FIELDS if name in cell_data] or (whole if len(whole) == 1 else [])
    return cell_data[candidates[0]] if candidates else None


def _restore_tags(plex: PETSc.DMPlex, name: str, combinations: list[tuple[int, ...]]) -> None:
    """Replace the number of each combination of tags by those tags."""
    members: dict[int, list[Any]] = {}
    for value, tags in enumerate(combinations, start=1):
        if plex.hasLabel(name) and plex.getStratumSize(name, value):
            for tag in tags:
                members.setdefault(tag, []).append(plex.getStratumIS(name, value).indices)
    if plex.hasLabel(name):
        plex.removeLabel(name)
    plex.createLabel(name)
    for tag, parts in members.items():
        points = PETSc.IS().createGeneral(np.sort(np.concatenate(parts)), comm=PETSc.COMM_SELF)
        plex.getLabel(name).setStratumIS(tag, points)
