"""Values at named points, each read from the place where its field lives."""

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from ...discrete.place import Place
from ...discrete.points import NEAR_WALL
from ...discrete.space import Space
from ...support.parallel import Array, global_max, global_sum
from .pieces import Points
from .snapshot import Snapshot

_AROUND = 8  # radii of a cell beside a probe, within which `Snapshot.locate` looks


class Probes:
    """Reads nodal values at the ``points``, which must lie in the mesh. All methods are collective."""

    def __init__(self, space: Space, points: Mapping[str, Sequence[float]]) -> None:
        self._space, self._names, self._scratch = space, list(points), fd.Function(space.V)
        self._weights: dict[Place, tuple[Any, Any]] = {}
        mesh = space.mesh
        for name, point in points.items():
            if np.size(point) != mesh.geometric_dimension or not np.isfinite(point).all():
                raise ValueError(f"The probe {name!r} needs {mesh.geometric_dimension} coordinates, not {point}.")
        if points:
            self._points = np.array([np.ravel(point) for point in points.values()], dtype=float)
            self._evaluator = fd.PointEvaluator(
                mesh, self._points, tolerance=NEAR_WALL, missing_points_behaviour="ignore"
            )
            for name, value in zip(points, np.ravel(self._evaluator.evaluate(self._scratch)), strict=True):
                if np.isnan(value):
                    raise ValueError(f"The probe {name!r} at {points[name]} is outside the mesh.")

    def columns(self, name: str, values: Array, place: Place, lowest: float = -np.inf) -> dict[str, float | str]:
        """Return a field's value at each probe, which is blank outside its place."""
        if not self._names:
            return {}
        if place.whole:
            self._scratch.dat.data_wo[:] = values
            found, inside = np.ravel(self._evaluator.evaluate(self._scratch)), [True] * len(self._names)
        else:
            if place not in self._weights:
                self._weights[place] = self._locate(place)
            weights, inside = self._weights[place]
            found = global_sum(self._space.comm, weights @ values)
        rows = zip(self._names, np.maximum(found, lowest).tolist(), inside, strict=True)
        return {f"probe_{name}@{probe}": value if here else "" for probe, value, here in rows}

    def _locate(self, place: Place) -> tuple[Any, Any]:
        """Return the weights of this rank's nodes at each probe, and which probes are in the place."""
        space, points = self._space, Points(self._space)
        (kind, cells), first = points.of(place), space.comm.exscan(space.size) or 0
        cells = cells[self._nearby(points.coordinates[cells])]
        numbers = points.values(first + np.arange(float(space.size))).astype(np.int64)
        corners, nodes = (
            np.concatenate(space.comm.allgather(own[cells.ravel()])) for own in (points.coordinates, numbers)
        )
        weights, inside = sparse.lil_array((len(self._points), space.size)), np.zeros(len(self._points), bool)
        near = Snapshot(0.0, kind, corners, np.arange(len(nodes)).reshape(-1, cells.shape[1]), {})
        for row, (found, shares) in enumerate(near.locate(self._points) if len(nodes) else ()):
            inside[row] = bool(found)
            for node, share in zip(nodes[found] - first, shares, strict=True):
                if 0 <= node < space.size:
                    weights[row, node] += share
        return weights.tocsr(), inside

    def _nearby(self, corners: Array) -> NDArray[np.bool_]:
        """Return which cells are so near a probe that they may hold it, or show how a wall bends there."""
        if corners.shape[1] == 1:  # the surfaces of a line are a few points
            return np.ones(len(corners), bool)
        centres, chosen = corners.mean(axis=1), np.zeros(len(corners), bool)
        radii, tree = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1), KDTree(centres)

        def around(point: Array, reach: float) -> tuple[NDArray, Array]:
            found = np.array(tree.query_ball_point(point, reach + radii.max(initial=0)), int)
            return found, np.linalg.norm(centres[found] - point, axis=1) - radii[found]

        closest = (around(point, radii.max(initial=0)) for point in self._points)
        widths = global_max(self._space.comm, [radii[at][gap <= radii[at]].max(initial=0) for at, gap in closest])
        for point, reach in zip(self._points, _AROUND * widths, strict=True):
            found, gap = around(point, reach)
            chosen[found[gap <= reach]] = True
        return chosen
