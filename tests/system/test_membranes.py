"""Compartments and membranes, against exact solutions and fine finite volumes."""

import math

import firedrake as fd
import numpy as np
import pytest
from membranes import SIDES, disk, slabs
from scipy import special
from support import everywhere, finished, network, order, relative_error

from fe_rdsplit import (
    Dirichlet,
    Flux,
    Problem,
    Reaction,
    Robin,
    StrangStepper,
    concentration,
)
from fe_rdsplit.discrete.diagnostics import totals


def exchange(mesh, P, K, time=1.0, length=1.0, amount=1.0, bcs=(), **options):
    crossing = Reaction("A <=> B", P * length / time, P / K * length / time, on="membrane")
    D = length**2 / time
    problem = Problem(mesh, [crossing], {"A": D, "B": 0.3 * D}, {"A": amount, "B": 0}, inside=SIDES, bcs=bcs)
    return StrangStepper(problem, **options)


def ends(stepper):
    """The values at 0, 1-, 1+ and 2, as both profiles fall."""
    return [value for name in "AB" for value in stepper.extremes()[name][::-1]]


@everywhere
@pytest.mark.parametrize(("dimension", "options"), [(1, {}), (2, {}), (2, {"quadrilateral": True}), (3, {})])
def test_a_permeable_membrane(dimension, options):
    stepper = finished(exchange(slabs(20, dimension, **options), 2, 1, dt=0.1), 0.5)
    assert stepper.totals()["A"] == pytest.approx(0.7735706, abs=5e-4)
    assert ends(stepper) == pytest.approx([0.8251463, 0.6777191, 0.5477146, 0.0620872], abs=3e-3)
    assert stepper.invariants() == pytest.approx({"A + B": 1}, rel=1e-13)
    outside = stepper.problem.space.points[:, 0] > 1 + 1e-9
    assert not stepper.concentrations["A"].dat.data_ro[outside].any()


def test_a_finer_mesh_is_never_worse():
    errors = [abs(finished(exchange(slabs(n), 2, 1, dt=0.02), 0.5).totals()["A"] - 0.7735706) for n in (10, 40, 160)]
    assert errors[0] > 10 * errors[1] > 10 * errors[2] - 1e-5
    assert errors[2] < 1e-5


@everywhere
@pytest.mark.parametrize(
    ("P", "units"),
    [(1e8, {}), (1e12, {}), (1e20, {}), (1e12, {"time": 1e4, "length": 1e-6, "amount": 1e22})],
)
def test_a_partition_ratio_needs_no_tuning(P, units):
    time, length, amount = (units.get(name, 1.0) for name in ("time", "length", "amount"))
    stepper = finished(exchange(slabs(100, length=length), P, 3, dt=0.1 * time, **units), 0.5 * time)
    assert np.array(ends(stepper)) / amount == pytest.approx([0.6062975, 0.3570607, 1.0711822, 0.1537407], abs=2e-4)
    stepper.solve_steady()
    assert np.array(ends(stepper)) / amount == pytest.approx([0.25, 0.25, 0.75, 0.75], rel=1e-8)


@everywhere
@pytest.mark.parametrize(
    ("reaction", "expected"),
    [
        ({"kf": 3e12, "kr": 1e12}, (0.5263158, 1.5789474)),
        ({"kf": 2, "kr": 2 / 3}, (0.6170213, 1.2765957)),
        ({"rate": 1e10 * (3 * concentration("A") ** 2 - concentration("B"))}, (0.6359784, 1.2134055)),
    ],
)
def test_a_steady_flux_through_a_membrane(reaction, expected):
    bcs, crossing = [Dirichlet("A", 1, on=1), Dirichlet("B", 0, on=2)], Reaction("A <=> B", on="membrane", **reaction)
    problem = Problem(slabs(5), [crossing], {"A": 1, "B": 0.3}, {"A": 0, "B": 0}, inside=SIDES, bcs=bcs)
    stepper = StrangStepper(problem)
    stepper.solve_steady()
    assert ends(stepper)[1:3] == pytest.approx(expected, abs=1e-7)


def binding(mesh, factor=1.0, **options):
    """A + X <=> B on the rim, with the surface's amounts in a unit that is smaller by the factor."""
    places = {"on": {"X": "on_boundary", "B": "on_boundary"}, "surface_factor": factor}
    initial = {"A": 1, "X": factor, "B": 0}
    return Problem(mesh, network(("A + X <=> B", 1, 1)), dict.fromkeys("AXB", 1), initial, **places, **options)


