"""Each format gives the whole mesh with its tags, or says truly why not."""

import gzip
import re
import tomllib

import firedrake as fd
import h5py
import meshio
import numpy as np
import pytest
from mesh_files import HALVES, SQUARE, rows, size
from scipy.io import netcdf_file
from support import WORLD, everywhere, write_gmsh

from fe_rdsplit import name_tags, read_mesh, read_model
from fe_rdsplit.io.mesh import grids
from fe_rdsplit.io.mesh.formats import read_raw
from fe_rdsplit.io.model import shapes
from fe_rdsplit.io.model.scope import Scope
from fe_rdsplit.support.parallel import on_root
from fe_rdsplit.tags import describe

pytestmark = pytest.mark.filterwarnings("error:The mesh(?!.*(higher-order|are split))")

# A 2 x 1 rectangle or 2 x 1 x 1 box, cut by a membrane at x = 0.5.
SHAPES = {
    2: "Rectangle(1) = {0, 0, 0, 0.5, 1}; Rectangle(2) = {0.5, 0, 0, 1.5, 1};",
    3: "Box(1) = {0, 0, 0, 0.5, 1, 1}; Box(2) = {0.5, 0, 0, 1.5, 1, 1};",
}
REGIONS = 'Physical CELL("cyto", 1) = {1}; Physical CELL("nuc", 2) = {2};'
BOUNDARIES = """Physical FACET("inlet", 11) = FACET In BoundingBox{-0.1, -1, -1, 0.1, 2, 2};
Physical FACET("membrane", 12) = FACET In BoundingBox{0.4, -1, -1, 0.6, 2, 2};"""
NAMES, NUMBERS = ("cyto", "nuc", "inlet", "membrane"), (1, 2, 11, 12)


def two_regions(path, dimension=2, groups=REGIONS + BOUNDARIES, **options):
    facet, cell = ("Curve", "Surface", "Volume")[dimension - 2 : dimension]
    source = f'SetFactory("OpenCASCADE"); {SHAPES[dimension]} Coherence; {groups}'
    source = source.replace("CELL", cell).replace("FACET", facet)
    return on_root(WORLD, lambda: write_gmsh(path, source, MeshSizeMin=0.5, **options))


def arrays(folder, dimension=2):
    """Return the points, the cells and their tags, and the facets and their tags."""
    mesh = meshio.gmsh.read(two_regions(folder / "source.msh", dimension))
    facet, cell = ("line", "triangle", "tetra")[dimension - 2 : dimension]
    cells, tags = mesh.cells_dict, mesh.cell_data_dict["gmsh:physical"]
    return mesh.points[:, :dimension], cells[cell], tags[cell], cells[facet], tags[facet]


def check(mesh, tags=NUMBERS):
    sizes = [size(mesh, *pair) for pair in zip((fd.dx, fd.dx, fd.ds, fd.dS), tags, strict=False)]
    assert sizes == pytest.approx([0.5, 1.5, 1, 1][: len(tags)])
    assert size(mesh, fd.ds) == pytest.approx(6 if mesh.topological_dimension == 2 else 10)


def square(path, **data):
    meshio.Mesh(SQUARE, {"triangle": HALVES}, cell_data={k: [np.array(v)] for k, v in data.items()}).write(path)
    return path


def piece(points, cells, kind):
    array = '<DataArray type="{}" Name="{}" NumberOfComponents="{}" format="ascii">{}</DataArray>'.format
    offsets = len(cells[0]) * np.arange(1, len(cells) + 1)
    return f"""<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">
    <Points>{array("Float64", "x", 3, rows(points))}</Points><Cells>{array("Int64", "connectivity", 1, rows(cells))}
    {array("Int64", "offsets", 1, rows(offsets))}{array("UInt8", "types", 1, f"{kind} " * len(cells))}
    </Cells></Piece>"""


