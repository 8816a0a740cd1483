"""The manual builds without a warning, and its examples and those of the README run as they are written."""

import json
import math
import os
import re
import shlex
import shutil
import subprocess
import sys

import firedrake as fd
import pytest
from pages import blocks, run_python
from support import ROOT, finished, load, outside_mpi

import fe_rdsplit
from fe_rdsplit.cli import main
from fe_rdsplit.io.output.folder import Folder


@pytest.fixture
def here(folder, monkeypatch):
    monkeypatch.chdir(folder)
    return folder


def test_readme(here):
    stepper = run_python("README.md")["stepper"]
    assert stepper.t == 0.7
    assert stepper.invariants()["U + V"] == pytest.approx(
        stepper.problem.space.mass @ stepper.problem.initial.sum(axis=0)
    )
    assert (here / "fields.png").exists()


def test_stating_a_model(here):
    names = run_python("docs/python.md")
    assert names["stepper"].crossed()[names["pulse"]] == pytest.approx(0.6, rel=1e-12)
    assert sorted(map(sorted, names["enzyme"].conservation_laws)) == [["E", "ES"], ["ES", "P", "S"]]


def test_running_a_model(here):
    names = run_python("docs/running.md")
    assert names["totals"]["A"] + names["totals"]["C"] == pytest.approx(sum(names["crossed"].values()), rel=1e-12)
    assert list(names["bound"]) == pytest.approx([0.5, 0.6, 0.7, 0.8, 0.9, 1])
    assert names["paper"].totals()["A"] == pytest.approx(0.5 + 0.5 * math.exp(-3), rel=1e-3)
    assert names["washed"].totals()["A"] == 0
    assert names["steady"].extremes()["A"] == pytest.approx((0.5, 1))
    assert (here / "binding.png").exists()
    assert (here / "output" / "binding" / "history.png").exists()


def test_rate_laws(here):
    names = run_python("docs/rate-laws.md")
    assert names["stepper"].invariants() == pytest.approx({"S + 2 P": 1}, rel=1e-12)
    assert names["phases"].extremes()["V"] == pytest.approx((-1, 1), abs=1e-3)
    assert names["pumped"].extremes()["S"] == pytest.approx((0.5, 0.5), abs=1e-3)


def test_model_file(here):
    model = load(here, blocks("docs/model-file.md", "toml")[0])
    highest = math.exp(-1) * (1 + math.exp(-0.2 * math.pi**2))
    assert finished(model.stepper, model.end).extremes()["A"][1] == pytest.approx(highest, rel=3e-4)


def test_the_larger_model_file(here):
    """At rest, what is injected decays in the tissue or leaves with the blood."""
    stepper = load(here, blocks("docs/model-file.md", "toml")[1]).stepper
    stepper.solve_steady()
    x, _ = fd.SpatialCoordinate(stepper.problem.mesh)
    leaving = fd.assemble(2 * fd.pi * x * fd.max_value(1 - x**2, 0) * stepper.concentrations["carried"] * fd.ds(4))
    assert leaving + 0.5 * stepper.totals()["absorbed"] == pytest.approx(1, rel=0.01)


def test_sbml(here):
    """The enzyme is saturated, so it makes kcat of its product in unit time."""
    shutil.copy(ROOT / "demos" / "kinase.xml", here)
    assert run_python("docs/sbml.md")["stepper"].totals()["MAPKp"] == pytest.approx(50, rel=0.005)
    model = load(here, blocks("docs/sbml.md", "toml")[0])
    assert finished(model.stepper, model.end).totals()["MAPKp"] == pytest.approx(50, rel=0.005)


def test_measured_data(here):
    total = 2 * 5 * 99.5 / 255 + 2
    assert run_python("docs/data.md")["stepper"].totals()["U"] == pytest.approx(total, rel=1e-9)
    stepper = load(here, *blocks("docs/data.md", "toml")).stepper
    assert finished(stepper, 5).totals()["U"] == pytest.approx(total, rel=1e-9)


