"""Read DOLFIN's XML, with the tags inside it and in the region files that ``dolfin-convert`` writes beside it."""

import glob
import gzip
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from .raw import SIMPLICES, Block, Indices, MeshError, RawMesh, check_count, row_numbers
from .text import parse_xml

_REGIONS = ("physical_region", "facet_region")
_DIMENSIONS = {"interval": 1, "triangle": 2, "tetrahedron": 3}


def read_dolfin(path: Path, data: bytes) -> RawMesh:
    """Read a mesh of simplices, which may be gzipped."""
    root = _parse(data)
    if (mesh := root.find("mesh")) is None:
        raise MeshError(f"it is XML of the kind <{root.tag}> without a DOLFIN <mesh>. Give the file of the mesh itself")
    if (top := _DIMENSIONS.get(mesh.attrib["celltype"])) is None:
        raise MeshError(f"it is DOLFIN XML with {mesh.attrib['celltype']} cells. Save it as XDMF")
    points = _listed(mesh.findall("vertices")[0], list("xyz"[: int(mesh.attrib["dim"])]))
    cells = np.sort(_listed(mesh.findall("cells")[0], [f"v{i}" for i in range(top + 1)]).astype(np.int64), axis=1)
    # Side i of a cell lacks its vertex i, but the sides of an interval are its vertices in turn.
    sides = np.stack([np.delete(cells, i, axis=1) for i in range(top + 1)][:: -1 if top == 1 else 1], axis=1)

    sources = [("domains", mesh), *_beside(path)]
    raw = RawMesh(points, [Block(SIMPLICES[top], cells)])
    for name, source in sources:
        for marks in (*source.iter("mesh_function"), *source.iter("mesh_value_collection")):
            if (dimension := int(marks.get("dim", -1))) < top - 1 or not len(marks) or marks[0].get("value") is None:
                continue
            if marks.tag == "mesh_function":
                values = _listed(marks, ["value"])[:, 0]
                nodes = cells if dimension == top else _facets(sides, values, raw)
                if len(values) != len(nodes):
                    if name not in _REGIONS:
                        continue
                    raise MeshError(f"its {name} file is for another mesh. Convert the mesh again, or remove that file")
            else:
                cell, local, values = _rows(marks, ["cell_index", "local_entity", "value"]).T
                nodes = cells[cell.astype(int)] if dimension == top else sides[cell.astype(int), local.astype(int)]
            raw.blocks.append(Block(SIMPLICES[dimension], nodes, data={name: values}))
    return raw


def _beside(path: Path) -> Iterator[tuple[str, Element]]:
    """Yield the region files, or else the mesh functions that meshio writes as ``NAME_ARRAY.xml``."""
    stem = path.name[: path.name.lower().rindex(".xml")]
    files = sorted(path.parent.glob(f"{glob.escape(stem)}_*.xml*"))
    named = {file.name[len(stem) + 1 :].split(".")[0]: file for file in files if file.suffix in (".xml", ".gz")}
    regions = [name for name in _REGIONS if name in named]
    for name in regions or named:
        data = named[name].read_bytes()
        # Another mesh may have a name that starts like this one's, and region files of its own.
        if regions or (b"<mesh_function" in data[:500] and not name.endswith(_REGIONS)):
            yield name, _parse(data)


def _parse(data: bytes) -> Element:
    data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    return parse_xml(re.sub(rb'"np\.\w+\((.*?)\)"', rb'"\1"', data))  # meshio writes "np.int32(1)" under NumPy 2


def _rows(parent: Element, keys: list[str]) -> Any:
    check_count(f"entries in <{parent.tag}>", len(parent), int(parent.attrib["size"]))
    return np.array([[child.attrib[key] for key in keys] for child in parent], dtype=float)


def _listed(parent: Element, keys: list[str]) -> Any:
    rows = _rows(parent, ["index", *keys])
    return rows[np.argsort(rows[:, 0]), 1:]


def _facets(sides: Indices, values: Any, raw: RawMesh) -> Indices:
    """List the facets as DOLFIN numbers them: by their vertices, or in old versions as the cells meet them.

    The file does not say which. Under the wrong order its tags lie scattered, off the outer boundary and the
    borders of the regions.
    """
    flat = sides.reshape(-1, sides.shape[2])
    _, first, facet, count = np.unique(row_numbers(flat[:, ::-1]), True, True, True)
    if len(values) != len(first) or flat.shape[1] == 1 or not np.ptp(values):
        return flat[first]
    border = count == 1
    for block in raw.blocks:
        if (regions := block.data.get("physical_region")) is not None and len(regions) == len(sides):
            tags = np.repeat(regions, sides.shape[1])
            border[facet[tags != tags[first][facet]]] = True
    tagged = (values != 0) & (values < 2**31)
    orders = [np.arange(len(first)), np.argsort(first)]
    astray = [np.count_nonzero(tagged & ~border[order]) for order in orders]
    if min(astray):
        raw.notes.append("its facet file does not show how DOLFIN numbered the facets. Check them, or save it as XDMF")
    return flat[first[orders[int(np.argmin(astray))]]]