def vtu(path, *pieces):
    grid = f"<UnstructuredGrid>{''.join(pieces)}</UnstructuredGrid>"
    path.write_text(f'<VTKFile type="UnstructuredGrid" version="2.2">{grid}</VTKFile>')
    return path


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    ("name", "options", "tags"),
    [
        ("a.msh", {"SaveParametric": 1}, NAMES),
        ("a.msh", {"SaveParametric": 1, "Binary": 1}, NAMES),
        ("a.msh", {"SaveParametric": 1, "MshFileVersion": 4.0}, NAMES),
        ("a.msh", {"SaveParametric": 1, "MshFileVersion": 2.2}, NAMES),
        ("a.msh", {"SaveParametric": 1, "MshFileVersion": 2.2, "Binary": 1}, NAMES),
        ("a.vtk", {}, NUMBERS),
        ("a.vtk", {"Binary": 1}, NUMBERS),
        ("a.mesh", {"SaveElementTagType": 2}, NUMBERS),
        ("a.inp", {}, NAMES),
        ("a.med", {}, NAMES),
    ],
)
def test_what_gmsh_exports(folder, dimension, name, options, tags):
    check(read_mesh(two_regions(folder / name, dimension, **options)), tags)


@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({"dimension": 3, "groups": BOUNDARIES}, r"no cells in the volumes \[1, 2\].*Physical Volume"),
        ({"dimension": 3, "groups": BOUNDARIES, "MshFileVersion": 2.2}, "cells are surfaces"),
        ({"groups": "Physical CELL(1) = {1};"}, r"no cells in the surfaces \[2\]"),
        ({"SaveAll": 1, "MshFileVersion": 2.2}, "SaveAll"),
    ],
)
def test_what_gmsh_left_out_is_told(folder, options, note):
    with pytest.warns(UserWarning, match=note):
        read_mesh(two_regions(folder / "a.msh", **options))


@pytest.mark.parametrize("kind", [5, 7, 69])
def test_pieces_are_joined(folder, kind):
    pieces = (piece(SQUARE + np.array([x, 0, 0]), HALVES, kind) for x in (0, 1))
    check(read_mesh(vtu(folder / "a.vtu", *pieces)), ())


def test_voxels_compressed_with_lz4(folder):
    from vtkmodules.vtkCommonDataModel import vtkImageData
    from vtkmodules.vtkFiltersCore import vtkAppendFilter
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    image, grid, writer = vtkImageData(), vtkAppendFilter(), vtkXMLUnstructuredGridWriter()
    image.SetDimensions(3, 2, 2)
    grid.AddInputData(image)
    writer.SetInputConnection(grid.GetOutputPort())
    writer.SetCompressorTypeToLZ4()
    writer.SetFileName(str(folder / "a.vtu"))
    writer.Write()
    check(read_mesh(folder / "a.vtu"), ())


@everywhere
@pytest.mark.parametrize(("family", "degree", "quads"), [("CG", 1, False), ("DG", 1, False), ("CG", 2, True)])
def test_firedrakes_own_output(folder, family, degree, quads):
    mesh = fd.RectangleMesh(4, 2, 2, 1, quadrilateral=quads)
    field = fd.Function(fd.FunctionSpace(mesh, family, degree), name="u").interpolate(fd.SpatialCoordinate(mesh)[0])
    file = fd.VTKFile(str(folder / "a.pvd"))
    for time in (0, 1):
        file.write(field, time=time)
    WORLD.barrier()
    check(read_mesh(folder / "a.pvd"), ())
    raw = read_raw(folder / "a.pvd")
    assert raw.point_data["u"] == pytest.approx(raw.points[:, 0])


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "a.xdmf", "a.xml"])
@pytest.mark.parametrize(
    ("data", "tags"),
    [
        ({"tags": [0, 1]}, (0, 1)),
        ({"material": [1.0, 2.0], "quality": [0.5, 0.7]}, (1, 2)),
        ({"material": [5, 6], "vtkOriginalCellIds": [0, 1]}, (5, 6)),
    ],
)
def test_the_array_of_tags_is_found(folder, name, data, tags):
    mesh = read_mesh(square(folder / name, **data))
    assert [size(mesh, fd.dx, tag) for tag in tags] == pytest.approx([0.5, 0.5])


def test_the_array_of_tags_is_named(folder):
    path = square(folder / "a.vtu", layer=[1, 2], phase=[3, 4], quality=[0.5, 1])
    with pytest.warns(UserWarning, match="'layer', 'phase'.*tags="):
        assert describe(read_mesh(path), "region") == "none"
    assert describe(read_mesh(path, tags="phase"), "region") == "3, 4"
    for tags, message in {"phas": "no array 'phas'.*layer, phase", "quality": "whole number", 3: "name of an"}.items():
        with pytest.raises(ValueError, match=message):
            read_mesh(path, tags=tags)


