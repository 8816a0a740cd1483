"""Capacities, a potential, a bath and equilibria in one model file: checked, run, resumed and drawn."""

import numpy as np
import pytest
from output_folders import table
from support import in_parallel, load

from fe_rdsplit import plot, simulate
from fe_rdsplit.cli import main
from fe_rdsplit.io.output.folder import Folder
from fe_rdsplit.io.output.report import report

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MODEL = """
parameters = { porosity = 0.5, voltage = "min(t, 1)" }
mesh = { shape = "interval", points = [0, 0.2, 1], cells = [20, 10] }
reactions = [
    { equation = "0 -> phi", rate = "p + bound - n" },
    { equation = "bath <=> p", K = 1, on = "right", name = "release" },
    { equation = "p -> bound", rate = "p / (1 + p) - bound", instant = true },
]
boundaries = [{ species = "phi", on = "left", value = "voltage" }, { species = "phi", on = "right", value = 0 }]
time = { end = 2, tolerance = 1e-4 }

[species]
p = { initial = 1, diffusivity = 1, capacity = "porosity", potential = "phi" }
n = { initial = 1.5, diffusivity = 2, capacity = "porosity", potential = "-phi" }
phi = { initial = 0, diffusivity = 0.05, capacity = 0 }
bound = { initial = 0.5, diffusivity = 0 }
bath = { initial = 1, well_mixed = 3 }
"""


@in_parallel
def test_a_run_is_resumed(folder):
    def run(name, end, text=MODEL):
        simulate(load(folder, text).stepper, end, folder / name, every=0.25, resume=(folder / name).exists())

    run("whole", 2)
    run("halves", 0.5)
    for old, new in {"porosity = 0.5": "porosity = 0.4", "mixed = 3": "mixed = 2", "= true": "= false"}.items():
        with pytest.raises(ValueError, match="the network changed"):
            run("halves", 2, MODEL.replace(old, new))
    run("halves", 2)
    assert table(folder / "halves") == pytest.approx(table(folder / "whole"), abs=1e-9)
    history = Folder(folder / "whole").history()
    assert history["total_p"] + history["total_bound"] + 3 * history["mean_bath"] == pytest.approx(4, rel=1e-13)
    assert history["total_n"] == pytest.approx(0.75, rel=1e-13)
    charge = history["mean_p"] + history["mean_bound"] - history["mean_n"]
    assert history["flux_phi@left"] + history["flux_phi@right"] == pytest.approx(-charge, abs=1e-6)  # Gauss's law
    slope = (history["total_bath"][4] - history["total_bath"][2]) / 0.5
    assert history["rate_release"][3] == pytest.approx(-slope, rel=0.02)


def test_the_report(folder):
    text = report(load(folder, MODEL).stepper)
    for line in (
        "p: D = 1, capacity 0.5,",
        "phi: D = 0.05, capacity 0, so it is solved for at each time, signed",
        "bath: well mixed in a volume of 3,",
        "release: bath <=> p, on 'right', instant, so always at equilibrium",
    ):
        assert line in text


def test_columns_are_drawn_against_an_expression(folder, capsys):
    simulate(load(folder, MODEL).stepper, 2, folder / "run", every=0.5, model=MODEL)
    history = Folder(folder / "run").history()
    (line,) = plot.plot_columns(history, "-[flux_phi@right]", "2 * voltage", model=MODEL).axes[0].lines
    assert line.get_xydata() == pytest.approx(np.c_[[0, 1, 2, 2, 2], -history["flux_phi@right"]])
    assert main(["plot", str(folder / "run"), "--y", "-[flux_phi@right]", "--y", "mean_p", "--x", "voltage"]) == 0
    assert (folder / "run" / "columns.png").exists()
    assert main(["plot", str(folder / "run"), "--y", "mean_q"]) == 1
    assert "'mean_q' is unknown. Did you mean" in capsys.readouterr().err
    with pytest.raises(ValueError, match=r'derived = \["T"\] in \[output\], and use the column max_T'):
        plot.plot_columns(history, "mean_p", "1 / T", model='parameters.T = { file = "ramp.csv" }')
