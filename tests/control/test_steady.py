"""Steady states, found directly and at the end of a run."""

import math

import firedrake as fd
import numpy as np
import pytest
from support import everywhere, in_parallel, interval, levels, mixed, network, project_mesh, whole

from fe_rdsplit import Dirichlet, Flux, Problem, Robin, StepError, StrangStepper, simulate
from fe_rdsplit.io.output.folder import Folder


def slab(**options):
    """A = cosh(10 (1 - x)) / cosh(10) at rest."""
    problem = Problem(interval(200), network(("A -> 0", 100)), {"A": 1}, {"A": 0}, bcs=[Dirichlet("A", 1, on=1)])
    return StrangStepper(problem, **options)


@everywhere
def test_from_zeros_to_a_boundary_layer():
    stepper = slab()
    stepper.solve_steady()
    exact = np.cosh(10 * (1 - stepper.problem.space.points[:, 0])) / math.cosh(10)
    assert stepper.state.values[0] == pytest.approx(exact, abs=5e-5)
    assert stepper.t == 0
    with pytest.raises(ValueError, match="neither a step dt nor a tolerance"):
        stepper.run(1)


@everywhere
def test_a_closed_system_ends_at_its_equilibrium():
    mesh = project_mesh("cell")
    initial = {"A": fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0, 2, 0), "B": 1, "C": 0}
    stepper = StrangStepper(Problem(mesh, network(("A + B <=> C", 3e4, 1e4)), {"A": 1, "B": 0, "C": 0}, initial))
    before = stepper.invariants()
    stepper.solve_steady()
    a = before["A + C"] / stepper.problem.space.volume
    free = max(np.roots([3, 4 - 3 * a, -a]))
    assert stepper.extremes()["A"] == pytest.approx((free, free), rel=1e-5)
    assert stepper.invariants() == pytest.approx(before, rel=1e-13)


@everywhere
def test_a_flow_through_is_booked_as_what_stays():
    bcs = [Flux("A", 1, on=1), Robin("B", 2, on=2)]
    stepper = StrangStepper(Problem(interval(12), network(("A -> B", 4)), {"A": 1, "B": 1}, {"A": 0, "B": 0}, bcs=bcs))
    stepper.solve_steady()
    assert (stepper.totals()["A"], stepper.extremes()["B"][0]) == pytest.approx((0.25, 0.5), rel=1e-9)
    assert list(stepper.crossed().values()) == pytest.approx([stepper.invariants()["A + B"], 0])


@pytest.mark.parametrize(
    ("reactions", "initial", "expected"),
    [
        ([("A <=> B", 1e3, 1e3), ("B -> C", 1e-9)], {"A": 1, "B": 0, "C": 0}, [0, 0, 1]),
        ([("2 A -> B", 1)], {"A": 1, "B": 0}, [0, 0.5]),
        ([("A + B -> 2 B", 1)], {"A": 1, "B": 1e-20}, [0, 1]),
        *[([("0 <=> A", 6, 11), ("2 A <=> 3 A", 6, 1)], {"A": a}, [b]) for a, b in ((1.99, 1), (2.01, 3))],
    ],
)
def test_it_is_the_state_that_the_solution_tends_to(reactions, initial, expected):
    stepper = mixed(network(*reactions), initial, 1)
    stepper.solve_steady()
    assert levels(stepper) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    "reactions", [[("0 -> X", 1)], [("0 -> X", 1), ("2 X + Y -> 3 X", 1), ("X -> Y", 3), ("X -> 0", 1)]]
)
def test_an_error_says_that_there_is_none(reactions):
    stepper = StrangStepper(Problem(interval(), network(*reactions), {"X": 1, "Y": 1}, {"X": 1, "Y": 1}))
    with pytest.raises(StepError, match="No steady state was found"):
        stepper.solve_steady()
    assert (whole(stepper) == 1).all()


