"""Coefficients are read rightly, however they are spelled or changed."""

import firedrake as fd
import numpy as np
import pytest
from support import diffusing, finished, in_parallel, interval, levels, network, whole
from ufl.domain import extract_unique_domain

from fe_rdsplit import Outflow, Problem, StrangStepper
from fe_rdsplit.discrete.series import Series


@in_parallel
@pytest.mark.parametrize("interpolated", [False, True])
def test_a_slope_that_jumps_keeps_its_integral(interpolated):
    kink = fd.max_value(fd.SpatialCoordinate(interval())[0] - 0.5, 0)
    kink = fd.Function(fd.FunctionSpace(interval(), "CG", 1)).interpolate(kink) if interpolated else kink
    problem = Problem(interval(), network(("0 -> A", kink.dx(0))), {"A": 0}, {"A": 0})
    assert levels(finished(StrangStepper(problem, 1), 1)) == pytest.approx(0.5)


@in_parallel
@pytest.mark.parametrize("options", [{"dt": 1}, {"tolerance": 1e-3}])
def test_a_write_into_a_kept_array_is_seen(options):
    k = fd.Function(fd.FunctionSpace(interval(), "CG", 1)).assign(1)
    values, stepper = (
        k.dat.data,
        StrangStepper(Problem(interval(), network(("0 -> A", k)), {"A": 0}, {"A": 0}), **options),
    )
    stepper.run(1)
    values[:] = 10
    assert levels(finished(stepper, 2)) == pytest.approx(11)


def test_a_caught_error_leaves_no_old_energy_behind():
    kf, kr = fd.Constant(1), fd.Constant(1)
    problem = Problem(interval(), network(("A <=> B", kf, kr)), {"A": 1, "B": 1}, {"A": 2, "B": 1})
    (stepper := StrangStepper(problem, 0.1, coupling="coupled")).free_energy()
    kf.assign(10), kr.assign(-1)
    with pytest.raises(ValueError, match="non-negative"):
        stepper.advance()
    kr.assign(1)
    assert stepper.free_energy() == pytest.approx(2 * (np.log(2) - 1) - 1 + np.log(10) / 2)


ZEROS = {
    "plain": lambda x: 0,
    "a Constant": lambda x: fd.Constant(0),
    "a product": lambda x: 0 * x[0],
    "a Function": lambda x: fd.Function(fd.FunctionSpace(extract_unique_domain(x), "CG", 1)),
}


@pytest.mark.parametrize("zero", ZEROS)
def test_a_velocity_of_zero(zero):
    x = fd.SpatialCoordinate(mesh := fd.UnitSquareMesh(4, 4))
    more = {"velocity": {"c": (ZEROS[zero](x), 0)}, "potential": {"c": ZEROS[zero](x)}, "bcs": [Outflow("c", on=2)]}
    stepper = StrangStepper(Problem(mesh, None, {"c": 1}, {"c": x[0]}, **more), tolerance=1e-5)
    assert whole(finished(stepper, 0.1)) == pytest.approx(whole(finished(diffusing(mesh, 1, x[0], 0.1), 0.1)), abs=1e-5)


@pytest.mark.filterwarnings("ignore:The mesh does not resolve the flow")
@pytest.mark.parametrize("zero", ZEROS)
@pytest.mark.parametrize("shape", ["scalar", "tensor", "callable"])
@pytest.mark.parametrize("more", [{}, {"velocity": {"c": (0, 0)}}], ids=["split", "coupled"])
def test_a_diffusivity_of_zero(zero, shape, more, monkeypatch):
    monkeypatch.setattr("fe_rdsplit.control.constants.LARGE", 0)  # as on a large mesh
    x = fd.SpatialCoordinate(mesh := fd.UnitSquareMesh(4, 4))
    D = ZEROS[zero](x)
    given = {"scalar": D, "tensor": [[D, 0], [0, D]], "callable": lambda c: D * c}[shape]
    problem = Problem(mesh, network(("c -> 0", 1)), {"c": given}, {"c": 1 + x[0]}, **more)
    result = finished(StrangStepper(problem, 0.01), 0.02).state.values
    assert result == pytest.approx(np.exp(-0.02) * problem.initial, rel=1e-5)


def test_a_step_does_no_symbolic_work(monkeypatch):
    (x,), t = fd.SpatialCoordinate(interval()), fd.Constant(0)
    table = Series(np.array([0.0, 2.0]), np.array([1.0, 3.0]))
    problem = Problem(interval(), network(("0 -> A", table(t))), {"A": 1 + x * t}, {"A": 1}, time=t)
    (stepper := StrangStepper(problem, tolerance=1e-6)).advance(1)
    monkeypatch.setattr("ufl.algorithms.expand_derivatives", None)  # which even float(t) would call
    assert levels(finished(stepper, 1)) == pytest.approx(2.5, rel=1e-5)
