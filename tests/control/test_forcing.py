"""Forcing is resolved by one rule, however it is given."""

import math

import firedrake as fd
import numpy as np
import pytest
import ufl
from firedrake import And, Not, Or, conditional, exp, max_value, min_value, pi, sin
from support import diffusing, finished, in_parallel, interval, levels, network, whole

from fe_rdsplit import Dirichlet, Flux, Problem, StrangStepper
from fe_rdsplit.control.constants import SAMPLES
from fe_rdsplit.control.sampling import sample
from fe_rdsplit.control.signals import Signals
from fe_rdsplit.discrete.series import Series

ROOT_PI, CREST = math.sqrt(math.pi), math.acos(0.99) / math.tau


def on(condition):
    return conditional(condition, 1.0, 0.0)


def breakpoints(flux, end, time=None):
    problem = Problem(interval(), None, {"U": 1}, {"U": 1}, bcs=Flux("U", flux, on=1), time=time)
    return sample(Signals(problem), 0, end, SAMPLES).breakpoints.tolist()


@pytest.mark.parametrize(
    ("flux", "end", "expected"),
    [
        (lambda t, x: on(t < 20), 1e6, [20]),
        (lambda t, x: on(And(t > 100, t < 105)), 1e9, [100, 105]),
        (lambda t, x: on(abs(t - 102) < 1e-3), 1e4, [101.999, 102.001]),
        (lambda t, x: on((t - 3e-9) * (t - 4e-9) < 0), 1, [3e-9, 4e-9]),
        (lambda t, x: x * on(And(x < 0.5, Not(Or(t <= 0.1, t >= 0.3)))), 7, [0.1, 0.3]),
        (lambda t, x: on(x < conditional(t < 2, 0.2, 0.7)), 7, [2]),
        (lambda t, x: ufl.sign(t - 5), 7, [5]),
        (lambda t, x: on(ufl.bessel_J(0, t) > 0), 4, [2.404825557695773]),
        (lambda t, x: on(sin(2 * pi * t) > 0.99), 20, [k + 0.25 + s * CREST for k in range(20) for s in (-1, 1)]),
        (lambda t, x: min_value(t / 100, 1), 300, [100]),
        (lambda t, x: 1 + t / (1 + t) + sin(t) * x + ufl.sqrt(t) + exp(-t), 2, []),
    ],
)
def test_the_breakpoints_of_an_expression(flux, end, expected):
    t = fd.Constant(0.0)
    assert breakpoints(flux(t, fd.SpatialCoordinate(interval())[0]), end, t) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    ("function", "end", "expected"),
    [
        (lambda t: 4.0 if 100 < t < 105 else 0.0, 1e4, [100, 105]),
        (lambda t: 1e-20 * (t >= 1e-7), 1, [1e-7]),
        (lambda t: t % 1, 4.5, [1, 2, 3, 4]),
        (lambda t: (t > 1) + 5 * (t > 1.001), 9, [1, 1.001]),
        (lambda t: int(t % 2 < 1), 100.5, list(range(1, 101))),
        (lambda t: abs(t - 1), 3, [1]),
        (lambda t: math.sin(300 * t), 10, []),
        (lambda t: math.exp(-(((t - 100) / 0.1) ** 2)), 300, []),
    ],
)
def test_the_breakpoints_of_a_callable(function, end, expected):
    def only_in_the_run(t):
        assert 0 <= t <= end
        return function(t)

    assert breakpoints(only_in_the_run, end) == pytest.approx(expected, rel=1e-14)


# A feed over a run of 1000, as a function of a namespace and the time, and its integral
FEEDS = {
    "ramp and hold": (lambda m, t: m.min(t / 100, 1), 950),
    "late ramp": (lambda m, t: m.max(0, t - 400), 180_000),
    "brief tent": (lambda m, t: m.max(0, 1 - abs(t - 700.3) / 0.5), 0.5),
    "brief bell": (lambda m, t: m.exp(-(((t - 500.2) / 0.3) ** 2)), 0.3 * ROOT_PI),
    "daylight": (lambda m, t: m.max(0, m.sin(math.tau * t / 125)), 1000 / math.pi),
}


class Numbers:
    min, max, exp, sin = min, max, math.exp, math.sin


class Expressions:
    min, max, exp, sin = min_value, max_value, exp, sin


