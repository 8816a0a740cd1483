"""Compartments, membranes and flow in the history, the ParaView files, the plots, checkpoints and ``check``."""

import json
import shutil
import xml.etree.ElementTree as ET

import firedrake as fd
import meshio
import numpy as np
import pytest
from membranes import SIDES, disk, slabs
from output_folders import assert_goes_on_alike, table
from PIL import Image
from support import ROOT, WORLD, everywhere

from fe_rdsplit import Dirichlet, Outflow, PointSource, Problem, Reaction, StrangStepper, concentration, plot, simulate
from fe_rdsplit.io.output.folder import Folder
from fe_rdsplit.io.output.history import History
from fe_rdsplit.io.output.report import report
from fe_rdsplit.support.parallel import on_root

A, B, R = map(concentration, "ABR")


def make(dimension=2, alone=False, shape=None, site="membrane", **changes):
    """A on the left binds to the membrane as R, and leaves it as B on the right. W is everywhere."""
    mesh = slabs(3, dimension, alone=alone, **shape or {})
    x = fd.SpatialCoordinate(mesh)
    reactions = [Reaction("A <=> R", 2, 1, on="membrane"), Reaction("R <=> B", 1, 1), Reaction("W -> 0", 0, on=site)]
    initial = {"A": 1 + x[0], "B": 5 - x[0], "R": 3 + x[dimension - 1], "W": x[0]}
    options = {"inside": SIDES, "on": {"R": "membrane"}, "surface_factor": 4} | changes
    return StrangStepper(Problem(mesh, reactions, dict.fromkeys(initial, 1), initial, **options), 0.05)


@everywhere
@pytest.mark.filterwarnings("ignore:The derived value gap is not written")
@pytest.mark.parametrize(("dimension", "shape"), [(1, {}), (2, {}), (2, {"quadrilateral": True}), (3, {})])
def test_each_species_is_written_on_its_own_place(folder, dimension, shape):
    probes = {name: [x, 0.3, 0.3][:dimension] for name, x in {"near": 0.99, "on": 1, "past": 1.01}.items()}
    derived = {"inverse": 1 / A, "bound": R / A, "gap": A - B}
    simulate(make(dimension, shape=shape), 0, folder, probes=probes, derived=derived)
    row, on = {name: column[0] for name, column in Folder(folder).history().items()}, 4 if dimension == 1 else 3.3
    expected = {"A": [1.99, 2, np.nan], "B": [np.nan, 4, 3.99], "R": [np.nan, on, np.nan], "W": [0.99, 1, 1.01]}
    for name, values in (expected | {"bound": [np.nan, on / 2, np.nan]}).items():
        assert [row[f"probe_{name}@{probe}"] for probe in probes] == pytest.approx(values, nan_ok=True)
    shares = {name: value for name, value in row.items() if name.startswith("total_") and "@" in name}
    assert shares == pytest.approx({"total_W@left": 0.5, "total_W@right": 1.5})
    assert [row["total_bound"], row["max_inverse"]] == pytest.approx([row["total_R"] / 2, 1])
    assert "total_gap" not in row

    (fields,) = Folder(folder).snapshots([0])
    for name, (low, high) in {"A": (0, 1), "inverse": (0, 1), "B": (1, 2), "R": (1, 1), "W": (0, 2)}.items():
        assert [fields.of(name).points[:, 0].min(), fields.of(name).points[:, 0].max()] == pytest.approx([low, high])
    membrane = fields.of("R")
    assert membrane.cells.shape == [(1, 1), (2, 2), (8, 3)][dimension - 1]
    assert membrane.fields["R"] == pytest.approx(3 + membrane.points[:, -1])
    series = {e.get("name"): e.get("file") for e in ET.parse(folder / "fields.pvd").findall(".//DataSet")}
    assert list(meshio.read(folder / series["inside-right"]).point_data) == ["B"]
    assert json.loads((folder / "run.json").read_text("utf-8"))["format"] == 2


def test_a_probe_finds_a_curved_membrane():
    problem = Problem(disk(2), None, {"X": 0}, {"X": 2 + fd.SpatialCoordinate(disk(2))[0]}, on={"X": "on_boundary"})
    history = History(StrangStepper(problem, 1), {"rim": [np.cos(0.1), np.sin(0.1)], "within": [0.9, 0]})
    row = dict(zip(history.columns, history.row(), strict=True))
    assert (row["probe_X@rim"], row["probe_X@within"]) == (pytest.approx(2 + np.cos(0.1), abs=0.01), "")


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_plots_keep_to_the_places(folder, dimension):
    stepper = make(dimension)
    panels = {axes.get_title(): axes for axes in plot.plot_fields(plot.snapshot(stepper)).axes}
    assert ("R, whole surface" in panels) == (dimension == 3)
    if dimension == 1:
        assert [np.nanmin(panels[name].lines[0].get_xdata()) for name in "ABR"] == pytest.approx([0, 1, 1])
    else:
        assert panels["B"].collections[-1].get_array().min() == pytest.approx(3)
        assert np.array(panels["R"].collections[-1].get_segments())[..., 0] == pytest.approx(1)
    if dimension == 2:
        simulate(stepper, 0.05, folder)
        assert Image.open(plot.plot_results(folder, gif=True, species=["R"])[2]).n_frames == 2


