"""Read Abaqus input files. meshio gives sets to the wrong elements, and keeps only the last list of nodes."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from .abaqus_cards import Card, cards, words
from .raw import FACETS, SIDES, Block, MeshError, RawMesh, node_set, positions, row_numbers

# The start of an element's type, and its shape by the number of nodes that follows.
_FLAT = {3: "triangle", 4: "quad", 6: "triangle", 8: "quad", 9: "quad"}
_FAMILIES = {
    r"[DA]?C3D": {4: "tetra", 10: "tetra", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron"}
    | {5: "pyramid", 6: "wedge", 15: "wedge"},
    r"CP[SE]G?|[DA]?C2D|D?CAX|S?F?M3D|R3D(?=[34])|STRI|D?S": _FLAT,
    r"T[23]D|R2D|DC1D": {2: "line", 3: "line"},
}
_UNAPPLIED = {
    "TIE": "joins surfaces that share no nodes. Here nothing passes between them",
    "IMPERFECTION": "moves the nodes. Here they stay where they are listed",
    "ADJUST": "moves the nodes. Here they stay where they are listed",
}


@dataclass
class _Scope:
    """A part, the assembly, or a file without these. Each has its own numbers and names.

    ``sets`` has the members by kind and by name in capitals: numbers, or for a surface pairs of numbers and a side.
    """

    nodes: list[Any] = field(default_factory=list)
    elements: list[tuple[str, Any, Any]] = field(default_factory=list)
    sets: dict[tuple[str, str], list[Any]] = field(default_factory=dict)


class _Deck:
    """What the cards define. The sets of the ``assembly`` are kept in the numbers of its one instance."""

    def __init__(self) -> None:
        self.parts, self.assembly, self.notes = dict[str, _Scope](), _Scope(), list[str]()
        self.instance: Card | None = None
        self.spellings: dict[tuple[int, str], tuple[_Scope, str]] = {}
        self._scope = self.assembly

    @property
    def meshed(self) -> _Scope:
        """The scope whose nodes and elements make the mesh"""
        if self.instance:
            return self.parts.setdefault(self.instance.parameters.get("PART", "").upper(), _Scope())
        parts = [part for part in self.parts.values() if part.elements]
        if len(parts) > 1:
            raise MeshError("it has several Abaqus parts. Write it without parts and assemblies")
        return parts[0] if parts else self.assembly

    def read(self, card: Card) -> None:
        keyword, parameters, body = card
        if keyword == "PART":
            self._scope = self.parts[parameters.get("NAME", "").upper()] = _Scope()
        elif keyword == "INSTANCE":
            if self.instance:
                raise MeshError("it is an Abaqus assembly of several parts. Write it without parts and assemblies")
            self.instance = card
            self._scope = self.meshed
        elif keyword in ("ENDPART", "ENDINSTANCE"):
            self._scope = self.assembly
        elif keyword == "NODE" and body:
            self._scope.nodes.append(rows := _nodes(body, parameters.get("SYSTEM", "R").upper()))
            self._add("NSET", parameters.get("NSET"), self._own(rows[:, 0].astype(int).tolist(), parameters))
        elif keyword == "ELEMENT" and self._scope is self.assembly and self.instance:
            self.assembly.elements.append(("", [], []))  # springs, masses and connectors between the instances
            self._add("ELSET", parameters.get("ELSET"), [])
        elif keyword == "ELEMENT":
            self._scope.elements.append(elements := _elements(parameters["TYPE"].upper(), body))
            self._add("ELSET", parameters.get("ELSET"), elements[1].tolist())
        elif keyword in ("ELSET", "NSET"):
            self._add(keyword, parameters[keyword], self._set(card))
        elif keyword == "SURFACE":
            self._surface(parameters["NAME"], parameters.get("TYPE", "ELEMENT").upper(), body)
        elif keyword in _UNAPPLIED:
            self.notes.append(f"its *{keyword} {_UNAPPLIED[keyword]}")

    def _add(self, kind: str, name: str | None, members: list[Any]) -> None:
        if name is not None:
            self.spellings.setdefault((id(self._scope), name.upper()), (self._scope, name))
            self._scope.sets.setdefault((kind, name.upper()), []).extend(members)

    def _own(self, numbers: list[int], parameters: dict[str, str], kind: str = "NSET") -> list[int]:
        """Drop the numbers that mean the assembly's own reference points and connectors."""
        apart = self._scope is self.assembly and self.instance and "INSTANCE" not in parameters
        return [] if apart and (self.assembly.nodes if kind == "NSET" else self.assembly.elements) else numbers

    def _members(self, kind: str, entries: list[str], parameters: dict[str, str]) -> list[int]:
        found = self._own([int(entry) for entry in entries if entry.isdecimal()], parameters, kind)
        prefix = f"{self.instance.parameters.get('NAME', '')}.".upper() if self.instance else "\n"
        for entry in (entry.upper() for entry in entries if not entry.isdecimal()):
            name = entry.removeprefix(prefix)
            inner = name != entry or "INSTANCE" in parameters
            scopes = [self.meshed, self._scope] if inner else [self._scope]
            scopes += [self.meshed] if self._scope is self.assembly else []
            members = (
                [[int(name)]] if name.isdecimal() else [s.sets[kind, name] for s in scopes if (kind, name) in s.sets]
            )
            if not members:
                raise MeshError(f"it uses the set {entry!r}, which it does not define")
            found += members[0]
        return found

    def _set(self, card: Card) -> list[int]:
        kind, parameters, body = card
        scope = self.meshed if self._scope is self.assembly else self._scope
        if kind == "NSET" and "ELSET" in parameters:
            wanted = self._members("ELSET", [parameters["ELSET"]], parameters)
            return [n for _, ids, nodes in scope.elements for n in nodes[np.isin(ids, wanted)].ravel().tolist()]
        if "GENERATE" not in parameters:
            return self._members(kind, words(body), parameters)
        last = max([0, *(ids.max() for _, ids, _ in scope.elements), *(int(rows[:, 0].max()) for rows in scope.nodes)])
        spans = (map(int, words(line)) for line in body.split("\n") if line)
        return self._own([n for a, b, *by in spans for n in range(a, min(b, last) + 1, *by)], parameters, kind)

    def _surface(self, name: str, kind: str, body: str) -> None:
        """One that is made of neither elements nor nodes is an analytical tool, and no part of the mesh."""
        lines = [words(line) for line in body.split("\n") if words(line)]
        if kind == "NODE":
            self._add("NSET", name, self._members("NSET", [line[0] for line in lines], {}))
        elif kind == "ELEMENT" and not lines:
            self._add("SURFACE", name, [(ids, "") for _, ids, _ in self.meshed.elements])
        elif kind == "ELEMENT":
            self._add("SURFACE", name, [(self._members("ELSET", line[:1], {}), "".join(line[1:])) for line in lines])


