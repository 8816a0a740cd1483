"""Tables of a concentration, or of any other quantity."""

import firedrake as fd
import numpy as np
import pytest
from scipy.integrate import quad
from support import finished, in_parallel, interval, load, mixed

from fe_rdsplit import Dirichlet, Problem, Reaction, StrangStepper, concentration, name_tags
from fe_rdsplit.discrete.series import Series

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
A = concentration("A")


def table(x, y, warning=None):
    return Series(np.array(x, float), np.array(y, float), warning)


def test_firedrake_sees_the_same_values():
    series, (x,) = table([0.1, 0.3, 0.52, 0.52, 0.8], [2, 0, 1e-9, 5, 4]), fd.SpatialCoordinate(interval(20))
    space = fd.FunctionSpace(interval(20), "CG", 1)
    values, points = (fd.Function(space).interpolate(e).dat.data_ro for e in (series(x), x))
    assert values == pytest.approx(series(points), rel=1e-12, abs=1e-14)


@in_parallel
@pytest.mark.parametrize("by_region", [False, True])
def test_a_measured_diffusivity(by_region):
    """The steady flux is the integral of D over the concentrations."""
    c = np.linspace(0, 2, 6 if by_region else 300)
    D, mesh = table(c, np.exp(c) * (2 + np.sin(5 * c))), fd.UnitIntervalMesh(200)
    name_tags(mesh, regions={"all": fd.SpatialCoordinate(mesh)[0] > 0})
    bcs = [Dirichlet("A", 2, on=1), Dirichlet("A", 0, on=2)]
    stepper = StrangStepper(Problem(mesh, None, {"A": {"all": D(A)} if by_region else D(A)}, {"A": 0}, bcs=bcs))
    stepper.solve_steady()
    assert stepper.fluxes()[bcs[0]] == pytest.approx(np.trapezoid(D.values, c), rel=5e-4)
    assert stepper.statistics.snes_iterations < 150


@pytest.mark.parametrize("options", [{"tolerance": 1e-5}, {"dt": 0.01}])
def test_a_measured_rate(options):
    rate = table([0, 0.2, 0.5, 1], [0, 1, 1.5, 4])
    end = quad(lambda c: 1 / rate(c), 0.1, 1, points=rate.times[1:3])[0]
    stepper = mixed([Reaction("A -> 0", rate=rate(A))], {"A": 1}, **options)
    assert finished(stepper, end).means()["A"] == pytest.approx(0.1, rel=1e-3)


def test_a_narrow_peak_is_found():
    reactions = [Reaction("0 -> A", 1), Reaction("0 -> B", rate=table([0, 0.6, 0.601, 0.602, 1], [0, 0, 1e3, 0, 0])(A))]
    assert finished(mixed(reactions, {"A": 0, "B": 1}, tolerance=1e-4), 1).means()["B"] == pytest.approx(2, rel=3e-3)


def test_a_table_of_a_temperature_that_follows_the_time(folder):
    (folder / "k.csv").write_text("T,k\n300,0\n400,1\n500,4\n")
    (folder / "D.csv").write_text("c,D\n0,1\n1,2\n")
    text = """
        parameters.T = "300 + 100 * t"
        mesh = { shape = "interval", cells = 4 }
        species.A = { initial = 0.5, diffusivity = { file = "D.csv", of = "c", outside = "hold" } }
        reactions = [{ equation = "0 -> A", kf = { file = "k.csv", of = "T" } }]
        time = { end = 2, tolerance = 1e-5 }
    """
    stepper = load(folder, text).stepper
    assert finished(stepper, 2).means()["A"] == pytest.approx(3.5, rel=1e-4)
    with pytest.warns(UserWarning, match="k.csv' runs from 300 to 500, and is needed beyond"):
        stepper.run(3)


def test_a_table_in_another_unit_gets_a_warning():
    rows = Series(np.array([1e18, 1e25]), np.array([1.0, 2.0]), "beyond")
    with pytest.warns(UserWarning, match="beyond"):
        rows.needed_from(1e10, 1e10)


def test_what_is_refused():
    with pytest.raises(ValueError, match="is a table, but of what"):
        Problem(interval(), None, {"A": table([0, 1], [1, 2])}, {"A": 0})
    with pytest.raises(ValueError, match="may have 5,000 rows"):
        table(range(5001), range(5001))(A)
