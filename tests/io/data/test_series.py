"""A value in time from a CSV file is read as it was meant, and steps miss none of it."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from support import WORLD, diffusing, finished, in_parallel, interval, mixed, network

from fe_rdsplit import (
    Dirichlet,
    Flux,
    Problem,
    Reaction,
    ReactionNetwork,
    StrangStepper,
    concentration,
    read_series,
    simulate,
)
from fe_rdsplit.support.parallel import on_root

PULSES = "0,0\n3,0\n3.001,500\n3.002,0\n7,0\n7,2\n7.25,2\n7.25,0\n10,0\n"  # a spike and a step, each of area 0.5


@pytest.fixture
def read(folder):
    def read(content, **options):
        data = content if isinstance(content, bytes) else content.encode()
        on_root(WORLD, lambda: (folder / "s.csv").write_bytes(data))
        return read_series(folder / "s.csv", **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        "0,0.5\n1.5,-2\n3,1250",
        "time (s),inflow [µmol/s]\r\n0,0.5\r\n\r\n1.5,-2\r\n,\r\n3,1.25E+03\r\n".encode("cp1252"),
        "\ufeffZeit;Fluss, gemessen\n0;0,5\n1,5;\N{MINUS SIGN}2\n3;1.250\n",
        "t\tq\ns\tmol/s\n0\t0,5\n1,5\t-2\n3\t1\xa0250\n".encode("utf-16"),
        'sep=,\nRun,12\n\n,t,q,\n,0,"0,5",\n,"1,5",-2,\n,3,1250,\n',
        '"t", "q"\n0, 0.5\n1.5, -2\n3, "1,250.00"\n',
        "# t q\n  0   0.5\n1.5  -2 \n3 1250\n",
        "t,q,note\n0,0.5,checked\n1.5,-2\n3,1250,end\n",
        "3,1250\n1.5,-2\n1.5,-2\n0,.5\n",
    ],
)
def test_spellings(read, content):
    series = read(content)
    assert (series.times.tolist(), series.values.tolist()) == ([0, 1.5, 3], [0.5, -2, 1250])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0;1,500\n1;2,250\n", r"line 1 has '1,500', which may be 1500 or 1.5"),
        ("0;1.500\n1;2\n", "decimal="),
        ("0;0.5\n1;0,5\n", "line 2 has '0,5'"),
        ("t,q\n0,1\n1,\n2,3\n", "line 3 has no value"),
        ("t,q\n0,n/a\n1,2\n2,3\n", "line 2 has 'n/a'"),
        ("t,q\n0,1\n#N/A,2\n2,3\n", "line 3 has '#N/A'"),
        ("t,q\n0,1\n1,2\nTotal,3\n", "line 4 has 'Total'"),
        ("t,q\n0:00,1\n0:30,2\n", "line 2 has '0:00'.*such as seconds"),
        ("0,1\n1,1e999\n", "line 2"),
        ("0,1\n2,2\n1,3\n", "goes back from 2 to 1 in line 3"),
        ("0,1\n1,2\n1,3\n1,4\n", "third value"),
        ("0,0,5\n1,1,5\n", "3 columns"),
        ("1\n2\n3\n", "a column of times and a column of values"),
        ("t,q\n", "two rows"),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    "content",
    [
        "t (s)  a (mM)  b (mM)\n0 1 2\n2 3 6\n",
        "% t a b\n0 1 2\n2 3 6\n",
        "t,a,b\n0,1,2,checked\n2,3,6\n",
        "t,a,b,note\n0,1,2,\n2,3,6,end\n",
    ],
)
def test_headings_find_their_columns(read, content):
    assert read(content, columns=["t", "b"]).values.tolist() == [2, 6]


@pytest.mark.parametrize(
    "content",
    [
        '"t","a","b"\n"1",0,1,2\n"2",2,3,6\n',  # R's row names have no heading
        "t,a,b\n0,1,5,2\n2,3,5,6\n",  # decimal commas
        "t wall flux b\n0 1 2\n2 3 6\n",
        "t b a\n0 2 1\n2 3\n",
    ],
)
def test_a_header_that_does_not_fit_is_refused(read, content):
    with pytest.raises(ValueError, match="Give each column one heading"):
        read(content, columns=["t", "b"])


def test_options(read):
    assert read("0;1,500\n1;2\n", decimal=",")(0) == 1.5
    assert read("0;1,500\n1;2\n", decimal=".")(0) == 1500
    assert read(",t,a,b\n0,0,1,2\n1,2,3,6\n", columns=["t", "b"], time_scale=60)(30) == 3
    assert read("1,2\n2,4\n2,7\n3,8\n", outside=0)([0.9, 1, 1.5, 2, 3, 3.1]).tolist() == [0, 2, 3, 7, 8, 0]
    with warnings.catch_warnings(action="error"):
        assert read("1,2\n2,4\n", outside="hold")([0, 3]).tolist() == [2, 4]
    with pytest.warns(UserWarning, match="runs from 1 to 2"):
        assert read("1,2\n2,4\n")(3) == 4


FORMS = {
    "itself": lambda s, t: s,
    "wrapped": lambda s, t: lambda now: 2 * s(2 * now % 10) / 2,
    "expression": lambda s, t: s(t) * (1 + fd.SpatialCoordinate(interval())[0]),
}


@in_parallel
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("options", [{"dt": None, "tolerance": 1e-3}, {"dt": 5.0}], ids=["adaptive", "fixed"])
def test_steps_miss_no_peak_or_jump(read, form, options):
    t = fd.Constant(0.0)
    flux = Flux("c", FORMS[form](read(PULSES), t), on=1)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The series")
        stepper = finished(diffusing(interval(), 1, 1, bcs=[flux], time=t, **options), 10)
    assert stepper.totals()["c"] == pytest.approx(2, rel=1e-8)


def test_steps_pass_the_rows_of_smooth_data(read):
    t = np.linspace(0, 10, 20_001)
    q = 1 + np.sin(t) + 50 * (np.arange(len(t)) == 7000)
    series = read("".join(f"{a},{b}\n" for a, b in zip(t, q, strict=True)))
    stepper = finished(diffusing(interval(), 1, 1, None, [Flux("c", series, on=1)], tolerance=1e-4), 10)
    assert stepper.totals()["c"] == pytest.approx(1 + np.trapezoid(q, t), rel=1e-4)
    assert stepper.statistics.steps < 300


def test_as_rates_and_boundary_values(read):
    series, t = read(PULSES), fd.Constant(0.0)
    decay = mixed(network(("A -> B", series)), {"A": 1, "B": 0}, tolerance=1e-6)
    assert finished(decay, 10).totals()["A"] == pytest.approx(np.exp(-1), rel=1e-4)
    # The spike is above 250 for 0.001.
    law = ReactionNetwork([Reaction("A -> 0", rate=fd.conditional(series(t) > 250, 1000, 0) * concentration("A"))])
    gated = StrangStepper(Problem(interval(), law, {"A": 0}, {"A": 1}, time=t), tolerance=1e-6)
    assert finished(gated, 10).totals()["A"] == pytest.approx(np.exp(-1), rel=1e-4)
    held = finished(diffusing(interval(), 1, 0, 0.5, [Dirichlet("c", series, on=1)]), 7.2)
    assert held.extremes()["c"][1] == pytest.approx(2)


@pytest.mark.parametrize("form", ["itself", "expression"])
def test_a_run_resumes(read, folder, form):
    def run(end, **options):
        t = fd.Constant(0.0)
        net = network(("A -> B", FORMS[form](read("0,1\n2,0\n4,1\n"), t)))
        problem = Problem(interval(), net, {"A": 0, "B": 0}, {"A": 1, "B": 0}, time=t)
        simulate(stepper := StrangStepper(problem, tolerance=1e-6), end, folder / "out", **options)
        return stepper

    run(1)
    simulate(run(2, resume=True), 3, folder / "out", resume=True)  # with a stepper that has already moved
    assert run(4, resume=True).extremes()["A"][1] == pytest.approx(np.exp(-2), rel=1e-4)
