"""Turn what a mesh file holds into what Firedrake takes: one kind of first-order cell, and no spare node."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...support.parallel import Array
from .raw import FACETS, NO_TAG, SHAPES, Block, Indices, MeshError, RawMesh, row_numbers


@dataclass
class CleanMesh:
    """Cells and tagged facets, each listed once and numbered by its combination of tags."""

    points: Array
    cells: Block
    facets: Block
    combinations: list[list[tuple[int, ...]]]  # for cells and for facets; number n stands for entry n - 1
    periodic: list[Any]
    notes: list[str]


def clean(raw: RawMesh) -> CleanMesh:
    """Clean a mesh whose tags are chosen, with a note on each change that affects the result."""
    notes, points, dimension = list(raw.notes), raw.points, raw.dimension
    blocks = [_corners(block, notes) for block in raw.blocks]
    if not dimension:
        raise MeshError("it has no cells")

    cells, cell_tags = _merge(_one_kind([b for b in blocks if SHAPES[b.kind][0] == dimension], points, notes))
    ordered = np.sort(cells.nodes, axis=1)
    if (ordered[:, 1:] == ordered[:, :-1]).any():
        raise MeshError("a cell names the same node twice, so it has zero volume")
    kind = FACETS[cells.kind]
    tagged = [Block(kind, b.nodes[b.tags != NO_TAG], b.tags[b.tags != NO_TAG]) for b in blocks if b.kind == kind]
    facets, facet_tags = _merge([*tagged, Block(kind, cells.nodes[:0, : SHAPES[kind][1]], cells.tags[:0])])
    attached = _is_facet(facets.nodes, cells.nodes)
    if not attached.all():
        notes.append(f"{(~attached).sum()} tagged elements are the side of no cell, and are left out")

    used, renumbered = np.unique(cells.nodes, return_inverse=True)
    if not np.isfinite(points[used]).all():
        raise MeshError("a coordinate is not finite")
    return CleanMesh(
        _flatten(points[used], dimension),
        Block(cells.kind, renumbered.reshape(cells.nodes.shape), cells.tags),
        Block(kind, np.searchsorted(used, facets.nodes[attached]), facets.tags[attached]),
        [cell_tags, facet_tags],
        [[*link[:3], np.searchsorted(used, link[3][np.isin(link[3], used).all(axis=1)])] for link in raw.periodic],
        list(dict.fromkeys(notes)),
    )


def _corners(block: Block, notes: list[str]) -> Block:
    kind = block.shape
    if block.nodes.shape[1] > SHAPES[kind][1]:
        notes.append("it has higher-order cells, of which only the corner nodes are used")
    return Block(kind, np.asarray(block.nodes[:, : SHAPES[kind][1]], dtype=np.int64), block.tags)


def _one_kind(blocks: list[Block], points: Array, notes: list[str]) -> list[Block]:
    kinds = {block.kind for block in blocks}
    if kinds == {"tetra", "hexahedron"}:
        raise MeshError("it mixes tetrahedra and hexahedra. Mesh it with one kind")
    if len(kinds) == 1:
        return blocks
    notes.append("it mixes triangles and quadrilaterals, so the quadrilaterals are split in two")
    return [_split(block, points) if block.kind == "quad" else block for block in blocks]


def _split(quads: Block, points: Array) -> Block:
    """Cut each quadrilateral through its widest corner, which lies inside even if it is not convex."""
    corners = points[quads.nodes]
    ahead, behind = np.roll(corners, -1, axis=1) - corners, np.roll(corners, 1, axis=1) - corners
    normal = np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1])
    normal /= np.linalg.norm(normal, axis=1, keepdims=True) + 1e-300
    angles = np.arctan2((np.cross(ahead, behind) * normal[:, None]).sum(axis=2), (ahead * behind).sum(axis=2))
    widest = np.round(angles % (2 * np.pi), 9).argmax(axis=1)
    turned = np.take_along_axis(quads.nodes, (widest[:, None] + np.arange(4)) % 4, axis=1)
    return Block("triangle", np.vstack([turned[:, :3], turned[:, [0, 2, 3]]]), np.tile(quads.tags, 2))


def _merge(blocks: list[Block]) -> tuple[Block, list[tuple[int, ...]]]:
    """List each element once, as Gmsh 2 repeats those that are in several groups."""
    nodes, tags = np.vstack([b.nodes for b in blocks]), np.concatenate([b.tags for b in blocks])
    _, first, element = np.unique(row_numbers(np.sort(nodes, axis=1)), return_index=True, return_inverse=True)
    combination = np.zeros(len(first), dtype=np.int64)
    sets: list[tuple[int, ...]] = [()]
    for tag in np.unique(tags[tags != NO_TAG]).tolist():
        members = element[tags == tag]
        old, which = np.unique(combination[members], return_inverse=True)
        combination[members] = len(sets) + which
        sets += [(*sets[number], tag) for number in old]
    order = np.argsort(first)
    return Block(blocks[0].kind, nodes[first[order]], combination[order] + 1), sets


def _is_facet(facets: Indices, cells: Indices) -> NDArray[np.bool_]:
    corners = facets.shape[1]
    near = np.sort(cells[np.isin(cells, facets).sum(axis=1) >= corners], axis=1)
    sides = [near[:, list(side)] for side in combinations(range(cells.shape[1]), corners)]
    numbers = row_numbers(np.vstack([np.sort(facets, axis=1), *sides]))
    return np.isin(numbers[: len(facets)], numbers[len(facets) :])


def _flatten(points: Array, dimension: int) -> Array:
    """Drop the last coordinates while they are all zero."""
    while points.shape[1] > dimension and abs(points[:, -1]).max() <= 1e-13 * abs(points).max():
        points = points[:, :-1]
    return points
