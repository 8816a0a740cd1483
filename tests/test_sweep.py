"""Sweeps of a decay, whose results have a closed form."""

import csv
import json
import math
import signal
import subprocess
import sys
import time

import pytest
from support import WORLD, in_parallel, outside_mpi

from fe_rdsplit import sweep_model
from fe_rdsplit.cli import main
from fe_rdsplit.io.output.folder import Folder
from fe_rdsplit.support.parallel import on_root

MODEL = """
parameters = { k = 1, c0 = 1 }
mesh = { shape = "interval", cells = 4 }
species.A = { diffusivity = 1, initial = "c0" }
reactions = [{ equation = "A -> 0", kf = "k" }]
time = { end = 1, tolerance = 1e-6 }
"""


@pytest.fixture
def model(folder):
    on_root(WORLD, lambda: (folder / "model.toml").write_text(MODEL))
    return folder / "model.toml"


def table(folder):
    return list(csv.DictReader((folder / "sweep.csv").read_text().splitlines()))


@in_parallel
def test_a_grid_with_a_run_that_fails(model, folder):
    options = {"results": ["mean_A", "[total_A] / c0"], "jobs": 1 if WORLD.size == 1 else None}
    rows = sweep_model(model, {"k": [0.5, -1, 2], "c0": [1, 1e20]}, folder / "out", **options)
    assert [(row["k"], row["c0"]) for row in rows] == [(k, c0) for k in (0.5, -1, 2) for c0 in (1, 1e20)]
    for row, line in zip(rows, table(folder / "out"), strict=True):
        if row["k"] < 0:
            assert (line["status"], line["mean_A"], "non-negative" in line["message"]) == ("failed", "", True)
        else:
            assert float(line["mean_A"]) == pytest.approx(row["c0"] * math.exp(-row["k"]), rel=1e-5)
            assert row["[total_A] / c0"] == pytest.approx(math.exp(-row["k"]), rel=1e-5)
    assert (folder / "out" / "sweep.png").exists()
    with pytest.raises(ValueError, match="its values changed"):
        sweep_model(model, {"k": [1]}, folder / "out", resume=True)


def test_processes_stop_and_go_on(model, folder):
    out = folder / "out"
    command = ["sweep", str(model), "--output", str(out), "--list", "--set", "k=0.1:10:21:log", "--set", "c0=2"]
    process = subprocess.Popen([sys.executable, "-m", "fe_rdsplit", *command, "--jobs", "2"], env=outside_mpi())
    while not (out / "run-02" / "result.json").exists() and process.poll() is None:
        time.sleep(0.005)
    process.send_signal(signal.SIGINT)
    assert process.wait(60) in (0, 128 + signal.SIGINT)
    assert main([*command, "--resume", "--jobs", "1"]) == 0
    totals = [float(row["total_A"]) for row in table(out)]
    assert totals == pytest.approx([2 * math.exp(-(10 ** (n / 10 - 1))) for n in range(21)], rel=1e-4)
    assert len(json.loads((out / "run-02" / "run.json").read_text())["runs"]) == 1


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ({"K": [1]}, {}, "no parameter 'K' to set. Did you mean 'k'"),
        ({"k": [1]}, {"results": "total_B"}, "'total_B' is unknown"),
        ({"k": range(10**9)}, {}, "over 10,000 runs"),
        ([{"k": 1}, {"c0": 1}], {}, "the same parameters in each run"),
    ],
)
def test_faults(model, folder, values, options, message):
    with pytest.raises(ValueError, match=message):
        sweep_model(model, values, folder / "out", **options)
    assert not (folder / "out").exists()


def test_a_signal_in_a_last_step_stops_and_a_failed_run_is_tried_again(model, folder, monkeypatch):
    model.write_text(MODEL.replace("tolerance = 1e-6", "step = 1"))
    write, faults = Folder.add, iter([lambda: 1 / 0, lambda: signal.raise_signal(signal.SIGTERM)])
    with monkeypatch.context() as patch:
        patch.setattr(Folder, "add", lambda own, row, t, files: (t and next(faults)(), write(own, row, t, files)))
        with pytest.raises(KeyboardInterrupt, match="after 2 of 3 runs"):
            sweep_model(model, {"k": [1, 2, 3]}, folder / "out", jobs=1)
    assert [row["status"] for row in table(folder / "out")] == ["failed", "done", "waiting"]
    rows = sweep_model(model, {"k": [1, 2, 3]}, folder / "out", jobs=1, resume=True)
    assert [row["total_A"] for row in rows] == pytest.approx([math.exp(-k) for k in (1, 2, 3)], rel=0.01)
