"""The coupled step: its order, its guarantees, and its solver."""

import math
from itertools import pairwise

import firedrake as fd
import numpy as np
import pytest
from firedrake import cos, exp, pi
from mpi4py import MPI
from support import (
    buffered,
    diffusing,
    everywhere,
    finished,
    interval,
    levels,
    method_of_lines,
    mixed,
    network,
    order,
    project_mesh,
    relative_error,
    whole,
)

from fe_rdsplit import Dirichlet, Flux, Problem, Robin, StepError, StrangStepper


def coupled(problem, dt=None, **options):
    return StrangStepper(problem, dt, coupling="coupled", **options)


def with_a_wall(kind, nonlinear):
    mesh, t = interval(20), fd.Constant(0)
    (x,) = fd.SpatialCoordinate(mesh)
    bcs = {
        "closed": [],
        "zero": [Dirichlet("c", 0, on=2)],
        "dirichlet": [Dirichlet("c", 2 + exp(-2 * t), on=2)],
        "flux": [Flux("c", t**2, on=2)],
        "robin": [Robin("c", 1 + t, 2 + exp(-2 * t), on=2)],
    }[kind]
    D = (lambda c: (1 + c) / 4) if nonlinear else 0.5
    return Problem(mesh, network(("0 -> c", 1), ("2 c -> 0", 0.5)), {"c": D}, {"c": 2 - 2 * x**2}, bcs=bcs, time=t)


@pytest.mark.parametrize("kind", ["closed", "zero", "dirichlet", "flux", "robin"])
@pytest.mark.parametrize("nonlinear", [False, True])
def test_each_formula_has_its_order_at_every_boundary(kind, nonlinear):
    """Steps of alternating lengths go on from the states of a far more accurate run, once that is smooth."""
    problem, start, span, counts = with_a_wall(kind, nonlinear), 1.0, 0.4, np.array([32, 64])
    grids = [start + span / n * (np.arange(-4, n + 1) + 0.1 * (np.arange(n + 5) % 2)) for n in counts]
    stepper, exact = coupled(problem, tolerance=1e-12, max_dt=1e-3), {}
    for t in np.unique([*grids[0][:5], *grids[1][:5], start + span]):
        exact[t] = whole(finished(stepper, t)), stepper.state.values
    bdf, crossed = stepper.controller.multistep.bdf, np.zeros((5, len(problem.bcs)))

    def error(q, times):
        bdf.restore([exact[t][1] for t in times[4::-1]], crossed, [*np.diff(times)[3::-1], 0], start)
        for before, t in pairwise(times[4:]):
            bdf.implicit.estimates = 1, 1
            bdf.remember(bdf.attempt(q, t - before, t, lambda size, _: 1e-14 * size, 0.0).crossed, t - before)
        return abs(bdf.values(bdf.past[0]) - exact[start + span][1]).max()

    orders = [order(1 / counts, [error(q, times) for times in grids]) for q in range(1, 6)]
    assert orders == pytest.approx([1, 2, 3, 4, 5], abs=0.2)


@everywhere
def test_a_buffered_influx_agrees_with_scipy():
    problem = buffered()
    stepper = finished(coupled(problem, tolerance=1e-5), 0.01)
    assert relative_error(whole(stepper), method_of_lines(buffered(MPI.COMM_SELF), 0.01)) < 1e-5
    assert stepper.extremes()["Ca"][1] == pytest.approx(4.017, abs=1e-3)
    assert stepper.crossed()[problem.bcs[0]] == pytest.approx(200, rel=1e-13)


def test_a_sharp_front_at_long_steps():
    (x,) = fd.SpatialCoordinate(interval(40))
    initial = {"A": fd.conditional(x < 0.41, 2, 0), "B": fd.conditional(x > 0.41, 1, 0), "C": 0}
    problem = Problem(interval(40), network(("A + B -> C", 1e6)), {"A": 1, "B": 0.5, "C": 0.1}, initial)
    assert relative_error(whole(finished(coupled(problem, 0.05 / 8), 0.05)), method_of_lines(problem, 0.05)) < 1e-3


@everywhere
@pytest.mark.parametrize("dt", [1e-3, 1e9])
def test_a_steady_state_stays(dt):
    mesh = project_mesh("channel")
    bcs = [Dirichlet("A", 1, on="inlet"), Robin("B", 2, on="outlet")]
    stepper = coupled(Problem(mesh, network(("2 A <=> B", 50, 1)), {"A": 1, "B": 0.1}, {"A": 0, "B": 0}, bcs=bcs), dt)
    stepper.solve_steady()
    before = whole(stepper)
    assert relative_error(whole(finished(stepper, 3 * dt)), before) < 1e-9


@everywhere
def test_the_energy_is_kept_from_rising_on_a_flat_cell():
    points = [[0, 0], [1, 0], [0.5, 0.02], [0.5, -0.02]]
    mesh = fd.Mesh(fd.mesh.plex_from_cell_list(2, [[0, 1, 2], [0, 3, 1]], points, MPI.COMM_WORLD))
    stepper = diffusing(mesh, 1, 1e-4 + fd.SpatialCoordinate(mesh)[0] ** 4, 1e-9, coupling="coupled")
    energy, mass = stepper.free_energy(), levels(stepper)
    stepper.advance()
    assert stepper.repairs()["c"]["blended"] > 0
    assert stepper.free_energy() <= energy + 1e-15
    assert levels(stepper) == pytest.approx(mass, rel=1e-14)


