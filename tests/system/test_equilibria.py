"""Instant reactions."""

import math

import firedrake as fd
import numpy as np
import pytest
from support import finished, in_parallel, interval, mixed, whole

from fe_rdsplit import (
    Dirichlet,
    Problem,
    Reaction,
    Robin,
    StepError,
    StrangStepper,
    concentration,
    graded_mesh,
    name_tags,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
a, b = concentration("a"), concentration("b")


@in_parallel
def test_sorption_retards():
    mesh = fd.UnitSquareMesh(40, 15, quadrilateral=True)
    start = {"A": 4 + 4 * fd.cos(fd.pi * fd.SpatialCoordinate(mesh)[0]), "S": 0}
    stepper = StrangStepper(Problem(mesh, [Reaction("A <=> S", K=3)], {"A": 0.4, "S": 0}, start), tolerance=1e-4)
    assert stepper.totals() == pytest.approx({"A": 1, "S": 3}, rel=1e-13)
    A, S = whole(finished(stepper, 1))
    assert pytest.approx(3 * A, rel=1e-13) == S
    assert A.max() == pytest.approx(1 + math.exp(-0.1 * math.pi**2), rel=3e-4)


@in_parallel
@pytest.mark.parametrize(("unit", "rows"), [(1, 0), (1e22, 30)])
def test_sieverts_against_henry(unit, rows):
    """At rest a = 3 sqrt(b) on the wall, and the flux 4 - a = b has b = 1."""
    mesh = graded_mesh([[0, 1, 2], [0, 1]], [20, rows]) if rows else graded_mesh([0, 1, 2], 10)
    x = fd.SpatialCoordinate(mesh)[0]
    name_tags(mesh, regions={"metal": x < 1, "salt": x > 1}, boundaries={"wall": {"between": ["metal", "salt"]}})
    law = Reaction("a -> b", rate=a - 3 * fd.sqrt(unit * b), instant=True, on="wall", name="wall")
    bcs = [Dirichlet("a", 4 * unit, on="left"), Dirichlet("b", 0, on="right")]
    problem = Problem(mesh, [law], {"a": 1, "b": 1}, {"a": 0, "b": 0}, inside={"a": "metal", "b": "salt"}, bcs=bcs)
    stepper = finished(StrangStepper(problem, tolerance=1e-3), 0.3)
    metal, salt = stepper.state.values[:, problem.space.points[:, 0] == 1]
    assert metal == pytest.approx(3 * np.sqrt(unit * salt), rel=1e-5)
    assert sum(stepper.totals().values()) == pytest.approx(sum(stepper.crossed().values()), rel=1e-13)
    stepper.solve_steady()
    assert [*stepper.fluxes().values(), stepper.rates()["wall"]] == pytest.approx([unit, -unit, unit], rel=1e-7)


@pytest.mark.parametrize("law", [False, True])
def test_a_gas_passes_an_empty_wall_into_an_empty_chamber(law):
    """Sieverts' law has no slope at zero, or an infinite one. At rest H = sqrt(gas) / 2, and 4 gas + H = 4.5."""

    def face(gas, on):
        rest = {"rate": fd.sqrt(concentration(gas)) / 2 - concentration("H"), "instant": True} if law else {"K": 0.25}
        return Reaction(f"{gas} <=> 2 H", on=on, **rest)

    start, volumes = {"G": 2.25, "F": 0, "H": 0}, {"G": 1, "F": 1}
    stepper = StrangStepper(Problem(interval(), [face("G", 1), face("F", 2)], {"H": 1}, start, well_mixed=volumes))
    stepper.solve_steady()
    assert stepper.means() == pytest.approx({"G": 1, "F": 1, "H": 0.5}, rel=1e-8)


@pytest.mark.parametrize("order", [0.3, 0.7])
def test_a_front_with_freundlichs_isotherm_starts_and_restarts(order):
    isotherm = Reaction("a -> b", rate=2 * a**order - b, instant=True)
    problem = Problem(interval(20), [isotherm], {"a": 0.1, "b": 0}, {"a": 0, "b": 0}, bcs=Robin("a", 1, 1, on=1))
    stepper = finished(StrangStepper(problem, tolerance=1e-2), 0.3)
    stepper.solve_steady()
    assert stepper.means() == pytest.approx({"a": 1, "b": 2}, rel=1e-8)


def test_two_equilibria_share_a_species_on_an_empty_wall():
    reactions = [Reaction("B + S <=> T", K=2), Reaction("G <=> 2 B", K=0.25, on="left")]
    initial, D = {"G": 1.5, "B": 0, "S": 1, "T": 0}, {"B": 1, "S": 0, "T": 0}
    (
        stepper := StrangStepper(Problem(graded_mesh([0, 1], 10), reactions, D, initial, well_mixed={"G": 1}))
    ).solve_steady()
    assert stepper.means() == pytest.approx({"G": 1, "B": 0.5, "S": 0.5, "T": 0.5})


def test_water_makes_its_ions_from_nothing():
    problem = Problem(interval(), [Reaction("0 <=> H + OH", K=1e-14)], {"H": 1, "OH": 1}, {"H": 0, "OH": 0})
    assert finished(StrangStepper(problem, tolerance=1e-4), 1).means() == pytest.approx(
        {"H": 1e-7, "OH": 1e-7}, abs=0, rel=1e-6
    )


def test_an_acid_is_titrated():
    """A base is fed into a weak acid. Half way pH = pKa, and at the equivalence point hydrolysis sets it."""
    reactions = [Reaction("0 <=> H + OH", K=1e-14), Reaction("HA <=> H + A", K=1e-5), Reaction("0 -> OH", 0.1)]
    stepper = mixed(reactions, {"H": 1, "OH": 1, "HA": 0.1, "A": 0}, tolerance=1e-5)
    assert stepper.means()["H"] == pytest.approx((math.sqrt(1e-10 + 4e-6) - 1e-5) / 2, rel=1e-6)
    assert finished(stepper, 0.5).means()["H"] == pytest.approx(1e-5, rel=1e-3)
    assert finished(stepper, 1).means()["OH"] == pytest.approx(1e-5, rel=1e-3)
    end = finished(stepper, 2).means()
    assert (end["OH"], 1e14 * end["H"] * end["OH"]) == pytest.approx((0.1, 1), rel=1e-5)


def test_equilibrium_follows_its_constant_and_an_event():
    t = fd.Constant(0.0)
    problem = Problem(interval(), [Reaction("A <=> B", K=1 + t)], {"A": 0, "B": 0}, {"A": 2, "B": 0}, time=t)
    stepper = StrangStepper(problem, tolerance=1e-5, events=[(2, lambda s: s.concentrations["B"].assign(0))])
    assert stepper.rates()["A <=> B"] == pytest.approx(2 / 2**2, rel=1e-4)
    assert finished(stepper, 1).rates()["A <=> B"] == pytest.approx(2 / 3**2, rel=1e-3)
    assert finished(stepper, 2).means() == pytest.approx({"A": 1 / 8, "B": 3 / 8}, rel=1e-9)


def test_an_irreversible_reaction_leaves_a_sharp_front():
    """A - B diffuses as if nothing reacted, and only one of the two is left at each point."""
    mesh = interval(50)
    wave = fd.cos(fd.pi * fd.SpatialCoordinate(mesh)[0])
    reactions, start = [Reaction("A + B -> 0", 1, instant=True)], {"A": 1.2 + wave, "B": 1}
    stepper = finished(StrangStepper(Problem(mesh, reactions, {"A": 0.1, "B": 0.1}, start), tolerance=1e-4), 1)
    excess = 0.2 + math.exp(-0.1 * math.pi**2) * np.cos(np.pi * stepper.problem.space.points[:, 0])
    assert stepper.state.values == pytest.approx(np.maximum([excess, -excess], 0), abs=5e-4)


def test_dependent_equilibria():
    def cycle(K, start=7):
        return mixed(
            [Reaction("A <=> B", K=2), Reaction("B <=> C", K=2), Reaction("A <=> C", K=K)],
            {"A": start, "B": 0, "C": 0},
            1,
        )

    assert finished(cycle(4), 1).means() == pytest.approx({"A": 1, "B": 2, "C": 4}, rel=1e-13)
    names = "equilibria 'A <=> B', 'B <=> C', 'A <=> C' disagree"
    with pytest.raises(ValueError, match=names):
        cycle(5, start=0)
    stepper = cycle(K := fd.Constant(4))
    K.assign(5)
    with pytest.raises(StepError, match=names):
        stepper.advance()


def test_what_is_refused():
    for message, arguments in {
        "needs the arrow '<=>'": {"equation": "a -> b", "K": 1},
        "takes no kf, kr or rate": {"K": 1, "kf": 1},
        "K of 'a <=> b' must be a finite, non-negative": {"K": -1},
        "must depend on one of its own species": {"rate": 1, "instant": True},
        "True or False": {"rate": a - b, "instant": "yes"},
        "at most 100 characters": {"K": 1, "name": "x" * 101},
    }.items():
        with pytest.raises(ValueError, match=message):
            Reaction(**{"equation": "a <=> b"} | arguments)
    with pytest.raises(ValueError, match="split step cannot take an instant reaction"):
        mixed([Reaction("a <=> b", K=1)], {"a": 1, "b": 0}, 1, coupling="split")
    with pytest.raises(ValueError, match="no species but well-mixed ones"):
        Problem(interval(), [Reaction("a <=> b", K=1)], {}, {"a": 1, "b": 0}, well_mixed={"a": 1, "b": 1})


@in_parallel
def test_an_equilibrium_that_would_be_dropped_is_refused():
    start, volumes = {"a": 1, "F": 0, "G": 1}, {"F": 1, "G": 1}
    first, second = (Reaction(f"{bath} <=> a", K=2, on=1) for bath in "GF")
    for reactions, bcs in ([first, second], ()), ([second], Dirichlet("a", 1, on=1)):
        with pytest.raises(ValueError, match="'F <=> a' cannot be instant, as Dirichlet values or other equilibria"):
            StrangStepper(Problem(interval(), reactions, {"a": 1}, start, well_mixed=volumes, bcs=bcs))
