"""Model files and their expressions."""

import math

import firedrake as fd
import libsbml
import pytest
from support import WORLD, everywhere, finished, levels, network, whole
from test_sbml import document

from fe_rdsplit import Dirichlet, Flux, Problem, Robin, StrangStepper, read_model
from fe_rdsplit.io.model.expression import Parsed, parse
from fe_rdsplit.support.parallel import on_root

MODEL = """
[parameters]
k = "2 * half"  # per µM
half = 1.5

[mesh]
shape = "rectangle"
size = [2, 1]
cells = [8, 4]
boundaries = { sides = ["top", "bottom"] }

[species."Ca2+"]
diffusivity = "0.1 + c"
initial = "if(0.4 < x < 1.1, 1, 0)"

[species.B]
diffusivity = [[1, "y / 2"], ["y / 2", 1]]
initial = 1

[[reactions]]
equation = "2Ca2+ ⇌ B"
kf = "k * exp(-t) * x^2"
kr = 0.5

[[boundaries]]
on = "left"
species = "Ca2+"
value = "min(t, 0.15)"

[[boundaries]]
on = "sides"
species = "B"
flux = "x * (t < 0.1)"

[[boundaries]]
on = 2
species = "B"
transfer = 2
ambient = "half"

[time]
step = 0.05
end = 0.2
"""


def load(folder, text, encoding="utf-8"):
    on_root(WORLD, lambda: (folder / "mon modèle.TOML").write_bytes(text.encode(encoding)))
    return read_model(folder / "mon modèle.TOML")


def solved(model):
    return whole(finished(model.stepper, model.end))


@everywhere
def test_a_file_and_a_script_give_the_same(folder):
    mesh, t = fd.RectangleMesh(8, 4, 2, 1), fd.Constant(0)
    x, y = fd.SpatialCoordinate(mesh)
    problem = Problem(
        mesh,
        network(("2 Ca2+ <=> B", 3 * fd.exp(-t) * x**2, 0.5)),
        {"Ca2+": lambda c: 0.1 + c, "B": fd.as_matrix([[1, y / 2], [y / 2, 1]])},
        {"Ca2+": fd.conditional(fd.And(x > 0.4, x < 1.1), 1, 0), "B": 1},
        bcs=[
            Dirichlet("Ca2+", lambda t: min(t, 0.15), on=1),
            Flux("B", fd.conditional(t < 0.1, x, 0), on=[3, 4]),
            Robin("B", 2, 1.5, on=2),
        ],
        time=t,
    )
    assert solved(load(folder, MODEL)) == pytest.approx(whole(finished(StrangStepper(problem, 0.05), 0.2)), abs=1e-12)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_files_as_people_save_them(folder, encoding):
    text = MODEL.replace("⇌", "<->")
    assert (solved(load(folder, text.replace("\n", "\r\n"), encoding)) == solved(load(folder, text))).all()


def test_a_code_page_outside_a_comment_is_not_guessed(folder):
    with pytest.raises(ValueError, match=r"line 21 .* Save the file as UTF-8"):
        load(folder, MODEL.replace("⇌ B", "-> µ"), "cp1252")


@everywhere
@pytest.mark.parametrize(
    ("mesh", "size"),
    [
        ('shape = "interval"\ncells = 5\nsize = 3\norigin = -1\nperiodic = true', 3),
        ('shape = "rectangle"\ncells = 4\nperiodic = [false, true]\nsimplices = false', 1),
        ('shape = "box"\ncells = 3\nsize = [1, 2, 3]\nperiodic = [true, false, false]\nsimplices = false', 6),
        ('shape = "disk"\nradius = 2\nrefinements = 3', 4 * math.pi),
        ('shape = "ball"\nrefinements = 3', 4 * math.pi / 3),
        ('shape = "sphere"\nrefinements = 3', 4 * math.pi),
    ],
)
def test_built_in_meshes(folder, mesh, size):
    model = load(folder, f"[mesh]\n{mesh}\n[species.A]\ndiffusivity = 0\ninitial = 1\n[time]\nend = 1\nstep = 1")
    assert levels(model.stepper) == pytest.approx(size, rel=0.03)


