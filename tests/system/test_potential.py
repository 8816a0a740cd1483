"""A capacity of zero: Poisson's equation by itself, and with ions that drift in its solution."""

import math

import firedrake as fd
import numpy as np
import pytest
from support import finished, in_parallel, interval

from fe_rdsplit import Dirichlet, Flux, Problem, Reaction, StepError, StrangStepper, concentration, graded_mesh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
p, n, phi = map(concentration, ["p", "n", "phi"])


def salt(mesh, debye, initial, bcs=(), D=(1, 1), reactions=(), **more):
    """Ions of charge +1 and -1, with this Debye length at the concentration 1."""
    reactions = [Reaction("0 -> phi", rate=p - n), *reactions]
    diffusivity, initial = {"p": D[0], "n": D[1], "phi": 2 * debye**2}, {"p": initial, "n": initial, "phi": 0}
    return Problem(
        mesh, reactions, diffusivity, initial, bcs=bcs, capacity={"phi": 0}, potential={"p": phi, "n": -phi}, **more
    )


def double_layer(debye, rows=0, psi=4):
    x = np.r_[0, np.geomspace(debye / 100, 1, 80)]
    mesh = graded_mesh([x, [0, 1]], [1, rows], simplices=False) if rows else graded_mesh(x)
    bcs = [
        Dirichlet("phi", psi, on="left"),
        *(Dirichlet(*held, on="right") for held in {"phi": 0, "p": 1, "n": 1}.items()),
    ]
    return salt(mesh, debye, 1, bcs)


def gouy_chapman_error(stepper, debye, psi=4):
    exact = 4 * np.arctanh(math.tanh(psi / 4) * np.exp(-stepper.problem.space.points[:, 0] / debye))
    return abs(stepper.concentrations["phi"].dat.data_ro - exact).max() / psi


@pytest.mark.parametrize("debye", [0.05, 1e-5])
def test_a_double_layer_charges(debye):
    stepper = StrangStepper(double_layer(debye), tolerance=1e-3)
    assert stepper.concentrations["phi"].dat.data_ro == pytest.approx(
        4 - 4 * stepper.problem.space.points[:, 0], abs=1e-4
    )
    stepper.run(10, observers=lambda s: s.state.values[:2].min() >= 0 or pytest.fail("negative"))
    assert gouy_chapman_error(stepper, debye) < 3e-3
    assert stepper.statistics.steps < 200
    crossed = list(stepper.crossed().values())
    assert [stepper.totals()[ion] - 1 for ion in "pn"] == pytest.approx(crossed[2:], abs=1e-13)
    assert stepper.fluxes()[stepper.problem.bcs[0]] == pytest.approx(4 * debye * math.sinh(2), rel=5e-3)  # Grahame


@in_parallel
def test_a_double_layer_in_a_plane():
    stepper = finished(StrangStepper(double_layer(1e-4, rows=12), tolerance=1e-2), 1)
    assert gouy_chapman_error(stepper, 1e-4) < 5e-3
    assert stepper.statistics.multigrid_cycles < 20 * stepper.statistics.steps < 4000
    stepper.solve_steady()
    assert gouy_chapman_error(stepper, 1e-4) < 3e-3


@in_parallel
@pytest.mark.parametrize("D", [(1, 3), (1.5, 1.5)])
def test_ions_spread_together_without_a_dirichlet_value(D):
    mesh = fd.UnitSquareMesh(40, 10, quadrilateral=True)
    wave = fd.cos(fd.pi * fd.SpatialCoordinate(mesh)[0])
    stepper = finished(StrangStepper(salt(mesh, 1e-5, 1 + wave / 2, D=D), tolerance=1e-4), 0.05)
    height = math.exp(-1.5 * math.pi**2 * 0.05) / 2
    assert stepper.extremes()["n"] == pytest.approx((1 - height, 1 + height), abs=3e-4)
    junction = (D[1] - D[0]) / sum(D) * math.log((1 + height) / (1 - height))
    assert np.ptp(stepper.extremes()["phi"]) == pytest.approx(junction, abs=1e-3)
    assert stepper.means() == pytest.approx({"p": 1, "n": 1, "phi": 0}, abs=1e-13)
    assert stepper.statistics.steps < 60


def test_a_mesh_that_misses_the_debye_length():
    with pytest.warns(UserWarning, match="does not resolve the drift"):
        StrangStepper(salt(interval(), 1e-2, 1, [Dirichlet("phi", 6, on=1), Dirichlet("phi", 0, on=2)])).solve_steady()


def test_a_charge_that_is_not_neutral():
    with pytest.raises(ValueError, match=r"not neutral at t = 0: the sources of phi add up to 0\.1\."):
        StrangStepper(salt(interval(), 1, 1, Flux("phi", 0.1, on=1)))
    stepper = StrangStepper(salt(interval(), 1, 1, Flux("p", 1, on=1)), tolerance=1e-3)
    with pytest.raises(StepError, match="not neutral"):
        stepper.run(1)


def test_a_small_charge_is_much_for_a_small_cell():
    with pytest.warns(UserWarning, match="add up to 1e-07.* as if the opposite charge lay at"):
        StrangStepper(salt(graded_mesh([0, 1e-6, 1 - 1e-6, 1]), 1, 1, Flux("phi", 1e-7, on=1)))


def test_poisson_and_boltzmann_follow_a_jump():
    t = fd.Constant(0.0)
    mesh, bcs = graded_mesh(np.r_[0, np.geomspace(1e-6, 1, 200)]), Dirichlet("phi", fd.conditional(t < 1, 1, 12), on=1)
    reactions = [Reaction("0 -> phi", rate=-fd.sinh(phi))]
    problem = Problem(mesh, reactions, {"phi": 0.05**2}, {"phi": 0}, capacity={"phi": 0}, signed="phi", bcs=bcs, time=t)
    stepper = StrangStepper(problem, tolerance=1e-4)
    assert gouy_chapman_error(stepper, 0.05, 1) < 1e-3
    assert gouy_chapman_error(finished(stepper, 2), 0.05, 12) < 1e-3


def test_a_thin_double_layer_with_waters_equilibrium_comes_to_rest():
    charge = p - n + concentration("H") - concentration("OH")
    start = {"p": 1, "n": 1, "H": 1e-5, "phi": 0}
    problem = Problem(
        graded_mesh(np.r_[0, np.geomspace(2e-7, 1, 80)]),
        [Reaction("0 -> phi", rate=charge), Reaction("0 <=> H + OH", K=1e-10)],
        {"p": 1, "n": 1, "H": 7, "OH": 4, "phi": 2e-10},
        start | {"OH": 1e-5},
        capacity={"phi": 0},
        potential={"p": phi, "n": -phi, "H": phi, "OH": -phi},
        bcs=[Dirichlet("phi", 3, on="left"), *(Dirichlet(*held, on="right") for held in start.items())],
    )
    stepper = finished(StrangStepper(problem, tolerance=1e-3), 20)
    assert stepper.extremes()["H"][0] == pytest.approx(1e-5 * math.exp(-3), rel=1e-3)
    assert stepper.statistics.steps < 300
