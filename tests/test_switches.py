"""Steps are told of each jump and each brief pulse in time, and of nothing else."""

import math
import operator
from functools import cache
from itertools import pairwise

import firedrake as fd
import numpy as np
import pytest
import ufl
from firedrake import And, Not, Or, conditional, cos, exp, pi, sin, tanh

from fe_rdsplit import Flux, Problem
from fe_rdsplit.stepping.enclosure import parse
from fe_rdsplit.stepping.switches import Switches


@cache
def interval():
    return fd.UnitIntervalMesh(6)


def switches_of(flux, time=None):
    return Switches(Problem(interval(), None, {"U": 1}, {"U": 1}, bcs=Flux("U", flux, on=1), time=time))


def stated(flux):
    t = fd.Constant(0.0)
    return switches_of(flux(t, fd.SpatialCoordinate(interval())[0]), t)


def landings(switches, end, t=0.0):
    times = []
    while (t := switches.next(t, end)) is not None and len(times) < 500:
        times.append(t)
    return times


def on(condition):
    return conditional(condition, 1.0, 0.0)


CREST = math.acos(0.99) / math.tau


@pytest.mark.parametrize(
    ("flux", "end", "expected"),
    [
        (lambda t, x: on(t < 20), 1e6, [20]),
        (lambda t, x: on(t > 20), 20, [20]),
        (lambda t, x: on(And(t > 100, t < 105)), 1e9, [100, 105]),
        (lambda t, x: on(abs(t - 102) < 1e-3), 1e4, [101.999, 102.001]),
        (lambda t, x: on((t - 3e-9) * (t - 4e-9) < 0), 1, [3e-9, 4e-9]),
        (lambda t, x: x * on(And(x < 0.5, Not(Or(t <= 0.1, t >= 0.3)))), 7, [0.1, 0.3]),
        (lambda t, x: on(x < conditional(t < 2, 0.2, 0.7)), 7, [2]),
        (lambda t, x: ufl.sign(t - 5), 7, [5]),
        (lambda t, x: ufl.atan2(3 - t, -1 + 0 * t), 4, [3]),
        (lambda t, x: on(t < 0.2) * on(sin(10 * t) > -0.5), 99, [0.2]),
        (lambda t, x: conditional(t < 1e-3, sin(100 * t), 0), 99, [1e-3]),
        (lambda t, x: on(t > 0) + on(x < t), 9, []),
        (lambda t, x: on(t * t - 2 * t + 1 < -1e-12) + on(t > 2), 9, [2]),
        (lambda t, x: 1 + t / (1 + t) + sin(t) * x + ufl.sqrt(t) + exp(-t), 2, []),
    ],
)
def test_stated_switches(flux, end, expected):
    assert landings(stated(flux), end) == expected


def test_each_crest_of_a_wave():
    expected = [k + 0.25 + side * CREST for k in range(20) for side in (-1, 1)]
    assert landings(stated(lambda t, x: on(sin(2 * pi * t) > 0.99)), 20) == pytest.approx(expected, rel=1e-14)


def test_a_switch_at_zero():
    assert landings(stated(lambda t, x: on(t > 0)), 2, t=-1.0) == [0]


@pytest.mark.parallel([1, 2])
def test_constants_are_read_again_and_time_is_left_alone():
    t, times = fd.Constant(1.0), fd.Constant([3.0, 4.0])
    switches = switches_of(on(t < times[1]) + on(ufl.bessel_J(0, t) > 0), t)
    assert switches.next(1, 9) == pytest.approx(2.404825557695773, rel=1e-14)  # no rule bounds that function
    assert switches.next(3, 9) == 4
    times.assign([3.0, 3.5])
    assert switches.next(3, 9) == 3.5
    assert float(t) == 1


@pytest.mark.parametrize(
    ("flux", "area"),
    [
        (lambda t, x: exp(-(((t - 100) / 0.1) ** 2)), 0.1 * math.sqrt(math.pi)),
        (lambda t, x: 1e-20 * exp(-(x**2 + (t - 100) ** 2) / 0.01), 1e-21 * math.sqrt(math.pi)),
        (lambda t, x: tanh((t - 100) / 0.01) - tanh((t - 101) / 0.01), 2),
        (lambda t, x: 1 / ufl.cosh(ufl.min_value(abs(t - 333) * 50, 300)) ** 2, 0.04),
        (lambda t, x: ufl.max_value(0, 1 - abs(t - 70) / 0.01), 0.01),
        (lambda t, x: exp(-1e3 * t), 1e-3),
    ],
)
def test_steps_between_landings_see_a_smooth_pulse(flux, area):
    times = [0, *landings(stated(flux), 1000), 1000]
    points, weights = np.polynomial.legendre.leggauss(8)
    seen = sum(
        (b - a) / 2 * weight * float(flux(ufl.as_ufl(float(a + (b - a) * (1 + point) / 2)), 0))
        for a, b in pairwise(times)
        for point, weight in zip(points, weights, strict=True)
    )
    assert seen == pytest.approx(area, rel=0.1, abs=0)
    assert len(times) < 40


def test_bounds_hold_the_values():
    rng, t = np.random.default_rng(0), fd.Constant(0.0)
    unary = [sin, cos, ufl.tan, tanh, exp, abs, ufl.atan, ufl.erf, ufl.cosh, ufl.sinh, ufl.sign]
    unary += [lambda u: u**2, lambda u: u**3, lambda u: u**-2, lambda u: abs(u) ** 0.3, lambda u: ufl.ln(1 + abs(u))]
    binary = [operator.add, operator.mul, operator.truediv, ufl.min_value, ufl.max_value, ufl.atan2]
    for _ in range(300):
        left, right = (rng.choice(unary)(rng.normal() * t + rng.normal()) for _ in range(2))
        expression, terms = rng.choice(binary)(left, right), {}
        term, span = parse(expression, t, terms), sorted(rng.normal(size=2).tolist())
        for part in terms.values():
            if part.fixed:
                part.read()
        low, high = term.bounds(span)
        for now in np.linspace(*span, 5):
            t.assign(now)
            value = float(expression)
            assert low - 1e-12 * abs(value) <= value <= high + 1e-12 * abs(value)


@pytest.mark.parametrize(
    ("function", "end", "expected"),
    [
        (lambda t: 4.0 if 100 < t < 105 else 0.0, 1e4, [100, 105]),
        (lambda t: 1e-20 * (t >= 1e-7), 1, [1e-7]),
        (lambda t: math.sin(t) + 1e-4 * (t > 2.5) - 1e-4 * (t > 9.9999), 10, [2.5, 9.9999]),
        (lambda t: t % 1, 4.5, [1, 2, 3, 4]),
        (lambda t: (t > 1) + 5 * (t > 1.001), 9, [1, 1.001]),
        (lambda t: int(t % 2 < 1), 100.5, list(range(1, 101))),
        (lambda t: math.sin(300 * t), 10, []),
        (lambda t: abs(t - 1) + math.sqrt(t), 3, []),
        (lambda t: math.tanh((t - 1) / 1e-6), 3, []),
        (lambda t: math.exp(-(((t - 100) / 0.1) ** 2)), 300, []),
        (lambda t: 1 + math.tanh(t - 20), 3, []),
        (lambda t: 0.3 * (1 - math.cos(t)), 1e-6, []),
    ],
)
def test_jumps_of_a_callable(function, end, expected):
    def guarded(t):
        assert 0 <= t <= end
        return function(t)

    assert landings(switches_of(guarded), end) == expected
