"""Read XDMF. meshio takes a single grid only, while FEniCS keeps tags and functions in further ones."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import h5py
import numpy as np
from meshio.xdmf.common import translate_mixed_cells, xdmf_to_meshio_type

from .raw import Block, MeshError, RawMesh, check_count, join
from .text import parse_xml

_KINDS = {name.lower(): kind for name, kind in xdmf_to_meshio_type.items()}


def read_xdmf(path: Path, data: bytes) -> RawMesh:
    """Read every grid, at its first time. One without a geometry or a topology takes that of the first."""
    root = parse_xml(data)
    grids = [grid for domain in root.findall("Domain") for grid in _grids(domain)]
    pieces = []
    for grid in grids:
        geometry, topology = (
            next((found for owner in (grid, *grids, root) for found in owner.iter(part) if len(found)), None)
            for part in ("Geometry", "Topology")
        )
        if geometry is None or topology is None:
            raise MeshError("it is XDMF without a list of points and cells. Save it as an unstructured grid")
        if grid.find("Geometry") is None and len({g[0].text for g in root.iter("Geometry") if len(g)}) > 1:
            geometry = _included(root, grid, geometry)
        pieces.append(_piece(path, root, grid, geometry, topology))
    if not pieces:
        raise MeshError("it has no XDMF grid")
    raw = join(pieces)
    if len(raw.points) > max(len(piece.points) for piece in pieces) and not root.findall(".//Grid/Grid"):
        raw.notes.append("it holds several meshes, which are joined into one")
    return raw


def _grids(parent: Element) -> Iterator[Element]:
    children = parent.findall("Grid")
    for grid in children[:1] if parent.get("CollectionType") == "Temporal" else children:
        yield from _grids(grid) if grid.find("Grid") is not None else [grid]


def _included(root: Element, grid: Element, first: Element) -> Element:
    """Return the geometry of the grid that an ``xi:include`` names, or else the first."""
    pointers = "".join(child.get("xpointer", "") for child in grid)
    named = (other for other in root.iter("Grid") if f"@Name='{other.get('Name')}'" in pointers)
    return next((geometry for other in named for geometry in other.iter("Geometry")), first)


def _piece(path: Path, root: Element, grid: Element, geometry: Element, topology: Element) -> RawMesh:
    layout = geometry.get("GeometryType") or geometry.get("Type", "XYZ")
    kind = topology.get("TopologyType") or topology.attrib["Type"]
    if layout not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z") or kind.lower() not in (*_KINDS, "mixed"):
        raise MeshError(f"it is an XDMF grid of the type {kind}, {layout}. Save it from ParaView as .vtu")
    columns = [_values(path, root, item).reshape(-1, 1 if "_" in layout else len(layout)) for item in geometry]
    points = np.hstack(columns)
    nodes = _values(path, root, topology[0]).astype(np.int64)
    stated = int(topology.get("NumberOfElements") or (len(nodes) if nodes.ndim > 1 else 0))
    if kind.lower() == "mixed":
        parts = [(cells.type, cells.data) for cells in translate_mixed_cells(nodes.ravel())]
    else:
        rows = nodes if nodes.ndim > 1 else nodes.reshape(stated or int(topology.attrib["Dimensions"]), -1)
        parts = [(_KINDS[kind.lower()], rows - int(topology.get("BaseOffset", 0)))]
    ends = np.cumsum([len(rows) for _, rows in parts])
    check_count("cells", ends[-1], stated or ends[-1])

    data: dict[str, dict[str, Any]] = {"Node": {}, "Cell": {}}
    for attribute in grid.findall("Attribute"):
        if (center := attribute.get("Center", "Node")) in data and len(attribute) == 1:
            values = _values(path, root, attribute[0])
            check_count(f"{center.lower()} values", len(values), len(points) if center == "Node" else ends[-1])
            data[center][attribute.attrib["Name"]] = values.ravel() if values.size == len(values) else values
    blocks = [
        Block(shape, rows, data={name: values[end - len(rows) : end] for name, values in data["Cell"].items()})
        for (shape, rows), end in zip(parts, ends, strict=True)
    ]
    texts = [item.text for item in grid.findall("Information") if item.text and "<map" in item.text]
    maps = [entry for text in texts for entry in parse_xml(text.encode())]
    names = [(int(entry.attrib["dim"]), int(entry.text or 0), entry.attrib["key"]) for entry in maps]
    return RawMesh(points, blocks, names, point_data=data["Node"])


def _values(path: Path, root: Element, item: Element) -> Any:
    text = (item.text or "").strip()
    if reference := item.get("Reference"):
        return _values(path, root, root.findall((text if reference == "XML" else reference).replace("/Xdmf", "."))[0])
    if item.get("Format") == "HDF":
        name, _, key = text.rpartition(":")
        (path.parent / name).stat()
        with h5py.File(path.parent / name, "r") as file:
            return file[key][()]
    number = item.get("DataType") or item.get("NumberType", "Float")
    code, shape = {"F": "f", "U": "u"}.get(number[0], "i"), [int(n) for n in item.attrib["Dimensions"].split()]
    if item.get("Format") == "Binary":
        dtype = f"{'>' if item.get('Endian') == 'Big' else '<'}{code}{item.get('Precision', 4)}"
        file_name = path.parent / text if (path.parent / text).exists() else text
        values = np.fromfile(file_name, dtype, int(np.prod(shape)), offset=int(item.get("Seek", 0)))
    else:
        values = np.array(text.split(), dtype=f"{code}8")
    check_count("numbers in an array", values.size, int(np.prod(shape)))
    return values.reshape(shape)