def test_constants_that_nearly_balance_are_used_as_given():
    net = network(("A <=> B", 1, 1), ("B <=> C", 1, 1), ("C <=> A", 1.0015, 1))
    stepper = finished(mixed(net, {"A": 3, "B": 0, "C": 0}, 5, coupling="coupled"), 50)
    rates = np.array([[-2, 1, 1.0015], [1, -2, 1], [1, 1, 1]])
    assert levels(stepper) == pytest.approx(np.linalg.solve(rates, [0, 0, 3]), rel=1e-8)


@everywhere
def test_a_repair_does_not_hide_an_outflow_that_takes_too_much():
    stepper = diffusing(interval(12), 10, 1, 0.4, [Flux("c", -1, on=1)], coupling="coupled")
    with pytest.raises(StepError, match=r"takes out more than there is at x = \(0\)"):
        stepper.run(2)
    assert (stepper.t, *levels(stepper)) == pytest.approx([0.8, 0.2])


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_front_keeps_its_speed_and_its_far_field_stays_empty(dimension):
    """SciPy's RK45 puts this Fisher-KPP front at 116.8."""
    mesh = fd.IntervalMesh(800, 200) if dimension == 1 else fd.RectangleMesh(800, 3, 200, 1)
    x = fd.SpatialCoordinate(mesh)[0]
    D, initial = fd.conditional(x < 5, 1e9, 1), fd.conditional(x < 5.1, 1, 0)
    stepper = coupled(Problem(mesh, network(("U -> 2 U", 1), ("2 U -> U", 1)), {"U": D}, {"U": initial}), 2)
    assert levels(finished(stepper, 60)) == pytest.approx(116.8, abs=1)
    assert stepper.extremes()["U"][0] < 1e-30


def test_an_absent_autocatalyst_stays_absent():
    mesh = project_mesh("plate")
    net = network(("U + V -> 2 V", 50), ("0 -> U", 1))
    initial = {"U": 1 + cos(9 * fd.SpatialCoordinate(mesh)[0]), "V": 0}
    assert finished(coupled(Problem(mesh, net, {"U": 1, "V": 1}, initial), 0.5), 2).extremes()["V"] == (0, 0)


@pytest.mark.parametrize(
    "parameters",
    [
        *({"snes_type": kind} for kind in ("ksponly", "nrichardson", "anderson", "ngmres", "qn")),
        {"snes_linesearch_type": "bt"},
        {"ksp_type": "bcgs", "ksp_rtol": 1e-8},
        {"ksp_max_it": 100},
        {"snes_norm_schedule": "none", "snes_max_it": 2},
        {"pc_type": "lu"},
    ],
    ids=str,
)
def test_each_solver_that_is_offered_is_right(parameters):
    x, y = fd.SpatialCoordinate(mesh := fd.UnitSquareMesh(32, 32, quadrilateral=True))
    stepper = diffusing(mesh, 1, 2 + cos(pi * x) * cos(pi * y), 0.05, coupling="coupled", coupled_parameters=parameters)
    wave = math.exp(-0.1 * (64 * math.sin(math.pi / 64)) ** 2)
    assert finished(stepper, 0.05).extremes()["c"] == pytest.approx((2 - wave, 2 + wave), abs=3e-3)


def test_a_tighter_solve_takes_more_iterations():
    loose, tight = (coupled(buffered(), tolerance=1e-2, coupled_parameters=p) for p in ({}, {"snes_rtol": 1e-10}))
    assert finished(tight, 1e-3).statistics.snes_iterations > 1.5 * finished(loose, 1e-3).statistics.snes_iterations


def test_the_coupled_solver_has_options_of_its_own():
    problem = buffered()
    untouched = finished(StrangStepper(problem, tolerance=1e-2, solver_parameters={"snes_max_it": 0}), 1e-3)
    assert untouched.statistics.coupled_steps == untouched.statistics.steps
    with pytest.warns(UserWarning, match="did not use these coupled_parameters: snes_max_itt"):
        coupled(problem, 1, coupled_parameters={"snes_max_itt": 1})
    with pytest.raises(ValueError, match="does not accept the coupled_parameters"):
        coupled(problem, 1, coupled_parameters={"ksp_type": "none such"})
    for key, value in {"pc_type": "gamg", "snes_type": "fas", "snes_lag_jacobian": 2, "snes_mf": None}.items():
        with pytest.raises(ValueError, match=f"coupled_parameters cannot have {key}"):
            coupled(problem, 1, coupled_parameters={key: value})
    with pytest.raises(ValueError, match=r"coupled_parameters .*bicg.* need more of the matrix"):
        coupled(problem, 1, coupled_parameters={"ksp_type": "bicg"}).advance()
    with pytest.raises(ValueError, match="paper's scheme always splits"):
        coupled(problem, 1, scheme="paper")