def test_an_array_that_numbers_the_cells_is_no_tag(folder):
    lines = np.arange(100)[:, None] + [0, 1]
    points = np.outer(np.arange(101.0), [1, 0, 0])
    meshio.Mesh(points, {"line": lines}, cell_data={"n": [lines[::-1, 1]]}).write(folder / "a.vtu")
    assert describe(read_mesh(folder / "a.vtu"), "region") == "none"


def model(folder, mesh, more=""):
    rest = "[time]\nstep = 1\nend = 1\n[species.A]\ndiffusivity = 1\ninitial = 1"
    on_root(WORLD, lambda: (folder / "model.toml").write_text(f"[mesh]\n{mesh}\n{rest}\n{more}"))
    return read_model(folder / "model.toml")


@everywhere
@pytest.mark.parametrize("renumbered", [False, True])
def test_a_file_of_cells_and_one_of_facets(folder, renumbered):
    points, cells, regions, facets, marks = arrays(folder)
    data = {"name_to_read": [0 * regions], "part": [regions]}
    on_root(WORLD, lambda: meshio.Mesh(points, {"triangle": cells}, cell_data=data).write(folder / "cells.xdmf"))
    if renumbered:
        points, facets = points[::-1].astype("f4"), len(points) - 1 - facets
    on_root(WORLD, lambda: meshio.Mesh(points, {"line": facets}, cell_data={"f": [marks]}).write(folder / "f.xdmf"))
    check(model(folder, 'file = "cells.xdmf"\nfacets = "f.xdmf"\ntags = "part"').stepper.problem.mesh)
    with pytest.raises(ValueError, match="swapped"):
        read_mesh(folder / "f.xdmf", facets=folder / "cells.xdmf")


@pytest.mark.parametrize("dimension", [2, 3])
def test_dolfinx_mesh_tags(folder, dimension):
    points, cells, regions, facets, marks = arrays(folder, dimension)
    facet, cell = ("PolyLine", "Triangle", "Tetrahedron")[dimension - 2 : dimension]
    with h5py.File(folder / "a.h5", "w") as file:

        def item(values):
            file[key := f"/Mesh/{len(file.get('Mesh', []))}"] = values
            return f'<DataItem Dimensions="{" ".join(map(str, values.shape))}" Format="HDF">a.h5:{key}</DataItem>'

        def topology(kind, nodes):
            return f'<Topology TopologyType="{kind}" NumberOfElements="{len(nodes)}">{item(nodes)}</Topology>'

        grids = f'<Grid Name="mesh">{topology(cell, cells)}<Geometry GeometryType="{"XYZ"[:dimension]}">'
        grids += f"{item(points)}</Geometry></Grid>"
        for name, kind, nodes, tags in (("ct", cell, cells[::-1], regions[::-1]), ("ft", facet, facets, marks)):
            grids += f"""<Grid Name="{name}"><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>
            {topology(kind, nodes)}<Attribute Name="{name}" Center="Cell">{item(tags[:, None])}</Attribute></Grid>"""
    (folder / "a.xdmf").write_text(f'<Xdmf Version="3.0" xmlns:xi="urn:xinclude"><Domain>{grids}</Domain></Xdmf>')
    check(read_mesh(folder / "a.xdmf"))
    (folder / "a.h5").unlink()
    with pytest.raises(ValueError, match=r"needs the file '.*a\.h5'"):
        read_mesh(folder / "a.xdmf")


@pytest.mark.parametrize("dimension", [2, 3])
def test_tetgen_and_triangle(folder, dimension):
    points, cells, regions, facets, marks = arrays(folder, dimension)
    parts = {
        "node": (f"{dimension} 0 0", points),
        "ele": (f"{dimension + 1} 1", cells + 1, regions),
        "face" if dimension == 3 else "edge": ("1", facets + 1, marks),
    }
    for suffix, (header, *columns) in parts.items():
        n = len(columns[0])
        (folder / f"a.1.{suffix}").write_text(f"{n} {header}\n{rows(np.arange(n) + 1, *columns)}# The end\n")
    check(read_mesh(folder / "a.1.ele"))