@everywhere
def test_reactions_from_sbml(folder):
    on_root(WORLD, lambda: libsbml.writeSBMLToFile(document(), str(folder / "binding.xml")))
    text = """mesh = { shape = "interval", cells = 4 }
    sbml = { file = "binding.xml", diffusivity = 1 }
    species.B.initial = 1.4
    time = { end = 100, tolerance = 1e-4 }"""
    a, b, c = levels(finished(load(folder, text).stepper, 100))
    assert (a + c, b + c, c / (a * b)) == pytest.approx((1, 1.4, 5 / 3))


@everywhere
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("step =", "stepp =", r"\[time\] has the unknown key 'stepp'. Did you mean 'step'"),
        ("[[reactions]]", "[[reaction]]", "Did you mean 'reactions'"),
        ("[[reactions]]", "[reactions]", "two brackets"),
        ("end = 0.2", "", "needs the key 'end'"),
        ("kr = 0.5", "kr = 0,5", "'0,5' has a decimal comma"),
        ("kr = 0.5", 'kr = "0,5"', "'0,5' has a decimal comma"),
        ("kr = 0.5", 'kr = "1/0"', "divides by zero"),
        ("kr = 0.5", 'kr = "9^9^9"', "overflows"),
        ("kr = 0.5", 'kr = "halff"', "Did you mean 'half'"),
        ("kr = 0.5", 'kr = "B"', "own diffusivity only"),
        ("kr = 0.5", 'kr = "z"', "no coordinate z"),
        ("kr = 0.5", "kr = true", "must be a finite number"),
        ("half = 1.5", 'half = "k"', "defined through itself"),
        ("half = 1.5", "half = 1.5\nt = 1", "cannot be called 't'"),
        ("end = 0.2", 'end = "t"', "must not depend on space"),
        ("transfer = 2", "transfer = 2\nvalue = 1", "exactly one of"),
        ('on = "left"', 'on = "lefft"', "Did you mean 'left'"),
        ("cells = [8, 4]", "cells = 1e9", "limit"),
    ],
)
def test_faults(folder, old, new, message):
    with pytest.raises(ValueError, match=message):
        load(folder, MODEL.replace(old, new))


def evaluate(text):
    return float(parse(text, lambda name: Parsed({"n": 3.0, "u": fd.Constant(3.0)}[name])).value)


@pytest.mark.parametrize("name", ["n", "u"])
@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-n^2", -9),
        ("2^n**2", 512),
        ("n^-1 * 6", 2),
        ("12 / n / 2 * 4", 8),
        ("10 - n - 2 + 1", 6),
        ("2 × n² − .5e1", 13),
        ("(1 < n <= 3) + (n == 4)", 1),
        ("if(n > 4, 1, max(n, 2)) + log10(10^n) + abs(-n)", 9),
        ("+".join(["n"] * 2000), 6000),
    ],
    ids=lambda x: str(x)[:20],
)
def test_expressions_on_numbers_and_on_ufl(text, value, name):
    assert evaluate(text.replace("n", name)) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2n", r"Write \* to multiply"),
        ("(1 + 2", r"expected '\)'"),
        ("", "found the end"),
        ("sqrt(-1)", "undefined"),
        ("(-8)^0.5", "undefined"),
        ("u / (n - 3)", "divides by zero"),
        ("1e999", "overflows"),
        ("exp(0,5)", "decimal comma"),
        ("__import__('os')", "no function"),
        ("(" * 100 + "1" + ")" * 100, "nested deeper"),
        ("1+" * 6000 + "1", "longer than"),
    ],
    ids=lambda x: x[:20],
)
def test_bad_expressions(text, message):
    with pytest.raises(ValueError, match=message):
        evaluate(text)
