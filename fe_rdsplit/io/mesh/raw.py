"""What a mesh file holds, whatever its format: points, elements and their data. Nothing here needs Firedrake."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ...support.parallel import Array

Indices = NDArray[np.int64]

NO_TAG = -1
# The dimension and the number of corners. A higher-order cell lists its corners first.
SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "hexahedron": (3, 8),
}
FACETS = {"line": "vertex", "triangle": "line", "quad": "line", "tetra": "triangle", "hexahedron": "quad"}
SIMPLICES = ["vertex", "line", "triangle", "tetra"]
# The corners of each side, in the order of Abaqus.
SIDES = {
    "line": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetra": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "hexahedron": [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
}


class MeshError(ValueError):
    """A fault whose cause is known. The text follows "Cannot read the mesh:"."""


class Block(NamedTuple):
    """Elements of one meshio type, and arrays with a row for each. An element may recur with another tag.

    ``tags`` is one tag or one for each element. If it is None, the tags are among the ``data`` or nowhere.
    """

    kind: str
    nodes: Indices
    tags: Any = None
    data: Mapping[str, Any] = {}

    @property
    def shape(self) -> str:
        """The kind without its order: a key of `SHAPES`."""
        if (shape := self.kind.rstrip("0123456789")) not in SHAPES:
            raise MeshError(
                f"it has {shape} cells, which Firedrake lacks. "
                "Mesh it with triangles, quadrilaterals, tetrahedra or hexahedra"
            )
        return shape

    @property
    def dimension(self) -> int:
        return SHAPES[self.shape][0]


@dataclass
class RawMesh:
    """The content of a file. ``names`` holds ``(dimension, tag, name)``, and ``periodic`` is meshio's."""

    points: Array
    blocks: list[Block]
    names: list[tuple[int, int, str]] = field(default_factory=list)
    periodic: list[Any] = field(default_factory=list)
    point_data: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.blocks = [block for block in self.blocks if len(block.nodes)]
        if not self.blocks:
            raise MeshError("it has no cells")
        points = np.asarray(self.points, dtype=float)
        self.points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
        if any(block.nodes.min() < 0 or block.nodes.max() >= len(points) for block in self.blocks):
            raise MeshError("an element names a node that does not exist")

    @property
    def dimension(self) -> int:
        return max(block.dimension for block in self.blocks)


def check_count(what: str, found: int, stated: int) -> None:
    """Refuse a file that holds another number of things than it says."""
    if found != stated:
        raise MeshError(f"it states {stated} {what} but has {found}, so it is cut short or edited. Save it again")


def positions(numbers: Any, wanted: Any) -> Indices:
    """Find where each wanted node number stands in a list of numbers."""
    if not np.isin(wanted, numbers).all():
        raise MeshError("an element names a node that does not exist")
    order = np.argsort(numbers)
    return order[np.searchsorted(numbers, wanted, sorter=order)]


def row_numbers(rows: Indices) -> Indices:
    """Number the rows so that equal ones share a number."""
    order = np.lexsort(rows.T)
    numbers = np.zeros(len(rows), dtype=np.int64)
    numbers[order[1:]] = np.cumsum((rows[order[1:]] != rows[order[:-1]]).any(axis=1))
    return numbers


def polygon(corners: int) -> str:
    """Name the kind of a flat face."""
    return {3: "triangle", 4: "quad"}.get(corners, "polygon")


def weld(raw: RawMesh) -> RawMesh:
    """Make one node of those at the same place, up to rounding. It keeps the data of the first."""
    if not np.isfinite(raw.points).all():
        raise MeshError("a coordinate is not finite")
    places, place = np.unique(raw.points, axis=0, return_inverse=True)
    pairs = KDTree(places).query_pairs(1e-13 * abs(places).max(), output_type="ndarray")
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(places), len(places)))
    _, first, node = np.unique(connected_components(graph)[1][place.ravel()], return_index=True, return_inverse=True)
    return replace(
        raw,
        points=raw.points[first],
        blocks=[block._replace(nodes=node[block.nodes]) for block in raw.blocks],
        point_data={name: values[first] for name, values in raw.point_data.items()},
    )


def join(pieces: list[RawMesh]) -> RawMesh:
    """Make one mesh of several. They share their list of points, or else the nodes that are at the same place."""
    names, notes = [n for piece in pieces for n in piece.names], [n for piece in pieces for n in piece.notes]
    if all(np.array_equal(piece.points, pieces[0].points) for piece in pieces):
        data = {name: values for piece in pieces for name, values in piece.point_data.items()}
        return RawMesh(pieces[0].points, [block for piece in pieces for block in piece.blocks], names, [], data, notes)
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces[:-1])])
    blocks = [b._replace(nodes=b.nodes + start) for p, start in zip(pieces, starts, strict=True) for b in p.blocks]
    shared = [name for name in pieces[0].point_data if all(name in piece.point_data for piece in pieces)]
    data = {name: np.concatenate([piece.point_data[name] for piece in pieces]) for name in shared}
    return weld(RawMesh(np.vstack([piece.points for piece in pieces]), blocks, names, [], data, notes))


def with_facets(raw: RawMesh, other: RawMesh) -> RawMesh:
    """Add the facets of a second file, which may number its nodes in its own way."""
    blocks = [block for block in other.blocks if block.dimension == raw.dimension - 1]
    if not blocks:
        raise MeshError(f"its file of facets has no elements of dimension {raw.dimension - 1}. Are the two swapped?")
    if not np.array_equal(raw.points, other.points):
        distance, node = KDTree(raw.points).query(other.points)
        if max(distance[block.nodes].max() for block in blocks) > 1e-6 * abs(raw.points).max():
            raise MeshError("its file of facets has nodes that it lacks. Write both files from the same mesh")
        blocks = [block._replace(nodes=node[block.nodes]) for block in blocks]
    return replace(raw, blocks=raw.blocks + blocks, names=raw.names + other.names, notes=raw.notes + other.notes)


def node_set(blocks: list[Block], nodes: Any, tag: int) -> list[Block]:
    """Tag the outer facets whose corners are all among the nodes."""
    top, result = max(block.dimension for block in blocks), []
    cells = [block for block in blocks if block.dimension == top]
    for kind in sorted({FACETS[block.shape] for block in cells}):
        parts = [b.nodes[:, side] for b in cells if FACETS[b.shape] == kind for side in SIDES[b.shape]]
        sides = np.vstack([part[np.isin(part, nodes).all(axis=1)] for part in parts])
        numbers = row_numbers(np.sort(sides, axis=1))
        result.append(Block(kind, sides[np.bincount(numbers)[numbers] == 1], tag))
    return result