@pytest.mark.parametrize("order", [sorted, list])
def test_dolfin_xml_with_its_region_files(folder, order):
    points, cells, regions, facets, marks = arrays(folder, 3)
    meshio.dolfin.write(str(folder / "a.xml"), meshio.Mesh(points, {"tetra": cells}))
    tagged = dict(zip(map(tuple, np.sort(facets)), marks, strict=True))
    sides = order(dict.fromkeys(tuple(np.delete(cell, i)) for cell in np.sort(cells) for i in range(4)))
    for kind, dimension, values in (("physical", 3, regions), ("facet", 2, [tagged.get(side, 0) for side in sides])):
        entities = "".join(f'<entity index="{i}" value="{value}"/>' for i, value in enumerate(values))
        text = f'<dolfin><mesh_function dim="{dimension}" size="{len(values)}">{entities}</mesh_function></dolfin>'
        (folder / f"a_{kind}_region.xml").write_text(text)
    check(read_mesh(folder / "a.xml"))
    (folder / "b.xml.gz").write_bytes(gzip.compress((folder / "a.xml").read_bytes()))
    check(read_mesh(folder / "b.xml.gz"), ())


BRICK = np.array([[0, 0, 0], [0, 1, 0], [0, 1, 1], [0, 0, 1]])
BRICKS = np.vstack([BRICK + np.array([x, 0, 0]) for x in (0, 0.5, 2)])
HEXAHEDRA = np.array([[1, 5, 6, 2, 4, 8, 7, 3], [5, 9, 10, 6, 8, 12, 11, 7]])


def test_an_abaqus_part_with_sets_and_surfaces(folder):
    (folder / "nodes.inp").write_text(rows(np.arange(12) + 1, BRICKS, separator=", "))
    (folder / "a.inp").write_text(f"""*Heading\n** A comment\n*Part, name=P\n*Node\n*Include, input=nodes.inp
        *Element, type=DC3D8\n{rows([7, 9], HEXAHEDRA, separator=", ")}*Elset, elset=Left, generate\n1, 7, 1
        *Elset, elset=cyto\nLEFT\n*End Part\n*Assembly\n*Instance, name=P-1, part=P\n1., 0., 0.\n*End Instance
        *Elset, elset=nuc, instance=P-1\n9,\n*Nset, nset=inlet, instance=P-1\n1, 2, 3, 4
        *Surface, type=ELEMENT, name=membrane\nP-1.cyto, S4\n*Surface, name=skin\nnuc,\n*End Assembly""")
    check(mesh := read_mesh(folder / "a.inp"), NAMES)
    assert (mesh.coordinates.dat.data_ro[:, 0].min(), size(mesh, fd.ds, "skin")) == pytest.approx((1, 7))


@pytest.mark.parametrize("container", ["netCDF", "HDF5"])
def test_exodus_blocks_and_side_sets(folder, container):
    content = {f"coord{axis}": BRICKS[:, i] for i, axis in enumerate("xyz")}
    whole = {"connect1": HEXAHEDRA[:1], "connect2": HEXAHEDRA[1:], "eb_prop1": [1, 2], "ss_prop1": [11, 12]}
    whole |= {"elem_ss1": [1], "side_ss1": [4], "elem_ss2": [2], "side_ss2": [4]}
    content |= {name: np.array(values, "i4") for name, values in whole.items()}
    content["eb_names"], content["ss_names"] = np.array(NAMES, "S33").view("S1").reshape(2, 2, 33)
    with (netcdf_file if container == "netCDF" else h5py.File)(folder / "a.exo", "w") as file:
        for name, values in content.items():
            if container == "HDF5":
                file.create_dataset(name, data=values).attrs["elem_type"] = np.bytes_("HEX8")
                continue
            for n in set(values.shape) - set(file.dimensions.values()):
                file.createDimension(f"n{n}", n)
            variable = file.createVariable(name, values.dtype, [f"n{n}" for n in values.shape])
            variable[:], variable.elem_type = values, "HEX8"
    for tags in (NAMES, NUMBERS):
        check(read_mesh(folder / "a.exo"), tags)


@pytest.mark.parametrize("binary", [False, True])
def test_ply_faces_of_mixed_sizes(folder, binary):
    points = np.vstack([SQUARE, [[2, 0, 0], [2, 1, 0]]])
    faces = [("triangle", np.array(HALVES, "i4")), ("quad", np.array([[1, 4, 5, 2]], "i4"))]
    meshio.Mesh(points, faces).write(folder / "a.ply", binary=binary)
    check(read_mesh(folder / "a.ply"), ())