@pytest.mark.parametrize(
    ("ends", "start", "expected"), [((1, 0), 0, [0.5, 0]), ((1, 0), 2, [0, -1.5]), ((1, 1), 0, [0.5, 0.5])]
)
def test_nothing_is_booked_against_the_way_that_it_went(ends, start, expected):
    bcs = [Dirichlet("c", value, on=tag) for tag, value in enumerate(ends, start=1)]
    stepper = StrangStepper(Problem(interval(20), None, {"c": 3}, {"c": start}, bcs=bcs))
    stepper.solve_steady()
    crossed = np.array(list(stepper.crossed().values()))
    assert crossed.sum() == pytest.approx(sum(ends) / 2 - start)
    assert crossed == pytest.approx(expected)


def test_the_error_names_a_product_that_piles_up():
    fed = Problem(
        interval(50), network(("A -> B", 10)), {"A": 1, "B": 1}, {"A": 0, "B": 0}, bcs=[Dirichlet("A", 1, on=1)]
    )
    with pytest.raises(StepError, match="No steady state was found: B keeps changing"):
        StrangStepper(fed).solve_steady()


@in_parallel
def test_a_slow_decay_counts_beside_fast_diffusion():
    nodes = (mesh := fd.IntervalMesh(100, 100)).coordinates.dat.data_with_halos
    nodes[:] = np.r_[0, np.geomspace(1e-10, 5e-4, 100)][np.rint(nodes).astype(int)]
    stepper = StrangStepper(Problem(mesh, network(("0 <=> T", 1.78e11, 1.78e-9)), {"T": 4.4e-9}, {"T": 0.5e20}))
    stepper.solve_steady()
    assert stepper.extremes()["T"] == pytest.approx((1e20, 1e20), rel=1e-9)


@in_parallel
def test_deep_traps_fill_and_then_carry_no_flux():
    traps, initial = network(("H + Empty <=> Trapped", 2e-19, 1e-2)), {"H": 0, "Empty": 6e25, "Trapped": 0}
    bcs, diffusivity = [Dirichlet("H", 1e18, on=1), Dirichlet("H", 0, on=2)], {"H": 1e-9, "Empty": 0, "Trapped": 0}
    stepper = StrangStepper(Problem(fd.IntervalMesh(200, 1e-3), traps, diffusivity, initial, bcs=bcs))
    stepper.solve_steady()
    assert stepper.totals()["H"] == pytest.approx(5e14, rel=1e-8)
    assert stepper.statistics.substeps < 200


@everywhere
@pytest.mark.parametrize("dt", [1, 1e-3])
def test_a_run_stops_on_the_true_steady_state(dt):
    stepper = slab(dt=dt)
    stepper.run(100, steady=1e-4)
    assert stepper.t < 50
    assert levels(stepper) == pytest.approx(math.tanh(10) / 10, rel=1e-3)


def test_a_forced_split_is_not_steady_on_a_state_of_its_own():
    stepper = slab(dt=1, coupling="split")
    with pytest.warns(UserWarning, match="one split step errs|depends on the step") as caught:
        stepper.run(10, steady=1e-4)
    assert (stepper.t, len(caught)) == (10, 2)


@in_parallel
def test_a_steady_state_is_written_and_resumed(folder):
    for resume in (False, True):
        simulate(slab(), None, folder, resume=resume)
        assert Folder(folder).history()["total_A"] == pytest.approx([0.1], rel=1e-3)


def test_a_trace_comes_to_rest_although_its_time_scale_is_endless():
    """The immobile B answers at the rate A, which is the far tail of a pulse."""
    initial, wall = {"A": 0, "B": 1, "C": 0}, Dirichlet("A", 1e-140, on=1)
    problem = Problem(interval(), network(("A + B <=> C", 2, 1)), {"A": 1, "B": 0, "C": 0}, initial, bcs=[wall])
    (stepper := StrangStepper(problem)).solve_steady()
    assert stepper.means() == pytest.approx({"A": 1e-140, "B": 1, "C": 2e-140}, rel=1e-6, abs=0)
