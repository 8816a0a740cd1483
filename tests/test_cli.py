"""The command line, in processes of its own."""

import os
import pty
import signal
import time

import numpy as np
import pytest
from support import ROOT, command, launch

from fe_rdsplit import cli
from fe_rdsplit.io.output.folder import Folder

MODEL = """
mesh = { shape = "rectangle", cells = 8 }
species.U = { diffusivity = "0.01 * U", initial = "1 + x" }
species.V = { diffusivity = 0.01, initial = "y" }
reactions = [{ equation = "U + 2 V <=> 3 V", kf = 1, kr = 0.1 }]
time = { step = 0.01, end = 3 }
output = { every = 0.25 }
"""

# Runs the command line, and dies of SIGKILL just before the given rename of the given file.
SABOTEUR = """
import os, signal, sys
from fe_rdsplit.cli import main

name, count, replace = sys.argv[1], int(sys.argv[2]), os.replace

def replace_or_die(partial, path):
    global count
    count -= name in path.name
    if not count:
        os.truncate(partial, os.path.getsize(partial) // 2)
        os.kill(os.getpid(), signal.SIGKILL)
    replace(partial, path)

os.replace = replace_or_die
main(sys.argv[3:])
"""


@pytest.fixture
def model(folder):
    (folder / "model.toml").write_text(MODEL)
    return folder / "model.toml"


def results(folder):
    output = Folder(folder)
    rows = len(output.history()["t"])
    assert len(list((folder / "fields").iterdir())) == rows
    fields = [values for snapshot in output.snapshots(range(rows)) for values in snapshot.fields.values()]
    return np.concatenate([*output.history().values(), *fields])


def wait_for(path, process):
    while not path.exists():
        assert process.poll() is None
        time.sleep(0.005)


def test_a_killed_run_ends_as_an_unbroken_one(model, folder):
    assert cli.main(["run", str(model), "--output", str(folder / "unbroken"), "--quiet"]) == 0
    run = ("run", model, "--output", folder / "killed", "--resume")
    for name, count in (("checkpoint", 1), ("checkpoint", 3), ("fields_", 2)):
        assert launch("-c", SABOTEUR, name, count, *run).wait() == -signal.SIGKILL
    for number, row in ((signal.SIGKILL, 4), (signal.SIGTERM, 6), (signal.SIGINT, 8)):
        process = launch("-m", "fe_rdsplit", *run)
        wait_for(folder / "killed" / "fields" / f"fields_{row:05d}.vtu", process)
        time.sleep(0.02)
        process.send_signal(number)
        errors = process.communicate()[1]
        if number != signal.SIGKILL:
            assert process.returncode == 128 + number
            assert "after writing a checkpoint. Continue with --resume." in errors
    assert command(*run, "--end", 2.5)[0] == 0
    assert results(folder / "killed")[:11] == pytest.approx(np.arange(11) / 4, abs=0)

    status, output, errors = command(*run, ranks=3)
    assert (status, output.count("Reached t = 3 in 300 steps"), errors.count("100%")) == (0, 1, 1)
    assert results(folder / "killed") == pytest.approx(results(folder / "unbroken"), abs=1e-10)


@pytest.mark.parametrize("ranks", [1, 2])
def test_an_error_is_one_line_from_one_rank(model, folder, ranks):
    model.write_text(MODEL.replace('shape = "rectangle", cells = 8', 'file = "missing.msh"'))
    status, output, errors = command("run", model, "--output", folder / "out", ranks=ranks)
    assert (status, output, errors.count("fe-rdsplit: error:"), "Traceback" in errors) == (1, "", 1, False)
    assert "missing.msh" in errors.splitlines()[0]
    assert not (folder / "out").exists()


def test_help_does_not_load_firedrake():
    process = launch("-X", "importtime", "-m", "fe_rdsplit", "--help")
    output, imports = process.communicate()
    assert all(word in output for word in ("run", "check", "plot"))
    assert "firedrake" not in imports
    assert "numpy" not in imports


def test_a_terminal_gets_a_bar_and_petsc_its_options(model, folder):
    reader, terminal = pty.openpty()
    process = launch("-m", "fe_rdsplit", "run", model, "--output", folder, "--end", 0.02, "-log_view", stderr=terminal)
    output = process.communicate()[0]
    assert all(event in output for event in ("RDSplitReaction", "RDSplitDiffusion", "RDSplitSNES"))
    assert "100%|" in os.read(reader, 100_000).decode()
    os.close(reader)
    os.close(terminal)


def test_check(capsys):
    assert cli.main(["check", str(ROOT / "demos" / "channel.toml")]) == 0
    output = capsys.readouterr().out
    for text in ("fuel + 2 product", "is irreversible", "'inlet' (1)", "area 2.9", "falling energy: no", "quality"):
        assert text in output


def test_usage_errors(capsys):
    assert cli.main(["run", "a.toml", "--output", "b", "--resmue"]) == 2
    assert cli.main(["plot", "a", "--slice", "w=1"]) == 2
    assert cli.main(["plot", "no such folder"]) == 1
    assert capsys.readouterr().err.count("error:") == 3
