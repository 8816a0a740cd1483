"""The numbers and names that mark the boundaries and regions of a mesh."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, Literal
from weakref import WeakKeyDictionary

import numpy as np
from firedrake import MeshGeometry

from .support import internals
from .support.checks import suggestion
from .support.parallel import global_max

Kind = Literal["boundary", "region"]
Tags = int | str | Iterable[int | str]

EVERYWHERE = "on_boundary"
LABELS = {"boundary": "Face Sets", "region": "Cell Sets"}
_names: WeakKeyDictionary[Any, dict[str, dict[str, Tags]]] = WeakKeyDictionary()


def name_tags(
    mesh: MeshGeometry,
    *,
    boundaries: Mapping[str, Tags] | None = None,
    regions: Mapping[str, Tags] | None = None,
) -> None:
    """Give names to a mesh's numbered tags. `read_mesh` does this for the names in a file.

    Parameters
    ----------
    mesh
        Any Firedrake mesh.
    boundaries, regions
        The number, or list of numbers, that each name stands for, as in ``{"inlet": 1, "walls": [3, 4]}``.
    """
    given: dict[Kind, Any] = {"boundary": boundaries or {}, "region": regions or {}}
    for kind, names in given.items():
        resolved = {name: resolve(mesh, kind, tags) for name, tags in names.items()}
        _names.setdefault(mesh.topology, {}).setdefault(kind, {}).update(resolved)


def resolve(mesh: MeshGeometry, kind: Kind, tags: Tags) -> tuple[int, ...]:
    """Return the numbers for a tag or several. An unknown tag's error lists those that exist."""
    numbers, names = _numbers(mesh, kind), _names.get(mesh.topology, {}).get(kind, {})
    result: set[int] = set()
    whole = f" Use {EVERYWHERE!r} for the whole boundary." if kind == "boundary" else ""
    for tag in tags if isinstance(tags, Iterable) and not isinstance(tags, str) else [tags]:
        if isinstance(tag, bool | np.bool_):
            raise ValueError(
                f"A {kind} is given by its name or number, not by {tag}. "
                f"The mesh's {kind} tags are: {describe(mesh, kind)}.{whole}"
            )
        if isinstance(tag, str) and tag in names:
            result.update(names[tag])  # type: ignore[arg-type]
        elif (isinstance(tag, Integral) or str(tag).isdecimal()) and int(tag) in numbers:
            result.add(int(tag))
        else:
            other: Kind = "region" if kind == "boundary" else "boundary"
            others = [*_names.get(mesh.topology, {}).get(other, {}), *_numbers(mesh, other)]
            hint = f" That is a {other}, of another dimension." if tag in others else suggestion(tag, names)
            raise ValueError(
                f"The mesh has no {kind} {tag!r}.{hint} Its {kind} tags are: {describe(mesh, kind)}.{whole}"
            )
    if not result:
        raise ValueError(f"The list of {kind} tags is empty. The mesh has: {describe(mesh, kind)}.")
    return tuple(sorted(result))


def surface(mesh: MeshGeometry, tags: Tags) -> Any:
    """Return the numbers of some facets' tags, or `EVERYWHERE` for the outer boundary."""
    if isinstance(tags, str) and tags == EVERYWHERE:
        return tags
    numbers = resolve(mesh, "boundary", tags)
    facets = _facets(mesh, numbers)
    if len(numbers) > 1 and global_max(mesh.comm, len(np.unique(facets)) < len(facets)):
        raise ValueError(f"The boundary tags {tags!r} overlap, so some facets would count twice. Leave one out.")
    return numbers


def shares(mesh: MeshGeometry, first: Any, second: Any) -> bool:
    """Whether two results of `surface` may have a facet in common."""
    if EVERYWHERE in (first, second):
        return True
    return bool(global_max(mesh.comm, np.isin(_facets(mesh, first), _facets(mesh, second)).any()))


def sides(mesh: MeshGeometry, numbers: Any) -> tuple[bool, bool]:
    """Return whether a result of `surface` has facets on the outer boundary, and whether it has inner ones."""
    if numbers == EVERYWHERE:
        return True, False
    facets = _facets(mesh, numbers)
    outer = np.isin(facets, internals.outer_facets(mesh))
    found = global_max(mesh.comm, [bool(outer.any()), not outer.all()])
    return bool(found[0]), bool(found[1])


def _facets(mesh: MeshGeometry, numbers: Iterable[int]) -> Any:
    plex, label = internals.plex(mesh), LABELS["boundary"]
    parts = [plex.getStratumIS(label, tag).indices for tag in numbers if plex.getStratumSize(label, tag)]
    points, (first, last) = np.concatenate([np.empty(0, int), *parts]), plex.getHeightStratum(1)
    return points[(points >= first) & (points < last)]


def names(mesh: MeshGeometry, kind: Kind) -> dict[str, tuple[int, ...]]:
    """Return the numbers that each name stands for."""
    return {name: resolve(mesh, kind, name) for name in _names.get(mesh.topology, {}).get(kind, {})}


def describe(mesh: MeshGeometry, kind: Kind) -> str:
    """List the tags of a mesh, such as ``'inlet' (1), 'walls' (3, 4), 7``."""
    known = names(mesh, kind)
    named = [f"{name!r} ({', '.join(map(str, tags))})" for name, tags in known.items()]
    unnamed = sorted(_numbers(mesh, kind).difference(*known.values()))
    return ", ".join([*named, *map(str, unnamed)]) or "none"


def _numbers(mesh: MeshGeometry, kind: Kind) -> set[int]:
    plex, label = internals.plex(mesh), LABELS[kind]
    local = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    return set().union(*mesh.comm.allgather([tag for tag in local if plex.getStratumSize(label, tag)]))
