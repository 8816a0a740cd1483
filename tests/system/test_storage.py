"""Capacities, and species that are well mixed."""

import math

import firedrake as fd
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import finished, in_parallel, interval, whole

from fe_rdsplit import Dirichlet, Flux, Problem, Reaction, StrangStepper, concentration, graded_mesh, name_tags

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_a_capacity_slows_diffusion_and_reaction():
    mesh = interval(100)
    start = 1 + fd.cos(fd.pi * fd.SpatialCoordinate(mesh)[0])
    problem = Problem(mesh, [Reaction("A -> 0", 2)], {"A": 0.4}, {"A": start}, capacity={"A": 4})
    stepper = finished(StrangStepper(problem, dt=0.25), 1)
    assert stepper.extremes()["A"][1] == pytest.approx(math.exp(-0.5) * (1 + math.exp(-0.1 * math.pi**2)), rel=1e-3)
    assert stepper.totals()["A"] == pytest.approx(4 * stepper.means()["A"], rel=1e-13)
    assert stepper.rates()["A -> 0"] == pytest.approx(2 * stepper.means()["A"], rel=1e-12)


@in_parallel
def test_the_guarantees_hold_with_capacities_that_vary():
    mesh = fd.UnitSquareMesh(24, 24)
    x, y = fd.SpatialCoordinate(mesh)
    name_tags(mesh, regions={"clay": x < 0.5, "sand": x > 0.5})
    capacity, initial = {"A": {"clay": 0.1, "sand": 0.5}, "B": 1 + y}, {"A": {"sand": 1}, "B": 0}
    problem = Problem(mesh, [Reaction("A <=> B", 30, 10)], {"A": 1, "B": 0.1}, initial, capacity=capacity)
    stepper, energies = StrangStepper(problem, tolerance=1e-2), []
    (amount,) = stepper.invariants().values()
    assert amount == pytest.approx(0.25, rel=1e-13)
    stepper.run(1, observers=lambda s: energies.append(s.free_energy()))
    assert (np.diff(energies) <= 1e-15).all()
    assert stepper.invariants() == pytest.approx({"A + B": amount}, rel=1e-13)
    stepper.solve_steady()
    assert stepper.extremes()["A"] == pytest.approx([amount / (0.3 + 3 * 1.5)] * 2, rel=1e-8)


def test_a_region_without_capacity_is_a_resistance():
    """The left half stores nothing and conducts 2. The right half is all but mixed, and stores 1."""
    mesh = fd.UnitIntervalMesh(20)
    (x,) = fd.SpatialCoordinate(mesh)
    name_tags(mesh, regions={"gap": x < 0.5, "store": x > 0.5})
    D, capacity = {"A": {"gap": 1, "store": 1e6}}, {"A": {"gap": 0, "store": 2}}
    problem = Problem(mesh, None, D, {"A": 0}, capacity=capacity, bcs=Dirichlet("A", 1, on=1))
    assert finished(StrangStepper(problem, tolerance=1e-5), 1).totals()["A"] == pytest.approx(
        1 - math.exp(-2), rel=1e-4
    )


@in_parallel
@pytest.mark.parametrize("unit", [1, 1e-20])
def test_a_chamber_feeds_a_plane_and_is_pumped(unit):
    """The plane is large enough for multigrid, and is the same along y, so SciPy solves a line."""
    cells, gas = 40, concentration("Gas")
    mesh = fd.UnitSquareMesh(cells, 30, quadrilateral=True)
    reactions = [
        Reaction("Gas -> A", rate=50 * (gas - concentration("A")), on=1),
        Reaction("Gas -> 0", 0.3, name="pump"),
    ]
    problem = Problem(mesh, reactions, {"A": 2}, {"Gas": unit, "A": 0}, well_mixed={"Gas": 0.5})
    stepper = finished(StrangStepper(problem, tolerance=1e-4), 0.3)

    def slope(t, c):
        flow = np.r_[50 * (c[0] - c[1]), -2 * cells * np.diff(c[1:]), 0]
        return np.r_[-(flow[0] + 0.3 * c[0]) / 0.5, -np.diff(flow) / np.convolve(np.full(cells, 1 / cells), [0.5, 0.5])]

    exact = solve_ivp(slope, (0, 0.3), np.eye(cells + 2)[0], "LSODA", rtol=1e-9, atol=1e-12).y[:, -1]
    low, high = stepper.extremes()["Gas"]
    assert low == high == pytest.approx(unit * exact[0], rel=3e-4, abs=0)
    assert stepper.extremes()["A"][0] == pytest.approx(unit * exact[-1], rel=3e-4, abs=0)
    assert stepper.rates()["pump"] == pytest.approx(0.3 * high, rel=1e-12, abs=0)
    assert stepper.statistics.multigrid_cycles < 8 * stepper.statistics.steps