def read_abaqus(path: Path, data: bytes) -> RawMesh:
    """Read one part. Its sets and surfaces are numbered from 1, in the order in which they first appear."""
    deck = _Deck()
    for card in cards(path, data):
        deck.read(card)
    meshed, instance = deck.meshed, deck.instance
    if not meshed.nodes or not meshed.elements:
        raise MeshError("it has no *NODE or no *ELEMENT, so it is no Abaqus mesh")
    listed = np.vstack(meshed.nodes)[::-1]
    listed = listed[np.sort(np.unique(listed[:, 0], return_index=True)[1])][::-1]  # of a repeated node, the last holds
    moves = [[float(word) for word in words(line)] for line in instance.body.split("\n") if line] if instance else []
    plain = [Block(kind, positions(listed[:, 0], corners)) for kind, _, corners in meshed.elements]
    raw = RawMesh(_placed(listed[:, 1:], *moves), list(plain), notes=list(dict.fromkeys(deck.notes)))
    numbers = [ids for _, ids, _ in meshed.elements]
    named = [(scope, name) for scope, name in deck.spellings.values() if scope is meshed or scope is deck.assembly]
    for tag, (scope, name) in enumerate(named, start=1):
        cells, surface, nodes = (scope.sets.get((kind, name.upper()), []) for kind in ("ELSET", "SURFACE", "NSET"))
        found = _faces(plain, numbers, cells, "", tag)
        for ids, side in surface:
            found += _faces(plain, numbers, ids, side.upper() or "FREE", tag)
        if nodes and not found:
            found = node_set(plain, np.flatnonzero(np.isin(listed[:, 0], nodes)), tag)
        if instance and scope is meshed and (id(deck.assembly), name.upper()) in deck.spellings:
            name = f"{instance.parameters.get('NAME')}.{name}"  # as Abaqus tells the two apart
        raw.blocks += [block for block in found if len(block.nodes)]
        raw.names += [(dimension, tag, name) for dimension in {block.dimension for block in found}]
    return raw


def _nodes(body: str, system: str) -> Any:
    """Return each node's number and its three Cartesian coordinates. One that is left out is zero."""
    body = re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", re.sub(r",[ \t]*(?=,)", ",0", body))
    lines = body.replace(",", " ").split("\n")
    try:
        rows = np.loadtxt(lines, ndmin=2)
    except ValueError:  # as the lines differ in length
        rows = np.loadtxt([" ".join([*line.split(), "0", "0", "0"][:4]) for line in lines], ndmin=2)
    rows = np.pad(rows[:, :4], [(0, 0), (0, 4 - min(rows.shape[1], 4))])
    if system == "C":
        radius, angle = rows[:, 1].copy(), np.radians(rows[:, 2])
        rows[:, 1], rows[:, 2] = radius * np.cos(angle), radius * np.sin(angle)
    elif system != "R":
        raise MeshError(f"its *NODE has SYSTEM={system}, which is not read. Write it with Cartesian coordinates")
    return rows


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
    ends = np.cumsum([len(line.split()) for line in body.replace(",", " ").split("\n")])
    if not np.isin(np.arange(size + 1, len(numbers), size + 1), ends).all():
        raise MeshError(f"not all of its {name} elements have {size} nodes. Write it without nodes for orientation")
    rows = numbers.reshape(-1, size + 1)
    return kind, rows[:, 0], rows[:, [1, 3, 2]] if (kind, size) == ("line", 3) else rows[:, 1:]


def _faces(blocks: list[Block], numbers: list[Any], wanted: list[int], side: str, tag: int) -> list[Block]:
    """Tag elements, or the side of each that is called S1, S2 and so on."""
    found = []
    for block, ids in zip(blocks, numbers, strict=True):
        nodes = block.nodes[np.isin(ids, wanted)]
        if len(nodes) and re.fullmatch(r"(S|E|END)[1-6]", side):
            found.append(Block(FACETS[block.shape], nodes[:, SIDES[block.shape][int(side[-1]) - 1]], tag))
        elif len(nodes) and side not in ("", "FREE", "SPOS", "SNEG"):
            raise MeshError(f"a *SURFACE names the side {side}, which is not read. List its faces as S1, S2 and so on")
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
