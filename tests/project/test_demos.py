"""Each demo at a small size. The tests of the methods run the paper's tables and Barenblatt's solution."""

import calcium_buffer
import calcium_store
import channel
import chemotaxis
import desorption_spectrum
import double_layer
import firedrake as fd
import gray_scott
import numpy as np
import oxygen
import paper_figures
import plate_with_holes
import plume
import pytest
import spiral_wave
import stirred_bath
from pages import run_python
from scipy.optimize import brentq
from support import ROOT, finished, in_parallel, project_mesh, whole

from fe_rdsplit import read_model
from fe_rdsplit.discrete.diagnostics import totals

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@in_parallel
def test_plate_with_holes(folder):
    stepper, energies = plate_with_holes.main(folder, dt=0.01, end=0.1)
    assert stepper.invariants()["U + V"] == pytest.approx(3 * stepper.problem.space.volume, rel=1e-13)
    assert (np.diff(list(energies.values())) < 0).all()
    assert (folder / "plate.png").exists()
    assert (folder / "fields.pvd").exists()


def test_paper_figures(folder):
    """Both end just above the equilibrium, V = 10 U with U + V = 3, whose energy is known."""
    internal = np.log(10) / 2
    lowest = 4 * (3 / 11 * (np.log(3 / 11) - 1 + internal) + 30 / 11 * (np.log(30 / 11) - 1 - internal))
    for energies in paper_figures.main(folder, resolution=10).values():
        assert (np.diff(list(energies.values())) < 0).all()
        assert lowest < energies[0.7] < lowest + 0.01


def test_gray_scott(folder):
    stepper, fall = gray_scott.main(folder, refinements=4, end=400)
    low, high = stepper.extremes()["V"]
    assert 0 <= low < 0.05 < 0.3 < high < 0.5
    assert fall > 0


def test_calcium_buffer(folder):
    inflow, pumped, gained = calcium_buffer.main(folder, end=0.5)
    area = fd.assemble(1 * fd.ds(2, domain=project_mesh("cell")))
    assert area == pytest.approx(2 * np.pi * 5 * 0.4, rel=0.03)
    assert inflow == pytest.approx(10 * 0.5 * area, rel=1e-12)
    assert inflow + pumped == pytest.approx(gained, rel=1e-10)


def test_calcium_store_and_its_tutorial(folder, monkeypatch):
    """The wave reaches all channels, and each then releases for 1 / 50 s on average.

    If store and cytosol were well mixed, and the pumps off, the store would keep the share ``kept``.
    """
    stepper, stored = calcium_store.main(folder, end=0.1)
    problem = stepper.problem
    area, volume = problem.place("Open").size, problem.place("Stored").size
    assert (area, volume) == pytest.approx((4 * np.pi * 1.5**2, 4 / 3 * np.pi * 1.5**3), rel=0.02)
    assert stepper.totals()["Spent"] == pytest.approx(10 * area, rel=0.04)
    kept = np.exp(-1000 * 10 / 50 * area / volume / calcium_store.MOLECULES)
    assert kept < stored[0.1] / 400 < kept + 0.15
    start = dict(zip(problem.species, totals(problem.places, problem.initial), strict=True))
    assert stepper.invariants()["Ca + CaB + Stored"] == pytest.approx(
        start["Ca"] + start["CaB"] + start["Stored"], rel=1e-12
    )

    page = "docs/tutorial-membranes.md"
    assert (ROOT / "meshes" / "store.geo").read_text() in (ROOT / page).read_text("utf-8")
    (folder / "meshes").symlink_to(ROOT / "meshes")
    monkeypatch.chdir(folder)
    assert run_python(page)["stepper"].totals()["Stored"] / volume == pytest.approx(stored[0.01], rel=1e-9)


def test_plume(folder):
    """At rest, all that leaks must leave. The flow brings enough base to neutralise it."""
    stepper, acid, salt = plume.main(folder, refinements=0, diffusivity=0.075)
    assert acid + salt == pytest.approx(plume.LEAK, rel=2e-3)
    assert 0 <= acid < 1e-3 * salt
    assert stepper.extremes()["base"][0] < 0.1


def test_chemotaxis_gathers_the_cells(folder):
    """At rest, the cells have Boltzmann's distribution in the signal, however coarse the mesh is."""
    stepper = chemotaxis.main(folder, cells=12, size=3, end=20)
    assert stepper.extremes()["cells"][1] > 1.1
    stepper.solve_steady()
    cells, signal = whole(stepper)
    assert cells.max() > 100 * cells.min() > 0
    assert np.ptp(np.log(cells) - chemotaxis.ATTRACTION * signal) < 1e-6
    assert stepper.totals()["cells"] == pytest.approx(
        stepper.problem.space.mass @ stepper.problem.initial[0], rel=1e-13
    )


def test_oxygen_leaves_a_starved_core(folder):
    """For a constant uptake in a disk, the share s of the area that starves has 1 - s + s ln s = 4 D c / (V R^2)."""
    supply = 4 * oxygen.DIFFUSIVITY * oxygen.OUTSIDE / (oxygen.UPTAKE * oxygen.RADIUS**2)
    exact = oxygen.RADIUS * brentq(lambda s: 1 - s + s * np.log(s) - supply, 1e-9, 1) ** 0.5
    stepper, core = oxygen.main(folder, refinements=4)
    assert core == pytest.approx(exact, rel=0.1)
    assert 0 <= stepper.extremes()["O2"][0] < 1e-3


@pytest.mark.parametrize("demo", [desorption_spectrum, double_layer, stirred_bath])
def test_a_demo_meets_its_known_answer(demo, folder):
    assert demo.main(folder)[1] < 2e-3
    assert (folder / f"{demo.__name__}.png").exists()


def test_spiral_wave_turns_by_itself(folder):
    stepper, period = spiral_wave.main(folder, cells=48, size=16, end=11)
    assert 3 < period < 4.5
    assert stepper.extremes()["U"] == pytest.approx((0, 1), abs=0.02)


def test_channel_as_a_script_and_as_a_file(folder):
    stepper = channel.main(folder, end=0.5)
    inlet, outlet = stepper.crossed().values()
    assert stepper.invariants()["fuel + 2 product"] == pytest.approx(inlet + 2 * outlet, rel=1e-12)
    from_file = finished(read_model(ROOT / "demos" / "channel.toml").stepper, 0.5)
    assert whole(from_file) == pytest.approx(whole(stepper), abs=1e-12)
