"""Read Gmsh files. meshio reads nodes and elements; groups are read here, as it keeps one for each entity."""

import re
from io import BytesIO
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from ..files import decode, marked_encoding
from .raw import NO_TAG, Block, MeshError, RawMesh
from .text import as_file, text_of
from .views import node_data

_START = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.MULTILINE)
_NAME = re.compile(r'^\s*(\d)\s+-?(\d+)\s+"(.*)"\s*$', re.MULTILINE)


def read_gmsh(path: Path, data: bytes, fields: bool = False, time: float | None = None) -> RawMesh:
    """Read the content of a file of version 2 or 4, ASCII or binary, and its ``fields`` at a ``time`` if asked."""
    if marked_encoding(data):
        data = decode(data).encode()
    elif not re.search(rb"\$MeshFormat\s+\S+\s+1", data):
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    sections = _sections(data)
    if "PartitionedEntities" in sections:
        raise MeshError("it is partitioned. Save it whole, and it will be partitioned as it loads")
    if parametric := "ParametricNodes" in sections:
        sections["Nodes"] = sections["ParametricNodes"]
    for name in ("MeshFormat", "Nodes", "Elements"):
        if name not in sections:
            cause = "it is cut short, or was saved before it was meshed" if sections else "it is no Gmsh mesh"
            raise MeshError(f"it has no ${name} section, so {cause}")
    header = sections["MeshFormat"].split()
    version, binary = float(header[0]), header[1] == b"1"
    if not binary:
        _tidy(sections)
    if parametric or version >= 4:
        sections["Nodes"] = _without_parameters(sections["Nodes"], version, binary, int(header[2]))

    # Gmsh writes version 4.0 as "4", which meshio takes for 4.1.
    sections["MeshFormat"] = sections["MeshFormat"].lstrip().replace(header[0], b"%.1f" % version, 1)
    wanted = [name for name in ("MeshFormat", "Nodes", "Elements", "Periodic") if name in sections]
    plain = b"".join(b"$%b\n%b$End%b\n" % (n.encode(), sections[n], n.encode()) for n in wanted)
    with as_file(plain, ".msh") as path:
        mesh = meshio.gmsh.read(path)

    blocks = []
    groups = _groups(sections["Entities"], version, binary, int(header[2])) if "Entities" in sections else {}
    for i, cells in enumerate(mesh.cells):
        tags = [np.zeros(len(cells), dtype=int)]
        if version < 4 and "gmsh:physical" in mesh.cell_data:
            tags = [abs(mesh.cell_data["gmsh:physical"][i])]
        elif groups and len(cells):
            tags += [tags[0] + tag for tag in groups[cells.dim, mesh.cell_data["gmsh:geometrical"][i][0]]]
        blocks += [Block(cells.type, cells.data, np.where(tag, tag, NO_TAG)) for tag in tags[len(tags) > 1 :]]

    names = _NAME.findall(text_of(sections.get("PhysicalNames", b"")))
    links = [_checked(link, mesh.points) for link in mesh.gmsh_periodic or []]
    notes = _losses(mesh, groups, bool(names), any((block.tags != NO_TAG).any() for block in blocks))
    views = node_data(data, sections["Nodes"], header, time) if fields else {}
    return RawMesh(mesh.points, blocks, [(int(d), int(tag), name) for d, tag, name in names], links, views, notes)


def _sections(data: bytes) -> dict[str, bytes]:
    sections, position = {}, 0
    while start := _START.search(data, position):
        name = start[1].decode()
        end = data.find(b"$End" + start[1], start.end())
        if end < 0:
            raise MeshError(f"it ends inside its ${name} section, so it is cut short. Save it again")
        sections[name], position = data[start.end() : end].rstrip(b" \t"), end + 4
    if data[position:].count(b"$"):
        raise MeshError("it ends in the heading of a section, so it is cut short. Save it again")
    return sections


