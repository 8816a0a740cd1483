"""Resuming after the mesh, the boundary conditions, the ranks or the folder have changed."""

import errno
import os
import shutil

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from support import ROOT, WORLD, diffusing, everywhere
from test_output import make, table

from fe_rdsplit import Flux, plot, simulate
from fe_rdsplit.io.output.folder import Folder
from fe_rdsplit.support.parallel import on_root
from fe_rdsplit.tags import name_tags


def fed(inlet=1, split=0.5, wall=0.5, sides=(1, 2)):
    mesh = fd.UnitIntervalMesh(4)
    (x,) = fd.SpatialCoordinate(mesh)
    region = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(x < split, 1, 0))
    facet = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(fd.conditional(abs(x - wall) < 0.1, 1, 0))
    mesh = fd.RelabeledMesh(mesh, [region, facet], [7, 8])
    name_tags(mesh, boundaries={"inlet": inlet})
    return diffusing(mesh, 1, 0, 0.5, [Flux("c", side, on=side) for side in sides])


@everywhere
def test_tags_and_accounts_stay_in_place(folder):
    simulate(fed(), 1, folder)
    for cause, change in {
        "tags changed .boundary 'inlet' has moved": {"inlet": 2},
        "tags changed .region 7 has moved": {"split": 0.75},
        "tags changed .boundary 8 has moved": {"wall": 0.25},
        "removed or moved .c on 2": {"sides": (1, 1)},
    }.items():
        with pytest.raises(ValueError, match=cause):
            simulate(fed(**change), 2, folder, resume=True)
    simulate(fed(sides=(2, 1)), 2, folder, resume=True)
    history = Folder(folder).history()
    assert [*history["crossed_c@1"], *history["crossed_c@2"]] == pytest.approx([0, 1, 2, 0, 2, 4])


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("kind", ["triangles", "quadrilaterals", "loaded"])
def test_meshes_made_in_pieces_resume_on_other_ranks(folder, kind):
    def start(comm):
        mesh = fd.RectangleMesh(3, 3, 0.7, 1.1, quadrilateral=kind == "quadrilaterals", comm=comm, name="m")
        if kind == "loaded":
            with fd.CheckpointFile(str(folder / "m.h5"), "w" if comm.size == 1 else "r", comm=comm) as file:
                file.save_mesh(mesh) if comm.size == 1 else (mesh := file.load_mesh("m"))
        else:
            mesh = fd.MeshHierarchy(mesh, 1)[-1]
        x, y = fd.SpatialCoordinate(mesh)
        return diffusing(mesh, 0, 1 + x + 9 * y, 1)

    on_root(WORLD, lambda: simulate(start(MPI.COMM_SELF), 1, folder / "run"))
    stepper = start(WORLD)
    simulate(stepper, 2, folder / "run", resume=True)
    assert stepper.state.values == pytest.approx(stepper.problem.initial)


def spreadsheet(text):
    header, *rows = (line.split(",") for line in text.splitlines())
    rows = [[f"{float(cell):.4G}".replace(".", ",") for cell in row] for row in rows]
    return "\r\n".join(";".join([*row, "note"]) for row in [header, *rows]).encode("utf-16")


@pytest.mark.filterwarnings("ignore:history.csv is not")
@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("edit", [None, spreadsheet, lambda s: s[:-1].encode("utf-8-sig"), lambda s: s[:-60].encode()])
def test_a_changed_history_is_kept_and_restored(folder, edit, stored):
    run, file = folder / "run", folder / "run" / "history.csv"
    shutil.copytree(ROOT / "tests" / "stored" / "format-1", run) if stored else simulate(make(), 0.1, run)
    before, text = table(run), file.read_text("utf-8")
    file.write_bytes(edit(text)) if edit else file.unlink()
    if edit is spreadsheet:
        assert table(run)[:-1] == pytest.approx(before, rel=1e-3)
    simulate(make(), 0.2, run, resume=True)
    assert [kept.read_bytes() for kept in run.glob("history.kept*")] == ([edit(text)] if edit else [])
    after = table(run)
    assert after[0].tolist() == [0, 0.1, 0.2]
    if stored:
        known = ~np.isnan(after[:, :2])
        assert after[:, :2][known] == pytest.approx(before[known], rel=1e-3)
        assert known[:, 0].all() or not edit
    else:
        assert file.read_text("utf-8").startswith(text)
    if stored and not edit:
        assert all(path.exists() for path in plot.plot_results(run))


@pytest.mark.filterwarnings("ignore:.*no checkpoint yet")
@pytest.mark.parametrize("writes", range(0, 18, 2))
def test_a_full_disk_loses_nothing(folder, monkeypatch, writes):
    room = iter(range(writes))

    def sync(descriptor):
        if next(room, None) is None:
            raise OSError(errno.EDQUOT, "full")

    def run():
        simulate(diffusing(fd.UnitIntervalMesh(2), 1, 0, 1, [Flux("c", 1, on=1)]), 2, folder, every=1, resume=True)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync)
        with pytest.raises(OSError, match=f"{folder}.*quota.*--resume"):
            run()
    run()
    assert Folder(folder).history()["total_c"] == pytest.approx([0, 1, 2])
    assert not list(folder.glob("history.kept*"))
