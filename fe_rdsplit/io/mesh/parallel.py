"""Meshes in Firedrake's own checkpoint format, of which each rank reads and writes only its part."""

import ast
import io
import json
import pickle
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
from mpi4py import MPI

from ... import tags
from ...support.parallel import on_root
from ..files import PathLike

SUFFIXES = (".h5", ".hdf5")
_NAMES = "fe_rdsplit_tags"  # the attribute with the names of the tags
_ELEMENTS = {
    "VectorElement",
    "FiniteElement",
    "Cell",
    "interval",
    "triangle",
    "quadrilateral",
    "tetrahedron",
    "hexahedron",
}
_PLAIN = ast.Expression, ast.Call, ast.keyword, ast.Constant, ast.Load


def write_mesh(mesh: fd.MeshGeometry, path: PathLike) -> None:
    """Save a mesh with its tags and their names, as an ``.h5`` file that `read_mesh` reads in parallel."""
    if not isinstance(mesh, fd.MeshGeometry) or Path(path).suffix.lower() not in SUFFIXES:
        raise ValueError(f"write_mesh takes a Firedrake mesh and a path that ends in .h5, not {mesh!r} and {path!r}.")
    on_root(mesh.comm, lambda: Path(path).touch())  # PETSc's own error would not name the cause
    names = {"boundaries": tags.names(mesh, "boundary"), "regions": tags.names(mesh, "region")}
    with fd.CheckpointFile(str(path), "w", comm=mesh.comm) as file:
        file.save_mesh(mesh)
        file.set_attr("/", _NAMES, json.dumps(names))


def load_mesh(path: Path, scale: float, comm: MPI.Comm) -> fd.MeshGeometry:
    """Read the one mesh in such a file, and share it out anew."""
    name, names = on_root(comm, lambda: _inspect(path))
    with fd.CheckpointFile(str(path), "r", comm=comm) as file:
        mesh = file.load_mesh(name, reorder=True)
    mesh.coordinates.dat.data_with_halos[:] *= scale
    tags.name_tags(mesh, **names)
    return mesh


class _PlainData(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        raise ValueError(f"it holds the Python object {module}.{name}")


def _inspect(path: Path) -> tuple[str, dict[str, Any]]:
    """Return the names of the mesh and of its tags.

    Firedrake unpickles and evaluates some attributes, so first make sure that those are what it writes for a mesh.
    """
    try:
        if not path.is_file():
            raise ValueError("there is no such file")
        with h5py.File(path, "r") as file:
            if "topologies" not in file:
                raise ValueError("it is an HDF5 file, but not Firedrake's. Give the .xdmf that goes with it, if any")
            listed = file["topologies"].attrs["firedrake_mesh_name_topology_name_map"]
            meshes = _PlainData(io.BytesIO(listed.tobytes())).load()
            if len(meshes) != 1:
                raise ValueError(
                    f"it holds the meshes {list(meshes)}. Load one with CheckpointFile, and use write_mesh"
                )
            ((name, topology),) = meshes.items()
            if "firedrake_extruded" in (group := file["topologies"][topology]):
                raise ValueError("it is extruded")
            for key, value in group["firedrake_meshes"][name].attrs.items():
                if key.endswith("_element") or (key.endswith("_element_repr") and not _is_element(value)):
                    raise ValueError("its coordinates are not given as this Firedrake writes them. Save it again")
            return name, json.loads(file.attrs.get(_NAMES, "{}"))
    except ValueError as error:
        cause = str(error)
    except Exception as error:  # a damaged file fails in many ways
        cause = f"it does not read as Firedrake's checkpoint ({type(error).__name__}). Check that it was copied whole"
    raise ValueError(f"Cannot read the mesh '{path}': {cause}.")


def _is_element(text: str) -> bool:
    nodes = ast.walk(ast.parse(text, mode="eval"))
    return all(isinstance(node, _PLAIN) or (isinstance(node, ast.Name) and node.id in _ELEMENTS) for node in nodes)
