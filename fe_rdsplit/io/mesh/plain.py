"""Read the formats that are plain lists of points and cells: STL, OBJ, OFF, Medit and TetGen."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from ..files import decode, marked_encoding
from .raw import NO_TAG, SIMPLICES, Block, MeshError, RawMesh, check_count, polygon, positions
from .text import as_file, lines_of, text_of


def read_stl(path: Path, data: bytes) -> RawMesh:
    """Read a surface without tags."""
    if len(data) != 84 + 50 * int.from_bytes(data[80:84], "little"):
        lines = decode(data).lower().split("\n") if marked_encoding(data) or b"\0" not in data else []
        lines = [" ".join(line.split()) for line in lines if line.strip()]
        if not lines or not lines[0].startswith("solid") or not lines[-1].startswith("endsolid"):
            raise MeshError("it is cut short, or no STL file")
        data = "\n".join(["solid".ljust(84), *lines]).encode()
    with np.errstate(over="ignore"):
        raw = _by_meshio(meshio.stl.read, ".stl", data)
    return RawMesh(raw.points, [Block(block.kind, block.nodes) for block in raw.blocks])


def read_medit(path: Path, data: bytes) -> RawMesh:
    """Read a mesh with its references."""
    if path.suffix.lower() == ".meshb":
        return _by_meshio(meshio.medit.read, ".meshb", data)
    sections = dict(re.findall(r"\b([A-Z][A-Za-z]+)\b([^A-Z]*(?:E[-+\d][^A-Z]*)*)", "\n".join(lines_of(data))))
    if "MeshVersionFormatted" not in sections:
        raise MeshError("it does not start with MeshVersionFormatted, so it is no Medit file")

    def rows(name: str, width: int, dtype: type) -> Any:
        count, *numbers = sections[name].split() or ["1"]
        check_count(name.lower(), len(numbers) // (width + 1), int(count))
        return np.array(numbers, dtype=dtype).reshape(-1, width + 1)

    kinds = {"Edges": ("line", 2), "Triangles": ("triangle", 3), "Quadrilaterals": ("quad", 4)}
    kinds |= {"Tetrahedra": ("tetra", 4), "Hexahedra": ("hexahedron", 8), "Hexaedra": ("hexahedron", 8)}
    kinds |= {"Prisms": ("wedge", 6), "Pyramids": ("pyramid", 5)}
    parts = [(kind, rows(name, width, int)) for name, (kind, width) in kinds.items() if name in sections]
    points = rows("Vertices", int(sections["Dimension"]), float)[:, :-1]
    notes = [] if "End" in sections else ["it lacks the closing word End, so it may be cut short"]
    return RawMesh(points, [Block(k, r[:, :-1] - 1, data={"medit:ref": r[:, -1]}) for k, r in parts], notes=notes)


def read_off(path: Path, data: bytes) -> RawMesh:
    """Read a surface without tags."""
    lines = lines_of(re.sub(rb"\A\s*[CN]*OFF", b"", "\n".join(lines_of(data)).encode()))
    vertices, faces = map(int, lines[0].split()[:2])
    check_count("vertices and faces", len(lines) - 1, vertices + faces)
    rows = [line.split() for line in lines[1 + vertices :]]
    if any(len(row) <= int(row[0]) for row in rows):
        raise MeshError("a face lacks some of its corners, so it is cut short. Save it again")
    corners = [row[1 : 1 + int(row[0])] for row in rows]
    return RawMesh(np.loadtxt(lines[1 : 1 + vertices], ndmin=2)[:, :3], _faces(corners))


def read_obj(path: Path, data: bytes) -> RawMesh:
    """Read a surface. Its groups, or else its objects, are regions numbered from 1."""
    text = re.sub(r"(?m)#.*|^[ \t]+", "", text_of(data).replace("\\\n", " "))
    if other := re.search(r"(?m)^(surf|call|bzp|bsp|cdp)\b", text):
        raise MeshError(f"it has the statement {other[1]}, which is not read. Export it as polygons, in one file")
    text = re.sub(r"(?m)^fo\b", "f", text)  # an older word for a face
    key = "g" if re.search(r"(?m)^g[ \t]+\S", text) else "o"
    points: list[list[str]] = []
    blocks, tags, current = [], dict[str, int](), [NO_TAG]
    for run, kind in re.findall(rf"(?m)(^([vf{key}])\b.*(?:\n\2\b.*)*)", text):
        rows = [line.split()[1:] for line in run.split("\n")]
        if kind == "v":
            points += [row[:3] for row in rows]
        elif kind == key:
            names = rows[-1] if key == "g" else [" ".join(rows[-1])] * bool(rows[-1])  # a face has one object
            current = [tags.setdefault(name, len(tags) + 1) for name in names] or [NO_TAG]
        else:
            for block in _faces([[word.split("/")[0] for word in row] for row in rows]):
                nodes = np.where(block.nodes < 0, block.nodes + len(points), block.nodes - 1)
                blocks += [Block(block.kind, nodes, tag) for tag in current]
    return RawMesh(np.array(points, dtype=float), blocks, [(2, tag, name) for name, tag in tags.items()])


def read_tetgen(path: Path, data: bytes) -> RawMesh:
    """Read the ``.node`` and ``.ele`` files of TetGen or Triangle, and the ``.face`` or ``.edge`` beside them."""

    def rows(suffix: str) -> tuple[list[int], Any]:
        file = path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)
        first, *lines = lines_of(file.read_bytes())
        header = [*map(int, first.split()), 0]
        check_count(f"rows in {file.name}", len(lines), header[0])
        return header, np.loadtxt(lines, ndmin=2) if lines else np.zeros((0, 8))

    (_, dimension, *_), nodes = rows(".node")
    (_, size, *_), cells = rows(".ele")
    data_ = {f"attribute{i}": column for i, column in enumerate(cells[:, 1 + size :].T, start=1)}
    blocks = [Block(SIMPLICES[dimension], positions(nodes[:, 0], cells[:, 1 : 1 + size]), data=data_)]
    if path.with_suffix(suffix := ".face" if dimension == 3 else ".edge").exists():
        (_, marked, *_), faces = rows(suffix)
        if marked:
            corners = positions(nodes[:, 0], faces[:, 1 : 1 + dimension])
            blocks.append(Block(SIMPLICES[dimension - 1], corners, faces[:, 7 if size == 10 else 1 + dimension]))
    return RawMesh(nodes[:, 1 : 1 + dimension], blocks)


def _faces(rows: list[list[str]]) -> list[Block]:
    if (sizes := sorted(set(map(len, rows)))) and sizes[0] < 3:
        raise MeshError("a face has fewer than three corners, so it is cut short. Save it again")
    return [Block(polygon(n), np.array([row for row in rows if len(row) == n], dtype=np.int64), NO_TAG) for n in sizes]


def _by_meshio(read: Callable[[str], meshio.Mesh], suffix: str, data: bytes) -> RawMesh:
    with as_file(data, suffix) as path:
        mesh = read(str(path))
    blocks = [
        Block(cells.type, cells.data.astype(np.int64), data={k: np.asarray(v[i]) for k, v in mesh.cell_data.items()})
        for i, cells in enumerate(mesh.cells)
    ]
    return RawMesh(mesh.points, blocks, point_data=dict(mesh.point_data))
