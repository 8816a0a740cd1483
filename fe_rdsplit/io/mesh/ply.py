"""Read PLY surfaces. meshio fails on binary faces with colours or tags, and on further elements such as edges."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ..files import decode
from .raw import Block, MeshError, RawMesh, check_count, polygon
from .text import as_utf8

_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4", "float": "f4"}
_WINDOW = 4096  # rows looked at in one go, so that faces of mixed sizes do not take quadratic time


def read_ply(path: Path, data: bytes) -> RawMesh:
    """Read the vertices and faces, with their properties."""
    if plain := "format ascii" in decode(data[:400]):
        data = as_utf8(data)
    if not (header := re.match(rb"(?s)ply\s.*?\bend_header[ \r]*\n", data)):
        raise MeshError("it has no whole PLY header")
    text, body = decode(header[0]), memoryview(data)[header.end() :]
    if plain:
        body = memoryview(np.array(bytes(body).split(), dtype=float).tobytes())
    order: Any = ">" if "format binary_big_endian" in text else "<"

    runs = {}
    for element in re.split(r"(?m)^element\s+", text)[1:]:
        name, count = element.split()[:2]
        lines = [line.split() for line in re.findall(r"(?m)^property\s+(?:list\s+)?(.*)", element)]
        fields = {
            key: [np.dtype("f8" if plain else _TYPES.get(kind, kind)).newbyteorder(order) for kind in kinds]
            for *kinds, key in lines
        }
        runs[name] = _runs(body, fields, int(count))
        check_count(f"{name} rows", sum(map(len, runs[name])), int(count))
        body = body[sum(run.nbytes for run in runs[name]) :]
    if not runs.get("face"):
        raise MeshError("it has points but no faces. Triangulate it")

    vertices: Any = np.concatenate(runs["vertex"])
    blocks = []
    for run in runs["face"]:
        nodes = run["vertex_index" if "vertex_index" in run.dtype.names else "vertex_indices"].astype(np.int64)
        blocks.append(Block(polygon(nodes.shape[1]), nodes, data=_scalars(run, "red green blue alpha flags")))
    points = np.column_stack([vertices[axis] for axis in "xyz" if axis in vertices.dtype.names])
    return RawMesh(points, blocks, point_data=_scalars(vertices, "x y z"))


def _runs(body: memoryview, fields: dict[str, list[Any]], count: int) -> list[Any]:
    """Read up to ``count`` rows, in runs whose lists have the same lengths. A list has two types: length and entry."""
    runs: list[Any] = []
    while count:
        layout: list[Any] = []
        for name, types in fields.items():
            if len(types) == 1:
                layout.append((name, types[0]))
                continue
            if len(rest := body[np.dtype(layout).itemsize :]) < types[0].itemsize:
                return runs
            layout += [(f"#{name}", types[0]), (name, types[1], (int(np.frombuffer(rest, types[0], 1)[0]),))]
        run = np.frombuffer(body, layout, min(count, _WINDOW, len(body) // np.dtype(layout).itemsize))
        if not len(run):
            return runs
        for name in (f"#{name}" for name, types in fields.items() if len(types) == 2):
            run = run[: np.append(run[name] != run[name][0], True).argmax()]
        runs.append(run)
        body, count = body[run.nbytes :], count - len(run)
    return runs


def _scalars(rows: Any, ignored: str) -> dict[str, Any]:
    names = [name for name in rows.dtype.names if name not in ignored.split() and not name.startswith("#")]
    return {name: rows[name] for name in names if rows[name].ndim == 1}