@in_parallel
def test_baths_join_the_parts_of_a_mesh_and_each_other():
    mesh = graded_mesh([0, 1, 2, 3], 4)
    (x,) = fd.SpatialCoordinate(mesh)
    name_tags(mesh, regions={"ends": abs(x - 1.5) > 0.5})
    reactions = [Reaction("Store <=> A", 2, 1), Reaction("Store <=> Bound", 3, 1)]
    initial, volumes = {"A": fd.conditional(x < 1.5, 7, 0), "Store": 0, "Bound": 0}, {"Store": 1.5, "Bound": 0.5}
    stepper = StrangStepper(Problem(mesh, reactions, {"A": 1}, initial, inside={"A": "ends"}, well_mixed=volumes), 0.1)
    before = stepper.free_energy()
    assert list(finished(stepper, 0.3).invariants().values()) == pytest.approx([7], rel=1e-13)
    assert stepper.free_energy() < before
    stepper.solve_steady()
    assert stepper.means() == pytest.approx({"A": 2, "Store": 1, "Bound": 3}, rel=1e-8)
    stepper.concentrations["Store"] = 8
    stepper.solve_steady()
    assert whole(stepper)[1] == pytest.approx(2.5, rel=1e-8)


def test_a_bath_sets_a_diffusivity():
    mesh = interval(100)
    initial = {"T": 1, "A": 1 + fd.cos(fd.pi * fd.SpatialCoordinate(mesh)[0])}
    problem = Problem(mesh, [Reaction("T -> 0", 2)], {"A": 0.1 * concentration("T")}, initial, well_mixed={"T": 2})
    highest = finished(StrangStepper(problem, tolerance=1e-4), 1).extremes()["A"][1]
    assert highest == pytest.approx(1 + math.exp(-0.1 * math.pi**2 * (1 - math.exp(-1))), rel=2e-4)


def test_what_is_refused():
    t, (x,) = fd.Constant(0.0), fd.SpatialCoordinate(interval())
    bath = {"well_mixed": {"B": 1}}
    for message, options in {
        "capacity of A must be finite and non-negative": {"capacity": {"A": x - 0.5}},
        "may vary in space, but not in time": {"capacity": {"A": 1 + t}},
        "add a species in equilibrium": {"capacity": {"A": concentration("B")}},
        "'C' in capacity is unknown": {"capacity": {"C": 2}},
        "Nothing fixes the value of B": {"capacity": {"B": 0}},
        "volume of B must be a finite, positive": {"well_mixed": {"B": 0}},
        "volume of B may not change in time": {"well_mixed": {"B": 1 + t}},
        "Leave out its 'diffusivity'": {"well_mixed": {"A": 1}},
        "Leave out its 'capacity'": bath | {"capacity": {"B": 2}},
        "takes no boundary condition": bath | {"bcs": Flux("B", 1, on=1)},
        "initial value of B must be one value": bath | {"initial": {"A": 1, "B": x}},
    }.items():
        with pytest.raises(ValueError, match=message):
            StrangStepper(
                Problem(interval(), None, {"A": 1, "B": 0}, **{"initial": {"A": 1, "B": 1}} | options, time=t)
            )
    for message, options in {"a capacity": {"capacity": {"A": 2}}, "a well-mixed species": bath}.items():
        with pytest.raises(ValueError, match=f"split step cannot take {message}"):
            StrangStepper(Problem(interval(), None, {"A": 1, "B": 0}, {"A": 1, "B": 1}, **options), 1, coupling="split")


@pytest.mark.parametrize(("key", "label"), [("capacity", "capacity"), ("well_mixed", "volume")])
def test_a_capacity_or_a_volume_cannot_change(key, label):
    factor = fd.Constant(0.5)
    stepper = finished(StrangStepper(Problem(interval(), None, {"A": 0}, {"A": 1}, **{key: {"A": factor}}), 1), 1)
    factor.assign(0.4)
    with pytest.raises(ValueError, match=f"{label} of A has changed"):
        stepper.advance()