@everywhere
@pytest.mark.parametrize("factor", [1, 602.214076])
def test_binding_to_a_surface(factor):
    stepper = StrangStepper(problem := binding(disk(4), factor), 0.1)
    energies, before, area = [], stepper.invariants(), problem.space.volume
    stepper.run(0.5, observers=lambda stepper: energies.append(stepper.free_energy()))
    assert stepper.totals()["A"] / area == pytest.approx(0.5750210, abs=5e-4)
    assert stepper.totals()["B"] / problem.place("B").size / factor == pytest.approx(0.2124895, abs=5e-4)
    assert (np.diff(energies) < 0).all()
    stepper.solve_steady()
    ratio = problem.place("B").size / area
    assert stepper.extremes()["A"] == pytest.approx([(math.sqrt(ratio**2 + 4) - ratio) / 2] * 2, rel=1e-9)
    assert stepper.invariants() == pytest.approx(before, rel=1e-13)


def test_binding_in_a_ball_by_its_symmetry():
    places = {"on": {"X": 2, "B": 2}, "symmetry": "spherical"}
    initial = {"A": 1, "X": 1, "B": 0}
    problem = Problem(
        fd.UnitIntervalMesh(100), network(("A + X <=> B", 1, 1)), dict.fromkeys("AXB", 1), initial, **places
    )
    stepper = finished(StrangStepper(problem, tolerance=1e-5), 0.5)
    assert stepper.extremes()["A"] == pytest.approx((0.4036061, 0.4868909), abs=3e-5)
    assert stepper.totals()["B"] == pytest.approx(4 * math.pi * 0.1885112, rel=1e-4)


@pytest.mark.parametrize(("radius", "centre", "rim"), [(1, 0.7163689, 0.8418776), (5, 0.0614798, 0.9123997)])
def test_a_phosphorylation_gradient_stated_in_two_ways(radius, centre, rim):
    mesh, transfer = fd.IntervalMesh(200, radius), 50 * radius / 3
    wall = [Robin("P", transfer, 1, on=2)]
    one = Problem(mesh, network(("P -> 0", 10)), {"P": 10}, {"P": 0.1}, bcs=wall, symmetry="spherical")
    cycle = [Reaction("A -> P", transfer, on=2), Reaction("P -> A", 10)]
    two = Problem(mesh, cycle, {"A": 10, "P": 10}, {"A": 0.9, "P": 0.1}, symmetry="spherical")
    for stepper in map(StrangStepper, (one, two)):
        stepper.solve_steady()
        assert stepper.extremes()["P"] == pytest.approx((centre, rim), rel=3e-4)


def harmonic(mesh, end=0.4):
    """A mode of the disk and its rim. Return the values, and their error."""
    k, rate, beta = 1.1274826, 1.2712170, 3.7822701
    V = fd.FunctionSpace(mesh, "CG", 1)
    x, y = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(mesh.coordinates).dat.data_ro.T
    wave, r = 0.5 * np.cos(2 * np.arctan2(y, x)), np.hypot(x, y)
    modes = np.array([wave * special.jv(2, k * r) / special.jv(2, k), beta * wave])
    initial = {name: fd.Function(V) for name in "uv"}
    for level, mode, function in zip((1, 2), modes, initial.values(), strict=True):
        function.dat.data_wo[:] = level + mode
    problem = Problem(mesh, network(("u <=> v", 2, 1)), {"u": 1, "v": 0.2}, initial, on={"v": "on_boundary"})
    stepper = finished(StrangStepper(problem, tolerance=1e-5), end)
    error = stepper.state.values - [[1], [2]] - modes * math.exp(-rate * end)
    return math.sqrt(totals(problem.places, error**2).sum())


def test_a_harmonic_has_second_order_in_space():
    assert 1.9 < order([4, 2, 1], [harmonic(disk(n)) for n in (2, 3, 4)]) < 2.1


