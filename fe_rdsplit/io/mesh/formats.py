"""Turn a file of any format into its raw content."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..files import decode, read_bytes
from . import abaqus, databases, dolfin, gmsh, plain, ply, vtk, xdmf
from .raw import MeshError, RawMesh, weld
from .times import choose_time

# A format's name, its extensions, its reader, and how its files begin if that gives them away.
_FORMATS: list[tuple[str, str, Callable[..., RawMesh], str | None]] = [
    ("Gmsh", ".msh .msh2 .msh4", gmsh.read_gmsh, r"\$MeshFormat"),
    ("XDMF", ".xdmf .xmf", xdmf.read_xdmf, r"<.*?Xdmf"),
    ("VTK XML", ".vtu .pvtu .vtp", vtk.read_xml, r"<.*?VTKFile[^>]*(UnstructuredGrid|PolyData)"),
    ("VTK collection", ".pvd", vtk.read_pvd, r"<.*?VTKFile[^>]*Collection"),
    ("legacy VTK", ".vtk", vtk.read_legacy, r"# vtk DataFile"),
    ("Abaqus", ".inp", abaqus.read_abaqus, r"\*(?i:\*|heading|node)"),
    ("TetGen", ".node .ele", plain.read_tetgen, None),
    ("Medit", ".mesh .meshb", plain.read_medit, r"MeshVersionFormatted"),
    ("DOLFIN XML", ".xml .xml.gz", dolfin.read_dolfin, r"<.*?dolfin"),
    ("Exodus", ".e .exo .ex2 .g", databases.read_exodus, r"CDF[\x01\x02\x05]"),
    ("MED", ".med", databases.read_med, None),
    ("STL", ".stl", plain.read_stl, r"solid\s.*?facet"),
    ("OBJ", ".obj", plain.read_obj, None),
    ("PLY", ".ply", ply.read_ply, r"ply\s"),
    ("OFF", ".off", plain.read_off, r"OFF\s"),
]
_CONVERT = "Convert it, as with 'meshio convert FILE mesh.vtu'"
_FOREIGN = {
    r"\$NOD\s": "a Gmsh file of version 1. Open it in Gmsh, and save it as version 4.1",
    r"\$MeshFormat\s+3": "a Gmsh file of version 3. Open it in Gmsh, and save it as version 4.1",
    r"\(\d+ ": f"an ANSYS Fluent mesh, as meshio writes for .msh unless it gets file_format='gmsh'. {_CONVERT}",
    r"MFEM ": "an MFEM mesh. Save it from MFEM as VTK",
    r"version https://git-lfs": "a Git LFS pointer. Fetch the file with 'git lfs pull'",
    r"PK\x03\x04": "a ZIP archive. Unpack it",
    r"\x1f\x8b": "compressed with gzip. Unpack it",
    r"\x89HDF": "an HDF5 file. Give the .xdmf that goes with it, or the extension .med or .exo if it is one of those",
}


def read_raw(path: Path, *, fields: bool = False, time: float | None = None) -> RawMesh:
    """Read the points, elements and data of a file, on this rank. Any fault is a ValueError that names the file.

    With ``fields``, the point data matter, and are those of ``time`` or else of the last time.
    """
    data = read_bytes(path, "mesh")
    name, read = next(
        ((n, r) for n, ends, r, _ in _FORMATS if path.name.lower().endswith(tuple(ends.split()))), ("", None)
    )
    try:
        if read is None:
            endings = ", ".join(ends.split()[0] for _, ends, _, _ in _FORMATS)
            raise MeshError(f"its extension must be one of {endings}. {_CONVERT}")
        if name in ("Gmsh", "XDMF", "VTK collection"):
            return _connected(read(path, data, fields, time))
        choose_time([], time)  # the other formats have no times
        return _connected(read(path, data))
    except FileNotFoundError as error:
        cause = f"it needs the file '{error.filename}', which is missing. Keep the two together"
    except MeshError as error:
        cause = _other_format(data, name) or str(error)
    except Exception as error:  # the libraries meet a file that they cannot read with any kind of exception
        cause = _other_format(data, name) or (
            f"it does not read as {name} ({type(error).__name__}: {error}). Check that it was copied whole, "
            "or save it again, at best as Gmsh 4.1 or .vtu"
        )
    raise ValueError(f"Cannot read the mesh '{path}': {cause.rstrip('.')}.")


def _other_format(data: bytes, expected: str) -> str | None:
    """Say what a file is, if it is not what its extension says."""
    start = decode(data[:2000], "latin-1").lstrip()
    containers = {"Exodus": "\x89HDF", "MED": "\x89HDF", "DOLFIN XML": "\x1f\x8b"}
    if expected in containers and start.startswith(containers[expected]):
        return None
    for pattern, what in _FOREIGN.items():
        if re.match(pattern, start):
            return f"it is {what}"
    found = [(name, ends) for name, ends, _, begin in _FORMATS if begin and re.match(begin, start, re.DOTALL)]
    if found and expected not in dict(found):
        return f"its format is {found[0][0]}. Give it the extension {found[0][1].split()[0]}"
    return None


def _connected(raw: RawMesh) -> RawMesh:
    """Join cells that each have nodes of their own, as in the output of a discontinuous function."""
    nodes = np.concatenate([block.nodes.ravel() for block in raw.blocks if block.dimension == raw.dimension])
    return weld(raw) if np.bincount(nodes).max() == 1 and not raw.periodic else raw
