"""Intervals, rectangles and boxes, with even or graded cells."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ...support.checks import number
from ...support.parallel import Array
from ...tags import name_tags

MAX_CELLS = 100_000_000

_SIDES = [("left", "right"), ("bottom", "top"), ("back", "front")]
_FINEST = 1e-13  # the share of its coordinates below which a cell's length is mostly rounding


def graded_mesh(
    points: Any,
    cells: Any = 1,
    *,
    periodic: bool | Sequence[bool] = False,
    simplices: bool = True,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> fd.MeshGeometry:
    """Make an interval, a rectangle or a box whose cells have another length in each stretch.

    Its boundaries are called ``left`` and ``right``, ``bottom`` and ``top``, and ``back`` and ``front``.

    Parameters
    ----------
    points
        The rising ends of the stretches. For a rectangle or a box, a list of these for each axis.
    cells
        The number of equal cells in each stretch: one for all, or a list. For a rectangle or a box, it may also be one
        of these for each axis. By default, the ``points`` are the vertices.
    periodic
        Whether the two ends are joined, for all axes or for each.
    simplices
        Whether the cells are triangles or tetrahedra, and not quadrilaterals or hexahedra.
    comm
        The ranks that share the mesh.

    Examples
    --------
    >>> wall = graded_mesh([0, 3e-8, 3e-6, 5e-4], [60, 100, 40])
    >>> strip = graded_mesh([[0, 0.01, 1], [0, 1]], [[20, 20], 8])
    """
    if not (_is_list(points) and len(points) and _is_list(points[0])):
        points, cells = [points], [cells]
    if len(points) > len(_SIDES):
        raise ValueError(f"points has lists for {len(points)} axes, but a mesh has at most {len(_SIDES)}.")
    axes = [_stretches(*axis) for axis in zip(points, for_each_axis("cells", cells, len(points)), strict=True)]
    counts = [sum(counts) for _, counts in axes]
    mesh = even_mesh(counts, counts, for_each_axis("periodic", periodic, len(axes)), simplices, comm)
    coordinates = mesh.coordinates.dat.data_with_halos.reshape(-1, len(axes))
    for column, (ends, numbers) in zip(coordinates.T, axes, strict=True):
        column[:] = np.interp(np.rint(column), np.cumsum([0, *numbers]), ends)
    return mesh


def even_mesh(
    cells: Sequence[float], size: Sequence[float], periodic: Sequence[Any], simplices: bool, comm: MPI.Comm
) -> fd.MeshGeometry:
    """Make a grid of equal cells from the origin on, given an entry for each axis."""
    if not all(isinstance(flag, bool) for flag in periodic):
        raise ValueError("periodic must be true or false, or a list of these.")
    if min(size) <= 0 or any(n < (3 if flag else 1) or n % 1 for n, flag in zip(cells, periodic, strict=True)):
        raise ValueError("The mesh needs a positive size, and a whole number of cells: 3 or more if periodic.")
    dimension = len(cells)
    limit_cells(math.prod(cells) * (math.factorial(dimension) if simplices else 1))

    arguments = (*map(int, cells), *size)
    options = [{}, {"quadrilateral": not simplices}, {"hexahedral": not simplices}][dimension - 1]
    if not any(periodic):
        mesh = (fd.IntervalMesh, fd.RectangleMesh, fd.BoxMesh)[dimension - 1](*arguments, comm=comm, **options)
    elif dimension == 1:
        mesh = fd.PeriodicIntervalMesh(*arguments, comm=comm)
    elif dimension == 2:
        direction = "both" if all(periodic) else "xy"[periodic[1]]
        mesh = fd.PeriodicRectangleMesh(*arguments, direction=direction, comm=comm, **options)
    elif simplices and not all(periodic):
        raise ValueError("A box that is periodic along some axes only needs simplices = false.")
    else:
        mesh = fd.PeriodicBoxMesh(*arguments, directions=tuple(periodic), comm=comm, **options)
    open_axes = [axis for axis in range(dimension) if not periodic[axis]]
    name_tags(mesh, boundaries={_SIDES[axis][end]: 2 * axis + end + 1 for axis in open_axes for end in (0, 1)})
    return mesh


def for_each_axis(label: str, entry: Any, dimension: int) -> list[Any]:
    """Return a list with an entry for each axis, or repeat one entry."""
    if _is_list(entry) and len(entry) != dimension:
        raise ValueError(f"{label} must be one value or a list of {dimension}, one for each axis.")
    return list(entry) if _is_list(entry) else [entry] * dimension


def limit_cells(count: float) -> None:
    """Raise a ValueError if a mesh would have too many cells."""
    if count > MAX_CELLS:
        raise ValueError(f"The mesh would have more than the limit of {MAX_CELLS:,} cells, counting each simplex.")


def _stretches(points: Any, cells: Any) -> tuple[Array, list[float]]:
    """Check one axis. Return the ends of its stretches, and the number of cells in each."""
    if not _is_list(points) or len(points) < 2:
        raise ValueError(f"points must be a list of at least two numbers along each axis, not {points!r}.")
    ends = [number("Each of the mesh's points", point) for point in points]
    counts = [number("Each number of cells", n) for n in (cells if _is_list(cells) else [cells] * (len(ends) - 1))]
    if len(counts) != len(ends) - 1:
        raise ValueError(f"{len(ends)} points make {len(ends) - 1} stretches, but cells has {len(counts)} numbers.")
    for (start, end), count in zip(pairwise(ends), counts, strict=True):
        if count < 1 or count % 1:
            raise ValueError(f"Each stretch needs a whole number of cells, at least one, not {count:g}.")
        if end <= start:
            raise ValueError(f"The mesh's points must rise, but {end:.12g} follows {start:.12g}.")
        if (end - start) / count < _FINEST * max(-start, end):
            raise ValueError(f"The cells from {start:.17g} on are too short for its digits. Put the origin there.")
    return np.array(ends), counts


def _is_list(entry: Any) -> bool:
    return isinstance(entry, list | tuple | range) or (isinstance(entry, np.ndarray) and entry.ndim > 0)
