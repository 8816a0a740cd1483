"""Other values for a model file's parameters, and sensitivities in its output."""

import json
import math
import re

import numpy as np
import pytest
from pyop2 import compilation
from support import WORLD, finished, in_parallel

from fe_rdsplit import read_model
from fe_rdsplit.cli import main
from fe_rdsplit.io.output.folder import Folder
from fe_rdsplit.io.output.identity import Describer
from fe_rdsplit.simulation import simulate_model
from fe_rdsplit.support.parallel import on_root

DECAY = """
parameters = { k = 1, c0 = 2, half = "k / 2" }
mesh = { shape = "interval", cells = 6 }
species.A = { diffusivity = 1, initial = "c0" }
reactions = [{ equation = "A -> 0", kf = "2 * half", name = "decay" }]
time = { end = 1, tolerance = 1e-7 }
[output]
every = 0.25
probes = { middle = 0.5 }
derived = { square = "k * A^2" }
"""
EVERYWHERE = """
parameters = { a = 1, b = 1, n = 1 }
mesh = { shape = "rectangle", cells = 4, regions = { west = "x < 0.5", east = "x > 0.5" } }
reactions = [{ equation = "A -> B", rate = "a * A^n / (b + A)" }, { equation = "B -> 0", kf = "(x < a / 2) * b" }]
boundaries = [{ on = "left", species = "A", flux = "a * y + b * y^2" }]
time = { end = 0.01, tolerance = 1e-2 }
[species]
A = { diffusivity = { west = "a", east = "b" }, initial = "a * x^n + b * y", velocity = ["-a", 0] }
B = { diffusivity = [["a", 0], [0, "b * (1 + x)"]], initial = 0, potential = "x / b" }
"""


def write(folder, text):
    on_root(WORLD, lambda: (folder / "model.toml").write_text(text))
    return folder / "model.toml"


def test_set_is_recorded_and_kept_on_resuming(folder, capsys):
    command = ["run", str(write(folder, DECAY)), "--output", str(out := folder / "out"), "--quiet"]
    assert main([*command, "--set", "k=3", "--set", "c0=2 * k", "--end", "0.5"]) == 0
    assert main([*command, "--resume"]) == 0
    assert Folder(out).history()["total_A"][-1] == pytest.approx(6 * math.exp(-3), rel=1e-5)
    assert [run["values"] for run in json.loads((out / "run.json").read_text())["runs"]] == [
        {"k": 3, "c0": "2 * k"}
    ] * 2
    assert main([*command, "--overwrite", "--set", "K=3"]) == 1
    assert "no parameter 'K' to set. Did you mean 'k'?" in capsys.readouterr().err


@pytest.mark.parametrize("sensitivities", [[], ["a", "b"]])
def test_another_value_compiles_nothing(folder, monkeypatch, sensitivities):
    path = write(folder, EVERYWHERE.replace("(x < a / 2)", "x") if sensitivities else EVERYWHERE)
    sources, make = [], compilation.make_so

    def noting(compiler, code, *others, **options):
        sources.append(code)
        return make(compiler, code, *others, **options)

    monkeypatch.setattr(compilation, "make_so", noting)
    finished(read_model(path, sensitivities=sensitivities).stepper, 0.01)
    first = set(sources)
    for values in ({"a": 0.6, "b": 1.7, "n": 2}, {"a": 1.2, "b": 0.7, "n": 1.5}):
        finished(read_model(path, values=values, sensitivities=sensitivities).stepper, 0.01)
    assert set(sources) == first != set()


@pytest.mark.parametrize("values", [{"a": 1, "b": 1, "n": 1}, {"a": 0.3, "b": 2, "n": 2}])
def test_a_checkpoint_knows_a_parameter_as_its_number(folder, values):
    """Earlier checkpoints describe the expressions with the numbers written out."""
    descriptions, (head, body) = [], EVERYWHERE.split("\nmesh")
    for text in (body, re.sub(r"\b[abn]\b", lambda name: str(values[name[0]]), body)):
        path = write(folder, f"{head * (text is body)}\nmesh{text}")
        describer = Describer(read_model(path, values=values if text is body else None).stepper.problem)
        descriptions.append((describer.network(), describer.others()))
    assert descriptions[0] == descriptions[1]


@in_parallel
def test_sensitivities_in_the_output_and_across_a_resume(folder):
    path = write(folder, DECAY + 'sensitivities = ["k", "c0"]')
    for name, ends in {"whole": [1], "parts": [0.5, 1]}.items():
        for end in ends:
            simulate_model(read_model(path), folder / name, end, resume=end > ends[0])
    whole, parts = (Folder(folder / name).history() for name in ("whole", "parts"))
    t, A = whole["t"], 2 * np.exp(-whole["t"])
    exact = {"total_A": -t * A, "probe_A@middle": -t * A, "rate_decay": (1 - t) * A, "total_square": (1 - 2 * t) * A**2}
    for column, slope in exact.items():
        assert whole[f"d({column})/d(k)"] == pytest.approx(slope, abs=1e-5)
    assert whole["d(mean_A)/d(c0)"] == pytest.approx(A / 2, abs=1e-5)
    for column, values in whole.items():
        assert parts[column] == pytest.approx(values, rel=1e-11, abs=1e-13), column
    (last,) = Folder(folder / "parts").snapshots([4])
    assert last.fields["d(A)/d(k)"] == pytest.approx(-A[-1], rel=1e-5)
    with pytest.raises(ValueError, match=r"the sensitivities changed \(c0\)"):
        simulate_model(read_model(path, sensitivities=["k"]), folder / "parts", 2, resume=True)


def test_a_parameter_of_the_mesh_is_refused_by_name(folder):
    with pytest.raises(ValueError, match=r"no sensitivity to c0, as size in \[mesh\] needs it as a plain number"):
        read_model(write(folder, DECAY.replace("cells = 6", 'cells = 6, size = "c0"')), sensitivities=["k", "c0"])