def test_compartments(here):
    stepper = run_python("docs/compartments.md")["stepper"]
    totals = stepper.totals()
    assert totals["Ca"] + totals["Stored"] + totals["Open"] / 602.214076 == pytest.approx(10.1, rel=1e-12)
    assert totals["Shut"] + totals["Open"] == pytest.approx(50, rel=1e-12)
    assert totals["Ca"] > 1


def test_transport(here):
    names = run_python("docs/transport.md")
    crossed, (source, outlet) = names["stepper"].crossed(), names["bcs"]
    assert crossed[source] == pytest.approx(1, rel=1e-12)
    assert names["stepper"].totals()["dye"] == pytest.approx(1 + crossed[outlet], rel=1e-12)
    assert crossed[outlet] < -0.1
    assert names["layer"].fluxes()[names["wall"]] == pytest.approx(4e-4 * math.sinh(2), rel=0.01)


def test_storage(here):
    assert run_python("docs/storage.md")["stepper"].means()["Bath"] == pytest.approx(0.375, rel=1e-8)


def test_sensitivities(here):
    """The steady flux is sqrt(k) tanh(sqrt(k))."""
    names = run_python("docs/sensitivities.md")
    slope = (math.tanh(2) / 2 + 1 / math.cosh(2) ** 2) / 2
    assert names["stepper"].fluxes(by=names["k"])[names["inlet"]] == pytest.approx(slope, rel=1e-4)


def test_fitting_tutorial(here):
    page = "docs/tutorial-fitting.md"
    (here / "frap.toml").write_text(*blocks(page, "toml"))
    truth, fit, sweep = (shlex.split(command)[2:] for command in blocks(page, "sh"))
    assert main(truth) == 0
    run_python(page)
    assert (main(fit), main([*sweep, "--jobs", "1"])) == (0, 0)
    found = json.loads((here / "output" / "frap" / "fit.json").read_text())
    for name, value in {"D": 4, "kon": 0.3}.items():
        assert abs(found["parameters"][name] - value) < 2 * found["errors"][name] < 0.2 * value
        assert f"{found['parameters'][name]:.6g}"[:4] in blocks(page, "text")[0]


def test_converting_a_mesh(here):
    shutil.copy(ROOT / "meshes" / "plate.msh", "organ.msh")
    run_python("docs/cluster.md")
    areas = [fd.assemble(1 * fd.dx(fe_rdsplit.read_mesh(name))) for name in ("organ.msh", "organ.h5")]
    assert areas[1] == pytest.approx(areas[0], rel=1e-12)


def test_tutorial(here):
    page = "docs/tutorial.md"
    (here / "dish.geo").write_text(*blocks(page, "c"))
    (here / "dish.toml").write_text(*blocks(page, "toml"))
    environment = outside_mpi() | {"PATH": os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])}
    script = "".join(blocks(page, "sh")).replace("./run", f'"{ROOT / "run"}"')
    subprocess.run(["bash", "-ec", script], env=environment, stdin=subprocess.DEVNULL, check=True, timeout=600)
    run_python(page)

    history, from_script = (Folder(here / "output" / name).history() for name in ("dish", "dish-script"))
    kept = history["total_drug"] + history["total_bound"] - history["crossed_drug@rim"]
    assert kept == pytest.approx(kept[0], rel=1e-12)
    assert kept[0] == pytest.approx(20 * 3.1416, rel=0.02)
    assert history["total_bound"] == pytest.approx(from_script["total_bound"], rel=2e-3)
    assert (here / "output" / "dish" / "fields.gif").exists()


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))], ids=lambda page: page.name
)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_manual_builds_and_needs_no_network(folder):
    subprocess.run([ROOT / "run", "docs", folder], env=outside_mpi(), stdin=subprocess.DEVNULL, check=True, timeout=600)
    pages = {path.stem: path.read_text("utf-8") for path in folder.rglob("*.html")}
    assert "<mfrac>" in pages["method"]
    assert all(f'id="fe_rdsplit.{name}"' in pages["api"] for name in fe_rdsplit.__all__)
    assert not re.findall(r'<(?:script|link|img)[^>]*(?:src|href)="(?:https?:)?//[^>]*', "".join(pages.values()))
