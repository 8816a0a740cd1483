"""Read Gmsh files. meshio reads nodes and elements; groups are read here, as it keeps one for each entity."""

import re
from io import BytesIO
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from ..files import decode, marked_encoding
from .cells import Block, RawMesh

_START = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.MULTILINE)
_NAME = re.compile(r'^\s*(\d)\s+-?(\d+)\s+"(.*)"\s*$', re.MULTILINE)


def read_gmsh(data: bytes, scratch: Path) -> RawMesh:
    """Read the content of a file of version 2 or 4, ASCII or binary."""
    if marked_encoding(data):
        data = decode(data).encode()
    elif not re.search(rb"\$MeshFormat\s+\S+\s+1", data):
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    sections = _sections(data)
    if "PartitionedEntities" in sections:
        raise ValueError("it is partitioned. Save it whole, and it will be partitioned as it loads")
    for name in ("MeshFormat", "Nodes", "Elements"):
        if name not in sections:
            raise ValueError(f"it has no ${name} section, so it is cut short or no Gmsh file of version 2 or 4")
    header = sections["MeshFormat"].split()
    version, binary = float(header[0]), header[1] == b"1"
    if not binary:
        _tidy(sections)

    # Gmsh writes version 4.0 as "4", which meshio takes for 4.1.
    sections["MeshFormat"] = sections["MeshFormat"].lstrip().replace(header[0], b"%.1f" % version, 1)
    wanted = [name for name in ("MeshFormat", "Nodes", "Elements", "Periodic") if name in sections]
    path = scratch / "sections.msh"
    path.write_bytes(b"".join(b"$%b\n%b$End%b\n" % (n.encode(), sections[n], n.encode()) for n in wanted))
    mesh = meshio.gmsh.read(path)

    blocks = []
    groups = _groups(sections["Entities"], version, binary, int(header[2])) if "Entities" in sections else {}
    for i, cells in enumerate(mesh.cells):
        tags = [np.zeros(len(cells), dtype=int)]
        if version < 4 and "gmsh:physical" in mesh.cell_data:
            tags = [abs(mesh.cell_data["gmsh:physical"][i])]
        elif groups and len(cells):
            tags += [tags[0] + tag for tag in groups[cells.dim, mesh.cell_data["gmsh:geometrical"][i][0]]]
        blocks += [Block(cells.type, cells.data, tag) for tag in tags[len(tags) > 1 :]]

    names = _NAME.findall(_text(sections.get("PhysicalNames", b"")))
    links = [_checked(link, mesh.points) for link in mesh.gmsh_periodic or []]
    return RawMesh(mesh.points, blocks, [(int(d), int(tag), name) for d, tag, name in names], links)


def _sections(data: bytes) -> dict[str, bytes]:
    sections, position = {}, 0
    while start := _START.search(data, position):
        name = start[1].decode()
        end = data.find(b"$End" + start[1], start.end())
        if end < 0:
            raise ValueError(f"it ends inside its ${name} section, so it is cut short. Save it again")
        sections[name], position = data[start.end() : end].rstrip(b" \t"), end + 4
    if data[position:].count(b"$"):
        raise ValueError("it ends in the heading of a section, so it is cut short. Save it again")
    return sections


def _tidy(sections: dict[str, bytes]) -> None:
    """Drop blank lines and indents, and refuse numbers that meshio would misread."""
    for name in sections.keys() & {"Entities", "Nodes", "Elements", "Periodic"}:
        sections[name] = re.sub(rb"\n\s+", b"\n", sections[name].lstrip())
        if b"," in sections[name]:
            raise ValueError(f"its ${name} section has a decimal comma. Write numbers with a point")


def _text(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:  # a wrong guess shows in the list of tags, and never picks a wrong one
        return data.decode("cp1252", errors="replace")


def _groups(section: bytes, version: float, binary: bool, size: int) -> dict[tuple[int, int], list[int]]:
    """Return the physical groups of each ``(dimension, entity)``."""
    stream, words, count = BytesIO(section), iter(section.split()), f"u{size}"

    def take(kind: str, n: int = 1) -> list[Any]:
        if binary:
            return np.frombuffer(stream.read(n * np.dtype(kind).itemsize), kind, n).tolist()
        return [(float if kind == "f8" else int)(next(words)) for _ in range(n)]

    groups = {}
    for dimension, entities in enumerate(take(count, 4)):
        for _ in range(entities):
            (entity,) = take("i4")
            take("f8", 3 if dimension == 0 and version > 4 else 6)  # its position or bounding box
            groups[dimension, entity] = [abs(tag) for tag in take("i4", *take(count))]
            if dimension:
                take("i4", *take(count))  # its boundary
    return groups


def _checked(link: list[Any], points: Any) -> list[Any]:
    """meshio takes the node numbers of a periodic link for positions in the list, so check that they are."""
    affine, pairs = link[2], np.asarray(link[3], dtype=np.int64)
    if len(pairs):
        copy, source = points[np.minimum(pairs, len(points) - 1).T]
        if affine is not None and len(affine):
            source = source @ np.reshape(affine, (4, 4))[:3, :3].T
        if pairs.max() >= len(points) or np.ptp(copy - source, axis=0).max() > 1e-6 * np.ptp(points):
            raise ValueError("its periodic nodes do not match up. Renumber the nodes in Gmsh, and save it again")
    return [*link[:2], None, pairs]
