"""The examples in the README and the docs run as they are written."""

import os
import re
import subprocess
import sys

import pytest
from support import ROOT, outside_mpi

from fe_rdsplit.io.output.folder import Folder


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def run_python(page):
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    return names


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


def test_python_reference(here):
    assert run_python("docs/python.md")["stepper"].t == 1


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
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda page: page.name
)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