@pytest.mark.parametrize("options", [{"tolerance": 1e-3}, {"dt": 250}])
@pytest.mark.parametrize("kind", ["expression", "callable", "table"])
@pytest.mark.parametrize("name", FEEDS)
def test_a_feed_delivers_its_integral(name, kind, options):
    (feed, amount), t, rows = FEEDS[name], fd.Constant(0), np.linspace(0, 1000, 10_001)
    given = {
        "expression": lambda: feed(Expressions, t),
        "callable": lambda: lambda t: feed(Numbers, t),
        "table": lambda: Series(rows, np.array([feed(Numbers, row) for row in rows], float)),
    }[kind]()
    problem = Problem(interval(), network(("0 -> A", given)), {"A": 1}, {"A": 0}, time=t)
    stepper = finished(StrangStepper(problem, **options), 1000)
    assert levels(stepper) == pytest.approx(amount, rel=5e-3)
    assert max(stepper.statistics.steps, stepper.statistics.substeps) < 500


@pytest.mark.parametrize("dt", [250, 300, 400])
def test_a_measured_flux_is_delivered_exactly(dt):
    inflow = Series(np.array([0, 1000, 1100, 1500, 1600, 5000.0]), np.array([0, 0, 1, 1, 0, 0.0]))
    stepper = finished(diffusing(interval(), 1, 0, dt, [Flux("c", inflow, on=1)]), 3200)
    assert levels(stepper) == pytest.approx(500, rel=1e-9)


@pytest.mark.parametrize(("phase", "days"), [(0, 1), (math.pi / 2, 2)])
def test_a_step_of_whole_periods_sees_the_wave(phase, days):
    t, depth = fd.Constant(0), math.sqrt(2 * 0.04 / math.tau)
    surface = Dirichlet("c", 10 + 5 * sin(math.tau * t + phase), on=1)
    stepper = finished(diffusing(interval(200), 0.04, 10, days, [surface], t), 12)
    z = stepper.problem.space.points[:, 0] / depth
    assert stepper.state.values[0] == pytest.approx(10 + 5 * np.exp(-z) * np.sin(phase - z), abs=0.1)


@in_parallel
@pytest.mark.parametrize("options", [{"tolerance": 1e-3}, {"dt": 500}])
@pytest.mark.parametrize("cells", [100, 1000])
def test_a_beam_that_sweeps_by_is_found(cells, options):
    t, (x,) = fd.Constant(0), fd.SpatialCoordinate(interval(cells))
    beam = exp(-(((x - (t - 321) / 2) / 0.04) ** 2)) / (0.04 * ROOT_PI)
    problem = Problem(interval(cells), network(("0 -> T", beam)), {"T": 1e-3}, {"T": 3}, time=t)
    assert levels(finished(StrangStepper(problem, **options), 1000)) == pytest.approx(3 + 2, rel=2e-3)


def test_a_forced_split_warns_of_forcing_that_it_cannot_see():
    t = fd.Constant(0)
    stepper = diffusing(
        interval(), 1, 1, 1, [Dirichlet("c", 1 + sin(2 * math.tau * t) ** 3, on=1)], t, coupling="split"
    )
    with pytest.warns(UserWarning, match="too long to follow the forcing|one split step errs"):
        stepper.run(3)


@pytest.mark.parametrize("options", [{"dt": 0.1}, {"tolerance": 1e-3}])
def test_an_event_at_the_start_happens(options):
    def dose(stepper):
        stepper.concentrations["c"] = stepper.concentrations["c"] + 1

    stepper = diffusing(interval(), 1, 0, **{"dt": None} | options, events=[(t, dose) for t in (-1, 0, 1, 2)])
    assert whole(finished(stepper, 2.5)) == pytest.approx(3)


@pytest.mark.parametrize("periods", [13, 60])
def test_the_errors_of_many_periods_do_not_add_up(periods):
    t = fd.Constant(0.0)
    problem = Problem(interval(), network(("0 -> A", 1 + sin(2 * pi * periods * t))), {"A": 1}, {"A": 0}, time=t)
    assert finished(StrangStepper(problem, tolerance=1e-3), 1).totals()["A"] == pytest.approx(1, abs=3e-3)


@pytest.mark.parametrize("kind", ["flux", "source"])
@pytest.mark.parametrize("edge", [2e-5, 5e-6])
def test_no_step_leaps_onto_a_steep_smooth_edge(kind, edge):
    """Two pulses, each of which brings 0.001. Their algebraic tails give the steps no warning."""
    edges = [(0.01, 1), (0.011, -1), (0.03, 1), (0.031, -1)]

    def pulses(t):
        return sum(sign * (t - at) / math.hypot(edge, t - at) / 2 for at, sign in edges)

    reactions, bcs = (None, [Flux("A", pulses, on=1)]) if kind == "flux" else (network(("0 -> A", pulses)), [])
    problem = Problem(interval(), reactions, {"A": 220}, {"A": 0.001}, bcs=bcs)
    stepper = finished(StrangStepper(problem, tolerance=1e-3, coupling="coupled"), 0.06)
    assert levels(stepper) - 0.001 == pytest.approx(0.002, rel=4e-3)
