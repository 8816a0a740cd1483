"""Sensitivities against closed forms, and against runs with other values by their Taylor remainders."""

import math
from functools import cache

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, as_vector, conditional, cos, exp, max_value, pi, sin
from support import everywhere, finished, in_parallel, interval, unstructured

from fe_rdsplit import (
    Dirichlet,
    Flux,
    Outflow,
    PointSource,
    Problem,
    Reaction,
    Robin,
    StepError,
    StrangStepper,
    concentration,
    name_tags,
)
from fe_rdsplit.discrete.series import Series
from fe_rdsplit.support.parallel import global_max

A, B, phi = map(concentration, ["A", "B", "phi"])


def largest(function, exact=0):
    gap = fd.Function(function.function_space()).interpolate(function - exact)
    return global_max(gap.comm, abs(gap.dat.data_ro).max(initial=0))


@everywhere
@pytest.mark.parametrize("unit", [1, 1e20])
def test_a_decaying_wave(unit):
    """The wave is an eigenvector of the discrete Laplacian, so the closed form has no error in space."""
    cells, (x,) = 32, fd.SpatialCoordinate(interval(32))
    D, k, height = Constant(0.1), Constant(0.7), Constant(0.5 * unit)
    problem = Problem(interval(32), [Reaction("A -> 0", k)], {"A": D}, {"A": unit + height * cos(pi * x)})
    stepper = finished(StrangStepper(problem, tolerance=1e-6, sensitivities=[D, k, height]), 2)
    curvature = (2 * cells * math.sin(math.pi / cells / 2)) ** 2
    wave = math.exp(-2 * (0.7 + 0.1 * curvature)) * cos(pi * x)
    exact = {D: -2 * curvature * height * wave, k: -2 * (unit * math.exp(-1.4) + height * wave), height: wave}
    for parameter, slope in exact.items():
        found = stepper.sensitivity("A", parameter)
        assert largest(found, slope) < 1e-5 * largest(found)
    assert stepper.totals(by=k)["A"] == pytest.approx(-2 * unit * math.exp(-1.4), rel=1e-5)
    assert stepper.rates(by=k)["A -> 0"] == pytest.approx((1 - 1.4) * unit * math.exp(-1.4), rel=1e-5)


def test_a_parameter_of_zero_steers_the_steps():
    """The concentration is at rest, and would allow a step of any length."""
    (x,), t, stir = fd.SpatialCoordinate(interval(8)), Constant(0), Constant(0)
    problem = Problem(interval(8), [Reaction("0 -> A", rate=stir * cos(5 * t) * x)], {"A": 0}, {"A": 1e20}, time=t)
    stepper = finished(StrangStepper(problem, tolerance=1e-5, sensitivities=stir), 10)
    assert stepper.means(by=stir)["A"] == pytest.approx(math.sin(50) / 10, abs=1e-5)


@in_parallel
def test_a_steady_slab():
    D, held, transfer = Constant(2.0), Constant(3.0), Constant(0.5)
    bcs = [Dirichlet("A", held, on=1), Robin("A", transfer, 0, on=2)]
    stepper = StrangStepper(Problem(interval(10), [], {"A": D}, {"A": 0}, bcs=bcs), sensitivities=[D, held, transfer])
    stepper.solve_steady()
    resistance = 1 / 2 + 1 / 0.5
    for parameter, slope in {held: 1, D: 3 / resistance / 4, transfer: 3 / resistance / 0.25}.items():
        assert list(stepper.fluxes(by=parameter).values()) == pytest.approx(np.array([1, -1]) * slope / resistance)


def test_a_steady_state_that_depends_on_the_way():
    k = Constant(3.0)
    reactions = [Reaction("A -> B", k), Reaction("A -> C", 1.0)]
    stepper = StrangStepper(
        Problem(interval(), reactions, dict.fromkeys("ABC", 1), {"A": 1, "B": 0, "C": 0}), sensitivities=[k]
    )
    stepper.solve_steady()
    assert stepper.totals(by=k) == pytest.approx({"A": 0, "B": 1 / 16, "C": -1 / 16}, abs=1e-8)


def test_a_steady_state_without_a_derivative():
    leak = Constant(0.0, name="leak")
    stepper = StrangStepper(Problem(interval(), [Reaction("A -> 0", leak)], {"A": 1}, {"A": 1}), sensitivities=[leak])
    with pytest.raises(StepError, match="no sensitivity to leak"):
        stepper.solve_steady()


@cache
def square():
    mesh = unstructured(2, 0.04)
    x, _ = fd.SpatialCoordinate(mesh)
    name_tags(
        mesh, regions={"core": x < 0.5, "shell": x >= 0.5}, boundaries={"inlet": x < 1e-9, "outlet": x > 1 - 1e-9}
    )
    return mesh


