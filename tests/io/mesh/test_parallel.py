"""Meshes in Firedrake's checkpoint format."""

import pickle

import firedrake as fd
import h5py
import numpy as np
import pytest
from mpi4py import MPI
from support import WORLD, everywhere

from fe_rdsplit import Flux, Problem, StrangStepper, name_tags, read_mesh, simulate, write_mesh
from fe_rdsplit.support.parallel import on_root


def convert(path):
    mesh = fd.UnitSquareMesh(6, 6, comm=MPI.COMM_SELF)
    name_tags(mesh, regions={"west": fd.SpatialCoordinate(mesh)[0] < 0.5}, boundaries={"walls": [1, 3]})
    write_mesh(mesh, path)


@everywhere
def test_a_converted_mesh_keeps_its_names_and_resumes(folder):
    on_root(WORLD, lambda: convert(folder / "a.h5"))

    def run(end, comm):
        mesh = read_mesh(folder / "a.h5", scale=2, comm=comm)
        problem = Problem(mesh, [], {"A": 1}, {"A": {"west": 3}}, bcs=[Flux("A", 1, on="walls")])
        simulate(stepper := StrangStepper(problem, 0.1), end, folder / "out", resume=end > 0.1)
        return stepper.totals()["A"]

    assert on_root(WORLD, lambda: run(0.1, MPI.COMM_SELF)) == pytest.approx(6.4)
    assert run(0.5, WORLD) == pytest.approx(8)


@pytest.mark.parametrize(
    ("attribute", "value", "message"),
    [
        ("firedrake_coordinate_element_repr", "print('run')", "not given as this Firedrake writes them"),
        ("firedrake_mesh_name_topology_name_map", np.void(pickle.dumps(print)), "the Python object builtins.print"),
    ],
)
def test_no_code_in_a_file_is_run(folder, attribute, value, message):
    convert(folder / "a.h5")
    with h5py.File(folder / "a.h5", "r+") as file:
        file.visititems(lambda _, item: item.attrs.__setitem__(attribute, value) if attribute in item.attrs else None)
    with pytest.raises(ValueError, match=message):
        read_mesh(folder / "a.h5")


def test_a_file_that_is_cut_short(folder):
    convert(path := folder / "a.h5")
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="copied whole"):
        read_mesh(path)