def _tidy(sections: dict[str, bytes]) -> None:
    """Drop blank lines and indents, and refuse numbers that meshio would misread."""
    for name in sections.keys() & {"Entities", "Nodes", "Elements", "Periodic"}:
        sections[name] = re.sub(rb"\n\s+", b"\n", sections[name].lstrip())
        if b"," in sections[name]:
            raise MeshError(f"its ${name} section has a decimal comma. Write numbers with a point")


def _without_parameters(nodes: bytes, version: float, binary: bool, size: int) -> bytes:
    """Rewrite a list of nodes without their parametric coordinates, which meshio cannot skip."""
    if version < 4:
        count, _, rows = nodes.partition(b"\n")
        # A binary node ends in its entity's dimension and number, and one parameter on a curve or two on a surface.
        pattern = rb"(?s)(.{28})(?:\x01\0{3}.{12}|\x02\0{3}.{20}|.{8})" if binary else rb"(\S+ +\S+ +\S+ +\S+).*"
        return count + b"\n" + re.sub(pattern, rb"\1", rows)
    if binary and version > 4:
        stream = BytesIO(nodes)
        parts = [stream.read(4 * size)]
        for _ in range(np.frombuffer(parts[0], f"u{size}")[0]):
            dimension, entity, parametric = np.frombuffer(stream.read(12), "i4").tolist()
            n, width = int(np.frombuffer(count := stream.read(size), f"u{size}")[0]), 3 + parametric * dimension
            parts += [np.array([dimension, entity, 0], "i4").tobytes(), count, stream.read(n * size)]
            parts.append(np.frombuffer(stream.read(8 * n * width), "f8").reshape(n, width)[:, :3].tobytes())
        return b"".join([*parts, stream.read()])
    if binary:
        return nodes
    lines, at = nodes.split(b"\n"), 1
    if not re.search(rb"(?m)^\d+ \d+ 1 \d+ *$", nodes):
        return nodes
    for _ in range(int(lines[0].split()[0])):
        first, second, flag, count = lines[at].split()
        lines[at], end = b" ".join([first, second, b"0", count]), at + 1 + int(count) * (2 if version > 4 else 1)
        if int(flag):
            block = slice(end - int(count), end)
            lines[block] = [b" ".join(line.split()[: 3 if version > 4 else 4]) for line in lines[block]]
        at = end
    return b"\n".join(lines)


def _losses(mesh: meshio.Mesh, groups: dict[tuple[int, int], list[int]], named: bool, tagged: bool) -> list[str]:
    """Say what Gmsh left out as it saved the file."""
    notes = []
    if named and not tagged:
        notes.append(
            "it names physical groups, but no element is in one, as when Mesh.SaveAll is set in version 2. "
            "Save it without SaveAll, or as version 4.1"
        )
    if (
        tagged
        and not groups
        and (top := max(cells.dim for cells in mesh.cells))
        and np.ptp(mesh.points, axis=0)[top:].any()
    ):
        notes.append(
            f"its cells are {('curves', 'surfaces')[top - 1]}. If they only bound what you want, put that in a "
            "physical group too, as Gmsh saves nothing else. If they are what you want, save it as version 4.1"
        )
    if groups and (top := max(dimension for dimension, _ in groups)):
        entities = zip(mesh.cells, mesh.cell_data["gmsh:geometrical"], strict=True)
        saved = {entity[0] for cells, entity in entities if cells.dim == top and len(entity)}
        if lost := [e for (d, e), tags in groups.items() if d == top and e not in saved and not (tags and saved)]:
            kind = ("Curve", "Surface", "Volume")[top - 1]
            notes.append(
                f"it has no cells in the {kind.lower()}s {lost[:10]} of its geometry. Gmsh saves only what is in a "
                f"physical group, so if you want them, mesh them in {top}D and add them to a Physical {kind}"
            )
    return notes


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
            raise MeshError("its periodic nodes do not match up. Renumber the nodes in Gmsh, and save it again")
    return [*link[:2], None, pairs]
