"""Read Abaqus input files. meshio gives sets to the wrong elements, and keeps only the last list of nodes."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from .raw import FACETS, SIDES, Block, MeshError, RawMesh, node_set, positions, row_numbers
from .text import table, text_of

# The start of an element's type, and its shape by the number of nodes that follows.
_FLAT = {3: "triangle", 4: "quad", 6: "triangle", 8: "quad", 9: "quad"}
_FAMILIES = {
    r"[DA]?C3D": {4: "tetra", 10: "tetra", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron"}
    | {5: "pyramid", 6: "wedge", 15: "wedge"},
    r"CP[SE]G?|[DA]?C2D|D?CAX|S?F?M3D|R3D(?=[34])|STRI|D?S": _FLAT,
    r"T[23]D|R2D|DC1D": {2: "line", 3: "line"},
}
_MAX_DEPTH = 8


def read_abaqus(path: Path, data: bytes) -> RawMesh:
    """Read one part. Its sets and surfaces are numbered from 1, in the order in which they first appear."""
    nodes, elements, placements = [], [], []
    sets: dict[str, dict[str, list[Any]]] = {"ELSET": {}, "NSET": {}, "SURFACE": {}}
    spelling: dict[str, str] = {}

    def add(kind: str, name: str, members: list[Any]) -> None:
        spelling.setdefault(name.upper(), name)
        sets[kind].setdefault(name.upper(), []).extend(members)

    def members(kind: str, words: list[str]) -> list[int]:
        named = [word.upper() for word in words if not word.isdecimal()]
        found = [sets[kind].get(name, sets[kind].get(name.split(".")[-1])) for name in named]
        if None in found:
            raise MeshError(f"it uses the set {named[found.index(None)]!r}, which it does not define")
        return [int(word) for word in words if word.isdecimal()] + [n for part in found for n in part or ()]

    for keyword, options, body in _cards(_expanded(path, data, 0)):
        if keyword == "NODE" and body:
            rows = table(body.replace(",", " ").split("\n"))[:, :4]
            nodes.append(np.pad(rows, [(0, 0), (0, 4 - rows.shape[1])]))
            if "NSET" in options:
                add("NSET", options["NSET"], rows[:, 0].astype(int).tolist())
        elif keyword == "ELEMENT":
            elements.append(_elements(options["TYPE"].upper(), body))
            if "ELSET" in options:
                add("ELSET", options["ELSET"], elements[-1][1].tolist())
        elif keyword in ("ELSET", "NSET") and "GENERATE" in options:
            last = max([0, *(e[1].max() for e in elements), *(int(rows[:, 0].max()) for rows in nodes)])
            for start, stop, *step in (map(int, _words(line)) for line in body.split("\n")):
                add(keyword, options[keyword], list(range(start, min(stop, last) + 1, *step)))
        elif keyword in ("ELSET", "NSET"):
            add(keyword, options[keyword], members(keyword, _words(body)))
        elif keyword == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            faces = map(_words, body.split("\n"))
            add(keyword, options["NAME"], [(members("ELSET", face[:1]), "".join(face[1:])) for face in faces])
        elif keyword == "INSTANCE":
            placements.append([[float(word) for word in _words(line)] for line in body.split("\n") if line])
        elif keyword in ("NGEN", "NFILL", "NCOPY", "ELGEN", "ELCOPY", "NMAP") or (keyword == "SYSTEM" and body):
            raise MeshError(f"it is an Abaqus file that uses *{keyword}. Write it again with every node and element")
    if not nodes or not elements:
        raise MeshError("it has no *NODE or no *ELEMENT, so it is no Abaqus mesh")
    listed = np.vstack(nodes)
    if len(placements) > 1 or len(np.unique(listed[:, 0])) < len(listed):
        raise MeshError("it is an Abaqus assembly of several parts. Write it without parts and assemblies")

    numbers, raw = (
        [e[1] for e in elements],
        RawMesh(
            _placed(listed[:, 1:], *(placements[0] if placements else [])),
            [Block(kind, positions(listed[:, 0], corners)) for kind, _, corners in elements],
        ),
    )
    plain = list(raw.blocks)
    for tag, (key, name) in enumerate(spelling.items(), start=1):
        found = []
        if key in sets["ELSET"]:
            found += _faces(plain, numbers, sets["ELSET"][key], "", tag)
        for ids, side in sets["SURFACE"].get(key, []):
            found += _faces(plain, numbers, ids, side.upper() or "FREE", tag)
        if not found and key in sets["NSET"]:
            found = node_set(plain, np.flatnonzero(np.isin(listed[:, 0], sets["NSET"][key])), tag)
        raw.blocks += [block for block in found if len(block.nodes)]
        raw.names += [(dimension, tag, name) for dimension in {block.dimension for block in found}]
    return raw


def _expanded(path: Path, data: bytes, depth: int) -> str:
    def include(match: re.Match[str]) -> str:
        if depth == _MAX_DEPTH:
            raise MeshError(f"its *INCLUDE files are nested more than {_MAX_DEPTH} deep")
        file = path.parent / match[1].strip().strip('"').replace("\\", "/")
        return _expanded(file, file.read_bytes(), depth + 1)

    return re.sub(r"(?im)^[ \t]*\*INCLUDE\s*,\s*INPUT\s*=(.*)", include, text_of(data))


def _cards(text: str) -> Iterator[tuple[str, dict[str, str], str]]:
    text = re.sub(r"\n\s+", "\n", "\n" + re.sub(r"(?m)^[ \t]*\*\*.*", "", text))
    for card in text.split("\n*")[1:]:
        head, _, body = card.partition("\n")
        keyword, *options = _words(head)
        pairs = (option.partition("=") for option in options)
        yield keyword.upper(), {key.strip().upper(): value.strip(' "') for key, _, value in pairs}, body.strip()


def _words(text: str) -> list[str]:
    return [word.strip(' \t"') for word in re.split(r"[,\n]", text) if word.strip()]


def _elements(name: str, body: str) -> tuple[str, Any, Any]:
    """Return the kind, the numbers and the nodes of a list of elements."""
    kind, size = ("line", 3 if name[2] == "2" else 2) if re.match(r"B[23][123]", name) else (None, 0)
    for start, shapes in _FAMILIES.items():
        if not kind and (match := re.match(rf"(?:{start})(2[07]|1[05]|\d)", name)):
            size = int(match[1])
            kind = shapes.get(size)
    if not kind:
        raise MeshError(f"it has Abaqus elements of the type {name}, which are not read. Remove them")
    numbers = np.array(body.replace(",", " ").split(), dtype=np.int64)
    if not len(numbers) or len(numbers) % (size + 1):
        raise MeshError(f"its list of {name} elements ends within one, so it is cut short. Save it again")
    rows = numbers.reshape(-1, size + 1)
    return kind, rows[:, 0], rows[:, [1, 3, 2]] if (kind, size) == ("line", 3) else rows[:, 1:]


def _faces(blocks: list[Block], numbers: list[Any], wanted: list[int], side: str, tag: int) -> list[Block]:
    """Tag elements, or the side of each that is called S1, S2 and so on."""
    found = []
    for block, ids in zip(blocks, numbers, strict=True):
        nodes = block.nodes[np.isin(ids, wanted)]
        if len(nodes) and re.fullmatch(r"[SE]\d", side):
            found.append(Block(FACETS[block.shape], nodes[:, SIDES[block.shape][int(side[1]) - 1]], tag))
        elif len(nodes) and side == "FREE" and block.dimension == max(b.dimension for b in blocks):
            own = np.vstack([nodes[:, part] for part in SIDES[block.shape]])
            outer = [b.nodes for b in node_set(blocks, nodes, tag) if b.kind == FACETS[block.shape]]
            rows = row_numbers(np.sort(np.vstack([own, *outer]), axis=1))
            found.append(Block(FACETS[block.shape], own[np.isin(rows[: len(own)], rows[len(own) :])], tag))
        elif len(nodes):
            found.append(Block(block.kind, nodes, tag))
    return found


def _placed(points: Any, shift: Any = (), turn: Any = None) -> Any:
    """Move a part as its instance says: a shift, then a turn in degrees about the line through two points."""
    points = points + np.pad(shift, (0, 3 - len(shift)))
    if turn is None:
        return points
    axis = np.subtract(turn[3:6], turn[:3])
    return Rotation.from_rotvec(turn[6] * axis / np.linalg.norm(axis), degrees=True).apply(points - turn[:3]) + turn[:3]
