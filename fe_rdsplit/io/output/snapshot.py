"""Fields on a mesh and its places at one time, as plain arrays. It needs no Firedrake."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray, vtk_to_numpy
from vtkmodules.vtkCommonCore import reference, vtkLogger, vtkPoints
from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkCellLocator, vtkPlane, vtkUnstructuredGrid
from vtkmodules.vtkFiltersCore import vtkCutter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

Array = NDArray[np.float64]

_ON_CELL, _THINNEST = 1e-6, 1e-3  # rounding in a distance, beside the width of a cell; and the least width that counts
_SAG = 0.1  # the share of its width by which a straight facet may miss the curved surface that it stands for
# VTK's number, and the count of corners.
CELLS = {
    "point": (1, 1),
    "interval": (3, 2),
    "triangle": (5, 3),
    "quadrilateral": (9, 4),
    "tetrahedron": (10, 4),
    "hexahedron": (12, 8),
}
_MIRRORED = {"tetrahedron": ([1, 2, 3], [0, 2, 1, 3]), "hexahedron": ([1, 3, 4], [4, 5, 6, 7, 0, 1, 2, 3])}


@dataclass(frozen=True)
class Snapshot:
    """``cells`` of one ``kind`` index the ``points``, in VTK's order. ``fields`` have a value at each point.

    Fields that do not fill the mesh are in the ``parts``, a snapshot for each place by its label. `of` finds any.
    """

    t: float
    kind: str
    points: Array
    cells: NDArray[np.int64]
    fields: dict[str, Array]
    parts: dict[str, "Snapshot"] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        """The names of all fields, also of those in the parts."""
        return [name for part in (self, *self.parts.values()) for name in part.fields]

    def of(self, name: str) -> "Snapshot":
        """Return the mesh on which a field lives, with that field."""
        return next((part for part in self.parts.values() if name in part.fields), self)

    @classmethod
    def read(cls, path: Path, t: float, coordinates: int | None = None) -> "Snapshot":
        """Read a file of a run. By default, it keeps the ``coordinates`` that are in use."""
        vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
        reader = vtkXMLUnstructuredGridReader()
        reader.SetFileName(str(path))
        reader.Update()
        grid = reader.GetOutput()
        if not grid.GetNumberOfCells():
            raise ValueError(f"The fields in '{path}' are missing or broken.")
        kind = next(kind for kind, (number, _) in CELLS.items() if number == grid.GetCellType(0))
        snapshot = cls._from_vtk(t, kind, grid, grid.GetCells())
        used = coordinates or 1 + max(np.flatnonzero(snapshot.points.any(axis=0)))
        return cls(t, kind, snapshot.points[:, :used], snapshot.cells, snapshot.fields)

    @classmethod
    def _from_vtk(cls, t: float, kind: str, data: Any, cells: Any) -> "Snapshot":
        arrays = map(data.GetPointData().GetArray, range(data.GetPointData().GetNumberOfArrays()))
        return cls(
            t,
            kind,
            vtk_to_numpy(data.GetPoints().GetData()),
            vtk_to_numpy(cells.GetConnectivityArray()).reshape(-1, CELLS[kind][1]),
            {array.GetName(): vtk_to_numpy(array) for array in arrays},
        )

    def upright_cells(self) -> NDArray[np.int64]:
        """Return the cells with the inverted ones mirrored, as ParaView's integrals would count those as negative."""
        if self.kind not in _MIRRORED:
            return self.cells
        axes, mirror = _MIRRORED[self.kind]
        inverted = np.linalg.det(self.points[self.cells[:, axes]] - self.points[self.cells[:, :1]]) < 0
        return np.where(inverted[:, None], self.cells[:, mirror], self.cells)

    def _to_vtk(self) -> Any:
        grid, points, cells = vtkUnstructuredGrid(), vtkPoints(), vtkCellArray()
        points.SetData(numpy_to_vtk(np.pad(self.points, [(0, 0), (0, 3 - self.points.shape[1])]), deep=True))
        grid.SetPoints(points)
        corners = self.upright_cells()
        cells.SetData(corners.shape[1], numpy_to_vtkIdTypeArray(corners.astype(np.int64).ravel(), deep=True))
        grid.SetCells(CELLS[self.kind][0], cells)
        for name, values in self.fields.items():
            array = numpy_to_vtk(np.ascontiguousarray(values), deep=True)
            array.SetName(name)
            grid.GetPointData().AddArray(array)
        return grid

    def cut(self, axis: int, position: float) -> "Snapshot":
        """Return the slice of a 3D mesh on which a coordinate has the given value, as a 2D mesh.

        A surface becomes a line, and a part that the slice misses has no cells.
        """
        if not len((flat := self._slice(axis, position)).cells):
            low, high = self.points[:, axis].min(), self.points[:, axis].max()
            raise ValueError(
                f"The slice {'xyz'[axis]} = {position:g} misses the mesh, which spans {low:g} to {high:g}."
            )
        return replace(flat, parts={label: part._slice(axis, position) for label, part in self.parts.items()})

    def _slice(self, axis: int, position: float) -> "Snapshot":
        kind, grid = "triangle" if self.kind in _MIRRORED else "interval", self._to_vtk()
        for sign in (1, -1):  # a plane that only touches the cells finds them from one side
            plane, cutter = vtkPlane(), vtkCutter()
            plane.SetNormal(*np.eye(3)[axis] * sign)
            plane.SetOrigin(*np.eye(3)[axis] * position)
            cutter.SetCutFunction(plane)
            cutter.SetInputData(grid)
            cutter.Update()
            output = cutter.GetOutput()
            if (cells := output.GetPolys() if kind == "triangle" else output.GetLines()).GetNumberOfCells():
                flat = self._from_vtk(self.t, kind, output, cells)
                return replace(flat, points=np.delete(flat.points, axis, axis=1))
        nothing = np.empty((0, CELLS[kind][1]), np.int64)
        return Snapshot(self.t, kind, np.empty((0, 2)), nothing, dict.fromkeys(self.fields, np.empty(0)))

    def locate(self, targets: Array) -> Iterator[tuple[list[int], Array]]:
        """Yield the points and the weights that interpolate at each target. There are none for one that is outside.

        Straight cells just miss a curved wall, so a target may be off by a share of what the wall bends nearby.
        """
        origin, dimension = self.points[0], self.points.shape[1]
        unit = np.ptp(self.points, axis=0).max() or abs(origin).max() or abs(targets).max() or 1.0
        grid, locator = replace(self, points=(self.points - origin) / unit)._to_vtk(), vtkCellLocator()
        locator.SetDataSet(grid)
        locator.BuildLocator()
        number: Any = reference

        def nearest(point: Array) -> tuple[Array, int]:
            found, cell = [0.0] * 3, number(0)
            locator.FindClosestPoint([*point, 0, 0][:3], found, cell, number(0), number(0.0))
            return np.array(found[:dimension]), int(cell)

        for target in (targets - origin) / unit:
            foot, index = nearest(target)
            width, distance = grid.GetCell(index).GetLength2() ** 0.5, np.linalg.norm(target - foot)
            if distance > _ON_CELL * max(width, _THINNEST):
                normal = (target - foot) / distance
                along = np.linalg.svd(normal[None])[2][1:]
                bends = (abs((nearest(foot + width * (a + normal / 2))[0] - foot) @ normal) for a in (*along, *-along))
                if distance > min(_SAG * width, max(bends, default=0) / 2):
                    yield [], np.empty(0)
                    continue
            cell, weights = grid.GetCell(index), [0.0] * self.cells.shape[1]
            cell.EvaluatePosition([*foot, 0, 0][:3], [0.0] * 3, number(0), [0.0] * 3, number(0.0), weights)
            shares = np.maximum(weights, 0) if len(weights) > 1 else np.ones(1)
            yield [cell.GetPointId(k) for k in range(len(shares))], shares / shares.sum()
