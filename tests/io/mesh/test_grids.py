"""Graded grids and refinement."""

import firedrake as fd
import numpy as np
import pytest
from support import ROOT, in_parallel, load

from fe_rdsplit import graded_mesh, name_tags, read_mesh, refine, tags
from fe_rdsplit.discrete.place import Place
from fe_rdsplit.discrete.space import Space

REST = "\n[species.A]\ninitial = 1\ndiffusivity = 1\n[time]\nsteady = 1e-6"


def vertices(mesh, axis=0):
    own = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)[:, axis]
    return np.unique(np.concatenate(mesh.comm.allgather(own)).round(14))


def sizes(mesh):
    space = Space(mesh)
    regions = {name: Place(space, regions=[space.indicator(n)]).size for name, n in tags.names(mesh, "region").items()}
    return regions | {name: Place(space, facets=n).size for name, n in tags.names(mesh, "boundary").items()}


@in_parallel
def test_a_graded_mesh():
    assert vertices(graded_mesh([-1, 0, 3], [2, 3])) == pytest.approx([-1, -0.5, 0, 1, 2, 3])
    box = graded_mesh([[0, 0.1, 1], [0, 2], np.array([1, 2, 4])], [[2, 1], 2, 1], simplices=False)
    assert [vertices(box, axis).tolist() for axis in range(3)] == [[0, 0.05, 0.1, 1], [0, 1, 2], [1, 2, 4]]
    assert sizes(box) == pytest.approx({"left": 6, "right": 6, "bottom": 3, "top": 3, "back": 2, "front": 2})


@in_parallel
@pytest.mark.parametrize(
    "make",
    [
        lambda: graded_mesh([0, 0.1, 0.5, 2], 2),
        lambda: graded_mesh([[0, 0.1, 0.5, 2], [0, 1]], [1, 4], periodic=[False, True]),
        lambda: graded_mesh([[0, 0.1, 0.5, 2], [0, 1]], 2, simplices=False),
        lambda: graded_mesh([[0, 0.1, 0.5, 2], [0, 1], [0, 1]], 2),
    ],
    ids=["line", "periodic", "quadrilaterals", "tetrahedra"],
)
def test_refining_keeps_the_tags_and_the_moved_nodes(make):
    mesh = make()
    x = fd.SpatialCoordinate(mesh)[0]
    name_tags(mesh, regions={"a": x < 0.5, "b": x > 0.5}, boundaries={"wall": {"between": ["a", "b"]}})
    fine, coarse = refine(mesh, 1), vertices(mesh)
    assert sizes(fine) == pytest.approx(sizes(mesh))
    assert vertices(fine) == pytest.approx(np.sort(np.r_[coarse, coarse[:-1] + np.diff(coarse) / 2]))


@in_parallel
def test_in_a_model_file(folder):
    text = '[parameters]\nL = 3\n[mesh]\nshape = "interval"\npoints = [0, 1, "L"]\ncells = [2, 1]\nrefine = 1'
    assert vertices(load(folder, text + REST).stepper.problem.mesh) == pytest.approx([0, 0.25, 0.5, 0.75, 1, 2, 3])
    mesh = load(
        folder, '[mesh]\nshape = "rectangle"\npoints = [[0, 1, 4], [1, 2]]\ncells = [[1, 3], 2]' + REST
    ).stepper.problem.mesh
    assert [vertices(mesh, axis).tolist() for axis in (0, 1)] == [[0, 1, 2, 3, 4], [1, 1.5, 2]]
    path = ROOT / "meshes" / "channel.msh"
    fine, mesh = load(folder, f"[mesh]\nfile = '{path}'\nrefine = 1" + REST).stepper.problem.mesh, read_mesh(path)
    assert fd.FunctionSpace(fine, "DG", 0).dim() == 4 * fd.FunctionSpace(mesh, "DG", 0).dim()
    assert sizes(fine) == pytest.approx(sizes(mesh))


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ("points = [0, 2, 1]", "must rise, but 1 follows 2"),
        ("points = [0, 1, 2]\ncells = [3]", "3 points make 2 stretches"),
        ("points = [0, 1]\ncells = 2.5\nrefine = 1", "whole number of cells"),
        ("points = [0]", "at least two numbers"),
        ("points = [0, 1]\nsize = 2", "Leave those out"),
        ("points = [1, 1.000000000000001]", "too short for its digits"),
        ("points = [0, 1]\nrefine = 1e9", "limit of 100,000,000 cells"),
        ("cells = 3\nrefine = -1", "refine in .mesh. must be a whole number"),
    ],
)
def test_what_is_refused(folder, entries, message):
    with pytest.raises(ValueError, match=message):
        load(folder, f'[mesh]\nshape = "interval"\n{entries}{REST}')