def laws(p, t):
    (x,), table = fd.SpatialCoordinate(interval(12)), Series(np.array([0, 0.4, 3]), np.array([1, 2, 0.5]))
    reactions = [
        Reaction("A -> B", rate=p[0] * A ** p[1] / (p[2] + A ** p[1]) * (1 + x * sin(t))),
        Reaction("B -> A", rate=max_value(B - p[2] / 2, 0) * table(p[0]) * table(p[1] * x)),
        Reaction("0.5 B -> 0", p[0] * exp(-p[2] * t)),
        *(Reaction("A -> 0", p[2], name="first"), Reaction("A -> 0", 0.2, name="second")),
    ]
    bcs = [
        Flux("A", p[0] * sin(p[1] * t) ** 2, on=1),
        Robin("B", p[2] * (1 + t), p[0], on=2),
        PointSource("B", p[1], at=[0.3]),
    ]
    return Problem(interval(12), reactions, {"A": p[2] * (1 + t), "B": 0}, {"A": x ** p[1], "B": 0.5}, bcs=bcs, time=t)


def storage(p, t):
    (x,) = fd.SpatialCoordinate(interval(12))
    reactions = [Reaction("A + B <=> C", K=p[0]), Reaction("Bath <=> A", p[2], 1.0, on=2)]
    return Problem(
        interval(12),
        reactions,
        {"A": 0.3, "B": 0, "C": 0.01},
        {"A": p[2], "B": 1, "C": 0, "Bath": 2},
        bcs=[Dirichlet("A", p[0] * (1 + t), on=1)],
        capacity={"A": p[1] * (1 + x), "B": p[2]},
        well_mixed={"Bath": p[1] / 2},
        time=t,
    )


def charges(p, t):
    reactions = [Reaction("0 -> phi", rate=A - B)]
    return Problem(
        interval(24),
        reactions,
        {"A": p[0], "B": 1, "phi": p[2] / 10},
        {"A": 1, "B": 1, "phi": 0},
        bcs=[Dirichlet("phi", p[1], on=1), Dirichlet("phi", 0, on=2)],
        capacity={"phi": 0},
        potential={"A": phi, "B": -phi},
    )


def flow(p, t):
    x, y = fd.SpatialCoordinate(square())
    return Problem(
        square(),
        [Reaction("A + A <=> B", {"core": p[0], "shell": 1}, 1e3 * p[2])],
        {"A": {"core": p[2] / 30, "shell": 0.01}, "B": p[0] * fd.as_matrix([[0.1, 0.02 * x], [0.02 * x, 0.1]])},
        {"A": 0.1, "B": 0},
        bcs=[Dirichlet("A", p[0] * (1 + y), on="inlet"), Outflow("A", on="outlet")],
        velocity={"A": as_vector([p[1] * y * (1 - y) * (1 + t), 0])},
        potential={"B": p[1] * 3 * sin(3 * x) * y},
        time=t,
    )


def nonlinear(p, t):
    x, y = fd.SpatialCoordinate(square())
    return Problem(
        square(),
        [Reaction("A -> B", p[2])],
        {"A": 0.1 * A ** p[1] + p[0] * B / 20, "B": 0.05},
        {"A": 0.2 + exp(-10 * p[0] * (x**2 + y**2)), "B": 0.1},
        potential={"B": -p[1] * A},
    )


def membrane(p, t):
    x, _ = fd.SpatialCoordinate(square())
    return Problem(
        square(),
        [Reaction("A + R <=> B", p[0], p[1], on="inlet")],
        {"A": p[2], "R": 0.1 * p[1], "B": 0},
        {"A": 1 + x, "R": p[2], "B": 0},
        inside={"A": "core"},
        on={"R": "inlet", "B": "inlet"},
    )


def results(stepper, by=None):
    """Return all that a stepper measures, by its kind."""
    kinds = [stepper.totals, stepper.means, stepper.crossed, stepper.fluxes, stepper.rates]
    found = {kind.__name__: np.array(list(kind(by).values())) for kind in kinds}
    return found | {"fields": stepper.state_or_derivative(by).values}


def solved(model, values, tolerance, end, differentiate=False):
    p = [Constant(value) for value in values]
    stepper = StrangStepper(model(p, Constant(0)), tolerance=tolerance, sensitivities=p * differentiate)
    stepper.run(end) if end else stepper.solve_steady()
    return stepper


