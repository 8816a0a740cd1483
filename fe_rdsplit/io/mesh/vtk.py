"""Read VTK's formats with VTK itself, which knows every version, compressor and piece."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ..files import decode, marked_encoding
from .raw import Block, MeshError, RawMesh, check_count, join, polygon, weld
from .text import as_file, as_utf8, parse_xml
from .times import choose_time

# VTK's numbers for the linear, quadratic and Lagrange cells of each shape.
_TYPES = {
    "vertex": (1, 2),
    "line": (3, 21, 35, 68),
    "triangle": (5, 22, 34, 69),
    "quad": (8, 9, 23, 28, 30, 70),
    "tetra": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 33, 72),
    "wedge": (13, 26, 31, 32, 73),
    "pyramid": (14, 27),
    "polyline": (4,),
    "triangle strip": (6,),
    "polyhedron": (42,),
}
_KINDS = {number: kind for kind, numbers in _TYPES.items() for number in numbers}
_POLYLINE, _POLYGON, _PIXEL, _VOXEL = 4, 7, 8, 11
_BLANKED = 8 | 32  # the flags of a cell that finer ones replace, and of one that is hidden


def read_pvd(path: Path, data: bytes, fields: bool = False, time: float | None = None) -> RawMesh:
    """Read all parts of the first time in a collection, or for its ``fields`` of that ``time`` or else of the last."""
    entries = list(parse_xml(data).iter("DataSet"))
    if fields:
        steps = [entry for entry in entries if "timestep" in entry.attrib]
        index = choose_time([float(step.attrib["timestep"]) for step in steps], time)
        if steps:
            entries.remove(steps[index])
            entries.insert(0, steps[index])
    files = [path.parent / e.attrib["file"] for e in entries if e.get("timestep") == entries[0].get("timestep")]
    if not files:
        raise MeshError("it lists no files")
    return join([read_xml(file, file.read_bytes()) for file in files])


def read_xml(path: Path, data: bytes) -> RawMesh:
    """Read all pieces of an XML file."""
    from vtkmodules.vtkIOXML import vtkXMLPolyDataReader, vtkXMLUnstructuredGridReader

    if marked_encoding(data) or not (data.isascii() or b"<AppendedData" in data):
        data = as_utf8(data)
    if b"<VTKFile" in data and b"</VTKFile>" not in data:
        raise MeshError(f"{path.name} ends before </VTKFile>, so it is cut short. Save it again")
    if b"<PUnstructuredGrid" in data:
        files = [path.parent / piece.attrib["Source"] for piece in parse_xml(data).iter("Piece")]
        grids = [_load(vtkXMLUnstructuredGridReader(), file.read_bytes()) for file in files]
        return join([_convert(grid) for grid in grids if grid.GetNumberOfCells()])
    raw = _convert(_load(vtkXMLPolyDataReader() if b"<PolyData" in data else vtkXMLUnstructuredGridReader(), data))
    return weld(raw) if data.count(b"<Piece") > 1 else raw


def read_legacy(path: Path, data: bytes) -> RawMesh:
    """Read a ``.vtk`` file."""
    from vtkmodules.vtkIOLegacy import vtkDataSetReader

    if re.search(r"(?m)^ASCII\s*$", decode(data[:1000])):
        # VTK would round the coordinates to single precision, however many digits they have.
        data = re.sub(rb"(?im)^(\s*(?:POINTS|[XYZ]_COORDINATES)\s+\d+\s+)float\b", rb"\1double", as_utf8(data))
    if b"UNSTRUCTURED_GRID" in data[:1000] and b"CELL_TYPES" not in data:
        raise MeshError("it has no CELL_TYPES, so it is cut short or holds points alone. Save it again with its cells")
    reader = vtkDataSetReader()
    for kind in ("Scalars", "ColorScalars", "Vectors", "Normals", "Tensors", "TCoords", "Fields"):
        getattr(reader, f"ReadAll{kind}On")()  # or it keeps only the first array of each
    return _convert(_load(reader, data))


def _load(reader: Any, data: bytes) -> Any:
    """Run a reader. VTK raises nothing and returns what it got so far, so any complaint of its own is an error."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    window, usual, verbosity = (
        vtkStringOutputWindow(),
        vtkOutputWindow.GetInstance(),
        vtkLogger.GetCurrentVerbosityCutoff(),
    )
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        with as_file(data, ".vtk") as path:
            reader.SetFileName(str(path))
            reader.Update()
            grid = reader.GetOutput()
    finally:
        vtkOutputWindow.SetInstance(usual)
        vtkLogger.SetStderrVerbosity(verbosity)
    if complaint := window.GetOutput().strip():
        raise RuntimeError(
            complaint.replace(str(path), "this one").split("\n\n")[0].split("\n", 1)[-1].split("): ", 1)[-1][:200]
        )
    if grid.IsA("vtkUnstructuredGrid"):
        return grid
    unstructured = vtkAppendFilter()
    unstructured.SetOutputPointsPrecision(unstructured.DOUBLE_PRECISION)
    unstructured.AddInputData(grid)
    unstructured.Update()
    return unstructured.GetOutput()


def _convert(grid: Any) -> RawMesh:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    def arrays(data: Any) -> dict[str, Any]:
        found = (data.GetArray(i) for i in range(data.GetNumberOfArrays()))
        return {array.GetName(): vtk_to_numpy(array).copy() for array in found if array and array.GetName()}

    if not grid.GetNumberOfCells():
        raise MeshError("it has no cells")
    cells, data, blocks = grid.GetCells(), arrays(grid.GetCellData()), []
    offsets, nodes = vtk_to_numpy(cells.GetOffsetsArray()), vtk_to_numpy(cells.GetConnectivityArray())
    types, sizes = vtk_to_numpy(grid.GetCellTypes()), np.diff(offsets)
    for values in (types, *data.values()):
        check_count("cells", len(values), len(sizes))
    shown = data.get("vtkGhostType", 0) & _BLANKED == 0
    for number in np.unique(types).tolist():
        for size in np.unique(sizes[types == number]).tolist():
            which = np.flatnonzero((types == number) & (sizes == size) & shown)
            corners = nodes[offsets[which, None] + np.arange(size)].astype(np.int64)
            if number in (_PIXEL, _VOXEL):
                corners = corners[:, [0, 1, 3, 2, 4, 5, 7, 6][:size]]
            kind = polygon(size) if number == _POLYGON else _KINDS.get(number, f"VTK's type-{number}-")
            kind = "line" if (number, size) == (_POLYLINE, 2) else kind
            blocks.append(Block(kind, corners, data={name: values[which] for name, values in data.items()}))
    fields = {name: v.ravel() for name, v in arrays(grid.GetFieldData()).items() if v.size == 2}
    names = [(int(v[1]), int(v[0]), name) for name, v in fields.items()]
    points = vtk_to_numpy(grid.GetPoints().GetData())
    return RawMesh(points, blocks, names, point_data=arrays(grid.GetPointData()))
