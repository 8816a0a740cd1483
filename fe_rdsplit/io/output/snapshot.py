"""Fields on a whole mesh at one time, as plain arrays, and their ParaView files. It needs no Firedrake."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np
from numpy.typing import NDArray
from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkLogger, vtkPoints
from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkPlane, vtkUnstructuredGrid
from vtkmodules.vtkFiltersCore import vtkCutter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader, vtkXMLUnstructuredGridWriter

Array = NDArray[np.float64]

# VTK's number, and the count of corners.
_CELLS = {
    "interval": (3, 2),
    "triangle": (5, 3),
    "quadrilateral": (9, 4),
    "tetrahedron": (10, 4),
    "hexahedron": (12, 8),
}
_MIRRORED = {"tetrahedron": ([1, 2, 3], [0, 2, 1, 3]), "hexahedron": ([1, 3, 4], [4, 5, 6, 7, 0, 1, 2, 3])}


@dataclass(frozen=True)
class Snapshot:
    """``cells`` of one ``kind`` index the ``points``, in VTK's order. ``fields`` have a value at each point."""

    t: float
    kind: str
    points: Array
    cells: NDArray[np.int64]
    fields: dict[str, Array]

    @classmethod
    def read(cls, path: Path, t: float) -> "Snapshot":
        """Read a file that holds `to_vtu`."""
        vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
        reader = vtkXMLUnstructuredGridReader()
        reader.SetFileName(str(path))
        reader.Update()
        grid = reader.GetOutput()
        if not grid.GetNumberOfCells():
            raise ValueError(f"The fields in '{path}' are missing or broken.")
        kind = next(kind for kind, (number, _) in _CELLS.items() if number == grid.GetCellType(0))
        snapshot = cls._from_vtk(t, kind, grid, grid.GetCells())
        used = 1 + max(np.flatnonzero(snapshot.points.any(axis=0)))
        return cls(t, kind, snapshot.points[:, :used], snapshot.cells, snapshot.fields)

    @classmethod
    def _from_vtk(cls, t: float, kind: str, data: Any, cells: Any) -> "Snapshot":
        arrays = map(data.GetPointData().GetArray, range(data.GetPointData().GetNumberOfArrays()))
        return cls(
            t,
            kind,
            vtk_to_numpy(data.GetPoints().GetData()),
            vtk_to_numpy(cells.GetConnectivityArray()).reshape(-1, _CELLS[kind][1]),
            {array.GetName(): vtk_to_numpy(array) for array in arrays},
        )

    def _to_vtk(self) -> Any:
        grid, points, cells = vtkUnstructuredGrid(), vtkPoints(), vtkCellArray()
        points.SetData(numpy_to_vtk(np.pad(self.points, [(0, 0), (0, 3 - self.points.shape[1])]), deep=True))
        grid.SetPoints(points)
        corners = self.cells
        if self.kind in _MIRRORED:  # ParaView's integrals count an inverted cell as negative
            axes, mirror = _MIRRORED[self.kind]
            inverted = np.linalg.det(self.points[corners[:, axes]] - self.points[corners[:, :1]]) < 0
            corners = np.where(inverted[:, None], corners[:, mirror], corners)
        cells.SetData(corners.shape[1], numpy_to_vtkIdTypeArray(corners.astype(np.int64).ravel(), deep=True))
        grid.SetCells(_CELLS[self.kind][0], cells)
        for name, values in self.fields.items():
            array = numpy_to_vtk(np.ascontiguousarray(values), deep=True)
            array.SetName(name)
            grid.GetPointData().AddArray(array)
        return grid

    def to_vtu(self) -> bytes:
        """Return the content of a ParaView file."""
        names = [quoteattr(name) for name in self.fields]  # VTK does not escape them, so they go in afterwards
        numbered = replace(self, fields={str(i): values for i, values in enumerate(self.fields.values())})
        writer = vtkXMLUnstructuredGridWriter()
        writer.SetInputData(numbered._to_vtk())
        writer.SetCompressionLevel(1)
        writer.WriteToOutputStringOn()
        writer.Write()
        return re.sub(r'Name="(\d+)"', lambda match: f"Name={names[int(match[1])]}", writer.GetOutputString()).encode()

    def cut(self, axis: int, position: float) -> "Snapshot":
        """Return the slice of a 3D mesh on which a coordinate has the given value, as a 2D mesh."""
        plane, cutter = vtkPlane(), vtkCutter()
        plane.SetNormal(*np.eye(3)[axis])
        plane.SetOrigin(*np.eye(3)[axis] * position)
        cutter.SetCutFunction(plane)
        cutter.SetInputData(self._to_vtk())
        cutter.Update()
        if not cutter.GetOutput().GetNumberOfPolys():
            low, high = self.points[:, axis].min(), self.points[:, axis].max()
            raise ValueError(
                f"The slice {'xyz'[axis]} = {position:g} misses the mesh, which spans {low:g} to {high:g}."
            )
        flat = self._from_vtk(self.t, "triangle", cutter.GetOutput(), cutter.GetOutput().GetPolys())
        return Snapshot(self.t, "triangle", np.delete(flat.points, axis, axis=1), flat.cells, flat.fields)