def remainders(model, end, tolerance=1e-8):
    """Return by kind how far the derivative in one direction is from central differences over two steps."""
    start, direction = np.array([1.3, 1.7, 0.6]), np.array([0.7, -1.0, 0.4])
    stepper = solved(model, start, 1e-6, end, differentiate=True)
    slopes = [results(stepper, name) for name in stepper.sensitivities]
    slope = {kind: sum(d * own[kind] for d, own in zip(direction, slopes, strict=True)) for kind in slopes[0]}
    found = {kind: [] for kind in slope if slope[kind].size and (end or kind != "crossed")}
    for h in (0.02, 0.002):
        low, high = (results(solved(model, start + sign * h * direction, tolerance, end)) for sign in (-1, 1))
        for kind, own in found.items():
            gap, size = abs((high[kind] - low[kind]) / (2 * h) - slope[kind]), abs(slope[kind]) + abs(high[kind])
            gap, size = global_max(stepper.problem.space.comm, [gap.max(), size.max()])
            own.append(gap / (size + 1e-6))
    return found


@in_parallel
@pytest.mark.filterwarnings("ignore:The mesh does not resolve")
@pytest.mark.parametrize(
    ("model", "end"),
    [
        *((model, 0.5) for model in (laws, storage, charges, flow, nonlinear, membrane)),
        (storage, None),
        (charges, None),
        (membrane, None),
    ],
)
def test_taylor_remainders(model, end):
    """The remainder falls with the square of the step, until it meets the tolerance."""
    for kind, (coarse, fine) in remainders(model, end).items():
        assert fine < max(coarse / 50, 3e-5), kind


def test_an_assignment_is_differentiated():
    k, share = Constant(0.5), Constant(0.25)
    problem = Problem(interval(), [Reaction("A -> 0", k)], {"A": share}, {"A": 1})
    stepper = finished(StrangStepper(problem, tolerance=1e-7, sensitivities={"k": k, "share": share}), 1)
    stepper.concentrations["A"] = share * stepper.concentrations["A"]
    stepper.run(2)
    assert stepper.totals(by="k")["A"] == pytest.approx(-2 * 0.25 / math.e, rel=1e-5)
    assert stepper.totals(by="share")["A"] == pytest.approx(1 / math.e, rel=1e-5)
    stepper.concentrations["A"].assign(1)
    with pytest.warns(UserWarning, match="changed in place"):
        stepper.run(3)


@pytest.mark.parametrize(
    ("reaction", "options", "message"),
    [
        (
            lambda p, t: {"kf": conditional(t < p, 1, 0)},
            {},
            "no sensitivity to p, as it moves a jump in the rate constant",
        ),
        (lambda p, t: {"rate": conditional(A > 0.5, p, 0)}, {}, "to p, as the rate of 'A -> 0' jumps"),
        (lambda p, t: {"kf": float(p)}, {}, "to p, as it stands nowhere"),
        (lambda p, t: {"kf": lambda t: float(p) * (t > 0.5)}, {}, "to p, as the rate constant .* reads its value"),
        (lambda p, t: {"kf": p}, {"scheme": "paper"}, "paper's scheme cannot take sensitivities"),
        (lambda p, t: {"kf": p}, {"sensitivities": [0.5]}, "needs a scalar Constant"),
    ],
)
def test_refusals(reaction, options, message):
    p, t = Constant(0.5, name="p"), Constant(0)
    problem = Problem(
        interval(), [Reaction("A -> 0", **reaction(p, t))], {"A": p if "reads" in message else 1}, {"A": 1}, time=t
    )
    with pytest.raises(ValueError, match=message):
        StrangStepper(problem, tolerance=1e-3, **{"sensitivities": [p]} | options).run(1)


def test_the_adjoint_is_refused_in_words():
    from firedrake.adjoint import continue_annotation, get_working_tape, pause_annotation

    continue_annotation()
    try:
        mesh = fd.UnitIntervalMesh(4)
        with pytest.raises(ValueError, match=r"firedrake\.adjoint is recording.*sensitivities="):
            StrangStepper(Problem(mesh, [], {"A": 1}, {"A": fd.SpatialCoordinate(mesh)[0]}), 0.1).run(1)
    finally:
        pause_annotation()
        get_working_tape().clear_tape()


@pytest.mark.filterwarnings("ignore:The mesh does not resolve")
def test_a_repair_is_not_differentiated_and_says_so():
    mesh, height = fd.UnitSquareMesh(6, 6), Constant(0.5)
    x, y = fd.SpatialCoordinate(mesh)
    spot = conditional(abs(x - 0.5) + abs(y - 0.5) < 0.2, height, 0)
    problem = Problem(mesh, [], {"A": [[1, 0.9], [0.9, 1]]}, {"A": spot})
    stepper = finished(StrangStepper(problem, tolerance=1e-2, sensitivities=height), 0.01)
    with pytest.warns(UserWarning, match="leave out the repair that keeps A"):
        assert stepper.totals(by=height)["A"] == pytest.approx(stepper.totals()["A"] / 0.5)