def channels(alone):
    """Two volumes and their membrane. On two ranks the membrane is the border, and each lacks a compartment."""
    mesh = slabs(6, 2, alone=alone)
    y = fd.SpatialCoordinate(mesh)[1]
    a, b, r = map(concentration, ("A", "B", "Open"))
    reactions = [
        Reaction("A + Shut <=> Open", 5, 1),
        Reaction("B -> A", rate=4 * r * (b - a), on="membrane"),
        Reaction("A -> B", rate=a**2 / (0.1 + a**2), on="membrane"),
        Reaction("A -> 0", 0.1),
    ]
    diffusivity = {"A": 1, "B": lambda b: 0.1 * b, "Shut": 0.1, "Open": 0.1 + y}
    initial = {"A": 0.1, "B": 5, "Shut": 2 * y, "Open": 0}
    bcs, on = (
        [Flux("B", 1, on="membrane"), Robin("A", 1, on="on_boundary")],
        dict.fromkeys(["Shut", "Open"], "membrane"),
    )
    problem = Problem(mesh, reactions, diffusivity, initial, inside=SIDES, on=on, bcs=bcs)
    stepper = finished(StrangStepper(problem, tolerance=1e-3), 1)
    assert stepper.crossed()[bcs[0]] == pytest.approx(1, rel=1e-13)
    assert stepper.invariants() == pytest.approx({"Shut + Open": 1}, rel=1e-13)
    # A relabelled mesh numbers its nodes by rank, so they are put in the order of their positions.
    points = np.vstack(mesh.comm.allgather(problem.space.points))
    return np.hstack(mesh.comm.allgather(stepper.state.values))[:, np.lexsort(points.round(9).T)]


@everywhere
def test_ranks_do_not_matter():
    assert relative_error(channels(alone=False), channels(alone=True)) < 1e-8


@everywhere
def test_recombination_at_an_outer_wall():
    wall = Reaction("2 H -> 0", 0.5, on=2)
    stepper = StrangStepper(Problem(slabs(5, length=0.5), [wall], {"H": 1}, {"H": 0}, bcs=[Dirichlet("H", 1, on=1)]))
    stepper.solve_steady()
    assert stepper.extremes()["H"][0] == pytest.approx((math.sqrt(5) - 1) / 2, rel=1e-9)


@everywhere
def test_a_volume_reaction_acts_where_all_its_species_live():
    reactions = [Reaction("A + E -> E", 1), Reaction("0 -> B", {"right": 2}), Reaction("0 -> C", 3, on="membrane")]
    initial = {"A": 1, "E": {"left": 1}, "B": 0, "C": 0}
    problem = Problem(slabs(5), reactions, dict.fromkeys("AEBC", 0), initial, inside={"E": "left", "B": "right"})
    stepper = finished(StrangStepper(problem, tolerance=1e-5), 1)
    expected = {"A": 0.9 * math.exp(-1) + 0.2 * math.exp(-0.5) + 0.9, "E": 1, "B": 2, "C": 3}
    assert stepper.totals() == pytest.approx(expected, rel=1e-5)
    assert stepper.extremes()["B"] == pytest.approx((2, 2))


@everywhere
def test_bad_places():
    cases = {
        "never meet: A lives inside 'left', B lives inside 'right'. To let it cross": {
            "network": network(("A -> B", 1))
        },
        "is on 1, which does not touch B": {"network": [Reaction("A -> B", 1, on=1)]},
        "no region 'membrane'. That is a boundary, of another dimension": {"inside": {"A": "membrane"}},
        "no boundary 'left'. That is a region": {"inside": {}, "on": {"A": "left"}},
        "both inside a region and on a surface": {"on": {"A": "membrane"}},
        "'C' in inside is unknown": {"inside": {"C": "left"}},
        "2 is not on the rim of the species": {"bcs": [Flux("A", 1, on=2)]},
        "does not touch the species": {"bcs": [Dirichlet("A", 1, on=2)]},
        "depends on B, which lives only inside 'right'": {"diffusivity": {"A": concentration("B"), "B": 1}},
        "no Flux": {"inside": {}, "on": {"A": "membrane"}, "bcs": [Flux("A", 1, on=1)]},
    }
    usual = {"network": None, "diffusivity": {"A": 1, "B": 1}, "initial": {"A": 1, "B": 1}, "inside": SIDES}
    for message, change in cases.items():
        with pytest.raises(ValueError, match=message):
            StrangStepper(Problem(slabs(5), **usual | change), 1)
    for options in ({"coupling": "split"}, {"scheme": "paper"}):
        with pytest.raises(ValueError, match="cannot take compartments"):
            StrangStepper(Problem(slabs(5), **usual), 1, **options)