def test_a_steady_state_gets_bars_and_a_signed_field_is_white_at_zero(folder):
    mesh, bcs = slabs(3, 2), [Dirichlet("V", -1, on=1), Dirichlet("V", 3, on=2)]
    simulate(stepper := StrangStepper(Problem(mesh, None, {"V": 1}, {"V": 0}, bcs=bcs, signed="V")), None, folder)
    totals, ranges, fluxes = plot.plot_history(Folder(folder).history()).axes
    assert [bar.get_width() for bar in fluxes.patches] == pytest.approx([-2, 2])
    assert [totals.patches[0].get_width(), ranges.patches[0].get_x()] == pytest.approx([2, -1])
    assert plot.plot_fields(plot.snapshot(stepper)).axes[0].collections[0].norm(0) == 0.5
    assert json.loads((folder / "run.json").read_text("utf-8"))["format"] == 1


@everywhere
def test_places_resume_on_other_ranks_and_must_not_change(folder):
    options = {"every": 0.1, "probes": {"p": [1, 0.3]}}
    simulate(make(), 0.2, folder / "unbroken", **options)
    on_root(WORLD, lambda: simulate(make(alone=True), 0.1, folder / "run", **options))
    for cause, change in {
        "place of A changed": {"inside": {"B": "right"}},
        "surface_factor changed from 4.0 to 5.0": {"surface_factor": 5},
        "network changed .*on 1": {"site": 1},
    }.items():
        with pytest.raises(ValueError, match=cause):
            simulate(make(**change), 0.2, folder / "run", resume=True, **options)
    simulate(make(inside={"A": 11, "B": 12}), 0.2, folder / "run", resume=True, **options)
    assert table(folder / "run") == pytest.approx(table(folder / "unbroken"), abs=1e-8, nan_ok=True)
    assert [len(fields.parts) for fields in Folder(folder / "run").snapshots([0, 1, 2])] == [3, 3, 3]


@everywhere
def test_format_2_still_opens(folder):
    """tests/stored/format-2 is what ``simulate(make(), 0.1, ...)`` wrote in that format. Never rewrite it."""
    on_root(WORLD, lambda: shutil.copytree(ROOT / "tests" / "stored" / "format-2", folder / "old"))
    simulate(make(), 0.2, folder / "old", every=0.1, resume=True)
    simulate(make(), 0.2, folder / "new", every=0.1)
    assert_goes_on_alike(folder / "old", folder / "new", 1e-3)
    old, new = (next(Folder(folder / name).snapshots([1])).of("R").fields["R"] for name in ("old", "new"))
    assert np.sort(old) == pytest.approx(np.sort(new), abs=1e-3)  # the order of the points follows the ranks


@everywhere
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ["format-3", "format-4"])
def test_later_formats_go_on_from_their_past_states(folder, name):
    """These are what ``simulate(make(), 0.1, ...)`` wrote in those formats. Never rewrite them."""
    on_root(WORLD, lambda: shutil.copytree(ROOT / "tests" / "stored" / name, folder / "old"))
    simulate(stepper := make(), 0.1, folder / "old", resume=True)
    assert stepper.has_past()
    simulate(stepper, 0.2, folder / "old", every=0.1, resume=True)
    simulate(make(), 0.2, folder / "new", every=0.1)
    assert_goes_on_alike(folder / "old", folder / "new", 1e-3)


def test_step_control_may_lack_entries_but_none_is_dropped(folder):
    def resume(control):
        shutil.copytree(ROOT / "tests" / "stored" / "format-2", folder, dirs_exist_ok=True)
        with np.load(folder / "checkpoint.npz") as archive:
            arrays = dict(archive)
        arrays["header"] = json.dumps(json.loads(arrays["header"].item()) | {"control": control})
        np.savez(folder / "checkpoint.npz", **arrays)
        simulate(stepper := make(), 0.1, folder, resume=True)
        return stepper.memory

    assert resume({"patience": 7}).last_wait == 7
    with pytest.raises(ValueError, match="step control does not know mood"):
        resume({"mood": 1})


def test_flow_and_sources_in_the_history_and_the_report(folder):
    def start(**more):
        bcs = [PointSource("c", 2, at=0.5), Outflow("c", on=2)]
        return StrangStepper(Problem(slabs(3), None, {"c": 1}, {"c": 1}, bcs=bcs, velocity={"c": 3}, **more), 0.1)

    simulate(start(), 0.5, folder)
    last = {name: column[-1] for name, column in Folder(folder).history().items()}
    assert [last["crossed_c@(0.5)"], last["total_c"] - last["crossed_c@2"]] == pytest.approx([1, 3])
    with pytest.raises(ValueError, match="symmetry changed from None to 'spherical'"):
        simulate(round_one := start(symmetry="spherical"), 1, folder, resume=True)
    text = report(round_one)
    for part in ("Péclet number 1\n", "PointSource at (0.5) with the rate 2", f"volume {32 * np.pi / 3:.6g}"):
        assert part in text


def test_the_report_lists_places_and_true_guarantees():
    text = report(make())
    for part in ("inside 'left': area 1, with A", "on 'membrane': length 1, with R", "R <=> B, on 'membrane'"):
        assert part in text
    stirred = Problem(slabs(3), None, {"c": 1}, {"c": 1}, velocity={"c": 3})
    assert "falling energy: no, as the flow" in report(StrangStepper(stirred, 1))
    held = Problem(slabs(3), [Reaction("0 -> c", 1)], {"c": 1}, {"c": 1}, bcs=Dirichlet("c", 0, on=1))
    assert ["held at zero" in report(StrangStepper(held, 1, coupling=c)) for c in ("auto", "split")] == [False, True]
