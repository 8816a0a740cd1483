"""Resuming after the mesh, the boundary conditions, the ranks or the folder have changed."""

import errno
import os
import shutil

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from output_folders import make, table
from support import ROOT, WORLD, diffusing, everywhere, in_parallel

from fe_rdsplit import Flux, Problem, Reaction, StrangStepper, concentration, plot, read_model, simulate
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
        known = ~np.isnan(kept := after[: len(before), :2])
        assert kept[known] == pytest.approx(before[known], rel=1e-3)
        assert known[:, 0].all() or not edit
    else:
        assert file.read_text("utf-8").startswith(text)
    if stored and not edit:
        assert all(path.exists() for path in plot.plot_results(run))


def test_a_history_with_row_names_is_not_shifted(folder):
    simulate(make(), 0.1, folder / "run")
    header, *body = (file := folder / "run" / "history.csv").read_text().splitlines()
    file.write_text("\n".join([header, *(f"{i},{row}" for i, row in enumerate(body)), ""]))
    with pytest.raises(ValueError, match="more numbers in a row than headings"):
        table(folder / "run")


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


MEASURED = """
mesh = { shape = "interval", cells = 8 }
time = { end = 2, tolerance = 1e-3 }
species.A = { diffusivity = { file = "D.npy", extent = [0, 1] }, initial = { file = "A.npy", extent = [0, 1] } }
reactions = [
    { equation = "A -> 0", kf = { file = "k.csv" } },
    { equation = "0 -> A", kf = { file = "s.npy", extent = [0, 1] } },
]
boundaries = [{ species = "A", on = 1, flux = { file = "f.csv" } }]
"""


@in_parallel
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("name", "kind", "message"),
    [
        ("k.csv", ValueError, "network changed .A -> 0, k = "),
        ("s.npy", ValueError, "network changed .the values of a field in 0 -> A"),
        ("f.csv", UserWarning, "The flux of A on 1 changed since the checkpoint"),
        ("D.npy", UserWarning, "The diffusivity of A changed"),
        ("A.npy", UserWarning, "The initial value of A changed"),
    ],
)
def test_an_edited_data_file_is_noticed(folder, name, kind, message):
    """The edits keep a table's first value, and a field's sum."""

    def write(names, edited):
        for file in map(folder.joinpath, names):
            ramp = np.linspace(1, 2, 50)[:: -1 if edited else 1]
            file.write_text(f"0,1\n2,{1 + edited}\n") if file.suffix == ".csv" else np.save(file, ramp)
        (folder / "model.toml").write_text(MEASURED)

    def run(end):
        model = read_model(folder / "model.toml")
        simulate(model.stepper, end, folder / "out", resume=end > 0.5, model=model.text)

    on_root(WORLD, lambda: write(["k.csv", "s.npy", "f.csv", "D.npy", "A.npy"], False))
    run(0.5)
    run(1)
    on_root(WORLD, lambda: write([name], True))
    with pytest.raises(kind, match=message):
        run(2)


SPECIES = '<species id="{}" compartment="{}" initialConcentration="1"/>'
PUMP = f"""<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
<listOfCompartments><compartment id="v" size="1"/>
<compartment id="m" spatialDimensions="2" size="1"/></listOfCompartments>
<listOfSpecies>{SPECIES.format("S", "m")}{SPECIES.format("B", "v")}</listOfSpecies>
<listOfReactions><reaction id="r" reversible="false">
<listOfReactants><speciesReference species="S"/></listOfReactants>
<listOfProducts><speciesReference species="B"/></listOfProducts>
<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML"><apply><tanh/><ci>S</ci></apply></math></kineticLaw>
</reaction></listOfReactions></model></sbml>"""
PLACED = """
sbml = { file = "pump.xml", diffusivity = 1, places = { v = { inside = "right" }, m = { on = "wall" } } }
time = { end = 1, tolerance = 1e-3 }
[mesh]
shape = "rectangle"
size = [2, 1]
cells = [14, 7]
regions = { left = "x < 1", right = "x > 1" }
boundaries.wall = { between = ["left", "right"] }
"""


@pytest.mark.parallel([2, 3])
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("kind", ["placed SBML", "a field whose sum is zero"])
def test_other_ranks_are_no_change(folder, kind):
    def start(comm):
        if kind == "placed SBML":
            return read_model(folder / "model.toml", comm=comm).stepper
        x, _ = fd.SpatialCoordinate(mesh := fd.UnitSquareMesh(7, 7, comm=comm))
        wave = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(fd.cos(fd.pi * x))
        law = Reaction("0 -> c", rate=wave / (1 + concentration("c")))
        return StrangStepper(Problem(mesh, [law], {"c": 1}, {"c": 1}), tolerance=1e-3)

    on_root(
        WORLD, lambda: [(folder / name).write_text(text) for name, text in (("pump.xml", PUMP), ("model.toml", PLACED))]
    )
    on_root(WORLD, lambda: simulate(start(MPI.COMM_SELF), 0.5, folder / "run"))
    simulate(stepper := start(WORLD), 0.5, folder / "run", resume=True)
    assert stepper.has_past()
