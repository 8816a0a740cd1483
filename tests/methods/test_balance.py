"""Fluxes and rates."""

import math

import firedrake as fd
import numpy as np
import pytest
from scipy.integrate import simpson
from support import finished, in_parallel, interval, whole

from fe_rdsplit import Dirichlet, Flux, Problem, Reaction, Robin, StrangStepper, graded_mesh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("options", [{"tolerance": 1e-4}, {"dt": 0.01}, {"dt": 0.01, "coupling": "coupled"}])
@pytest.mark.parametrize("sink", [Dirichlet("A", 0, on=2), Robin("A", 1e14, on=2)])
def test_permeation(sink, options):
    problem = Problem(interval(100), None, {"A": 1}, {"A": 0}, bcs=[Dirichlet("A", 1, on=1), sink])
    stepper = finished(StrangStepper(problem, **options), 0.1)
    modes = np.arange(1, 20)
    decays = np.exp(-0.1 * (math.pi * modes) ** 2)
    assert list(stepper.fluxes().values()) == pytest.approx(
        [1 + 2 * decays.sum(), -1 - 2 * (-1) ** modes @ decays], rel=3e-3
    )
    stepper.solve_steady()
    assert list(stepper.fluxes().values()) == pytest.approx([1, -1], rel=1e-9)


@pytest.mark.parametrize("coupling", ["split", "coupled"])
def test_a_flux_counts_what_the_held_nodes_store(coupling):
    """c = t + x^2 / 2 is exact on any mesh."""
    t, (x,) = fd.Constant(0.0), fd.SpatialCoordinate(interval())
    problem = Problem(interval(), None, {"A": 1}, {"A": x**2 / 2}, bcs=Dirichlet("A", t + 0.5, on=2), time=t)
    stepper = StrangStepper(problem, 0.1, coupling=coupling)
    assert list(stepper.fluxes().values()) == pytest.approx([1], rel=1e-6)
    assert list(finished(stepper, 1).fluxes().values()) == pytest.approx([1], rel=1e-4)


@in_parallel
@pytest.mark.parametrize("speed", [3, 1e9, 1e20, None])
def test_fluxes_and_rates_add_up_to_the_change_of_the_totals(speed):
    t, mesh = fd.Constant(0.0), fd.UnitSquareMesh(20, 20)
    constants = {"kf": 2 * speed, "kr": speed} if speed else {"K": 2}
    reactions = [
        Reaction("A <=> B", name="binding", **constants),
        Reaction("B -> R", 0.7, name="uptake"),
        Reaction("R -> B", 0.2, name="release"),
    ]
    bcs = [Dirichlet("A", 1 + fd.sin(2 * t), on=1), Robin("A", 3, 0.5, on=2), Flux("B", t, on=4)]
    more = {"on": {"R": 3}, "surface_factor": 10, "capacity": {"A": 0.5}, "bcs": bcs, "time": t}
    problem = Problem(mesh, reactions, {"A": 1, "B": 0.3, "R": 0.1}, {"A": 1, "B": 2, "R": 0}, **more)
    stepper, slopes = finished(StrangStepper(problem, tolerance=1e-4), 0.5), []
    before = stepper.totals()

    def measure(stepper):
        (held, leak, fed), (binding, uptake, release) = stepper.fluxes().values(), stepper.rates().values()
        slopes.append([held + leak - binding, fed + binding - (uptake - release) / 10, uptake - release])

    stepper.run(1, every=0.125, observers=measure)
    gains = [total - before[name] for name, total in stepper.totals().items()]
    assert simpson(slopes, dx=0.125, axis=0) == pytest.approx(gains, abs=1e-3)


def test_a_flux_through_a_tiny_cell_after_a_split_step():
    mesh = graded_mesh([0, *np.geomspace(1e-10, 1, 60)])
    stepper = StrangStepper(Problem(mesh, None, {"A": 1}, {"A": 0}, bcs=Dirichlet("A", 1, on=1)), 0.02)
    assert list(finished(stepper, 0.02).fluxes().values()) == pytest.approx([(0.02 * math.pi) ** -0.5], rel=0.012)
    assert not stepper.statistics.coupled_steps


def test_measuring_leaves_a_run_as_it_is():
    problem = Problem(
        interval(20), [Reaction("A <=> B", 5, 1)], {"A": 1, "B": 0}, {"A": 0, "B": 0}, bcs=Dirichlet("A", 1, on=1)
    )
    plain, watched = (StrangStepper(problem, 0.02, t=0) for _ in range(2))
    plain.run(1)
    watched.run(1, observers=lambda s: (s.fluxes(), s.rates()))
    assert (whole(watched) == whole(plain)).all()
    assert watched.statistics == plain.statistics


@in_parallel
@pytest.mark.parametrize("coupling", ["auto", "split"])
def test_a_fast_reaction_has_its_rate_after_a_split_step(coupling):
    """Nine tenths of what leaks out were sorbed."""
    leak = Robin("A", 0.01, on=1)
    problem = Problem(interval(), [Reaction("A <=> B", 9e6, 1e6)], {"A": 10, "B": 0}, {"A": 1, "B": 9}, bcs=[leak])
    stepper, untouched = (finished(StrangStepper(problem, 0.01, coupling=coupling), 0.5) for _ in range(2))
    assert stepper.statistics.coupled_steps == 0
    assert stepper.rates()["A <=> B"] == pytest.approx(-0.009, rel=0.01)
    assert (finished(stepper, 1).state.values == finished(untouched, 1).state.values).all()