def test_obj_groups(folder):
    points = "".join(f"v {x} {y} 0 0.5 0.5 0.5\n" for x in (0, 0.5, 2) for y in (0, 1))
    (folder / "a.obj").write_text(f"{points}vn 0 0 1\ng cyto\nf 1//1 3//1 4//1 2//1\ng nuc\nf -4 -2 -1 -3")
    check(read_mesh(folder / "a.obj"), NAMES[:2])


@pytest.mark.parametrize(
    ("name", "options"),
    [(f"a.{suffix}", {}) for suffix in ("off", "ply", "vtk", "vtu", "mesh", "meshb", "xml", "med")]
    + [(f"a.{suffix}", {"binary": False}) for suffix in ("ply", "vtk", "vtu")],
)
def test_a_truncated_file_never_passes_for_a_smaller_mesh(folder, name, options):
    points, cells, *_ = arrays(folder)
    meshio.Mesh(np.pad(points, [(0, 0), (0, 1)]), {"triangle": cells.astype("i4")}).write(folder / name, **options)
    check(read_mesh(folder / name), ())
    data = (folder / name).read_bytes()
    ends = [match.end() for match in re.finditer(b"\n", data[:-30])][-5:]
    for length in (*range(1, len(data) - 30, len(data) // 25), *ends):
        (folder / name).write_bytes(data[:length])
        with pytest.raises(ValueError, match="Cannot read the mesh"):
            read_raw(folder / name)


def test_an_intact_file_is_told_by_its_format(folder):
    meshio.Mesh(SQUARE, {"triangle": HALVES}).write(folder / "ansys.msh", "ansys")
    two_regions(folder / "old.msh", MshFileVersion=1)
    square(folder / "a.vtu").rename(folder / "vtu.xml")
    two_regions(folder / "a.msh").rename(folder / "gmsh.vtk")
    square(folder / "a.xdmf")
    cases = {"ansys.msh": "ANSYS", "old.msh": "version 1", "vtu.xml": r"\.vtu", "gmsh.vtk": r"\.msh", "a.h5": "xdmf"}
    for name, message in cases.items():
        with pytest.raises(ValueError, match=f"': .*{message}") as error:
            read_mesh(folder / name)
        assert "cut short" not in str(error.value)


def test_true_is_no_tag(folder):
    with pytest.raises(ValueError, match=r"not by True.*on_boundary"):
        model(folder, 'shape = "interval"\ncells = 2', '[[boundaries]]\non = true\nspecies = "A"\nflux = 1')
    with pytest.raises(ValueError, match="not by True"):
        name_tags(fd.UnitIntervalMesh(2), boundaries={"ends": [2, np.True_]})


@pytest.mark.parametrize(
    "table",
    [
        f'shape = "{shape}"\ncells = 3\nsimplices = {flag}'
        for shape in ("rectangle", "box")
        for flag in ("true", "false")
    ]
    + [f'shape = "{shape}"\nrefinements = 1' for shape in ("disk", "ball", "sphere")],
)
def test_the_limit_counts_real_cells(table, monkeypatch):
    def build():
        return shapes.build_mesh(tomllib.loads(table), None, Scope({}, (), fd.Constant(0)), WORLD)

    cells = build().num_cells()
    monkeypatch.setattr(grids, "MAX_CELLS", cells)
    build()
    monkeypatch.setattr(grids, "MAX_CELLS", cells - 1)
    with pytest.raises(ValueError, match="limit of"):
        build()


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "a.ply"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_as_windows_saves_it(folder, name, encoding):
    meshio.Mesh(SQUARE * [2, 1, 1], {"triangle": np.array(HALVES, "i4")}).write(folder / name, binary=False)
    (folder / name).write_text((folder / name).read_text(), encoding, newline="\r\n")
    check(read_mesh(folder / name), ())


@pytest.mark.parametrize("form", ["ascii", "binary_little_endian"])
def test_ply_tags_on_faces(folder, form):
    header = f"""ply\nformat {form} 1.0\nelement vertex 4\nproperty double x\nproperty double y\nproperty double z
element face 2\nproperty list uchar int vertex_indices\nproperty int part\nend_header\n"""
    faces = np.column_stack([HALVES, [4, 7]]).astype("<i4")
    body = SQUARE.tobytes() + b"".join(b"\3" + face.tobytes() for face in faces)
    (folder / "a.ply").write_bytes(
        header.encode() + ((rows(SQUARE) + rows([3, 3], faces)).encode() if form == "ascii" else body)
    )
    assert describe(read_mesh(folder / "a.ply"), "region") == "4, 7"
