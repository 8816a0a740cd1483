"""Builds that cannot work are refused, any processor will do, and a warning as an error leaves no rank waiting."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc
from support import WORLD, diffusing, everywhere, finished, interval, network

from fe_rdsplit import Dirichlet, Problem, StrangStepper, read_field, read_series
from fe_rdsplit.support import processor
from fe_rdsplit.support.parallel import on_root


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_another_kind_of_number_is_refused(scalar, monkeypatch):
    mesh = interval()
    monkeypatch.setattr(PETSc, "ScalarType", scalar)
    with pytest.raises(ValueError, match=f"computes in {scalar.__name__}.*double precision"):
        diffusing(mesh, 1, 1, 1)


def beyond_a_table(mesh, folder):
    on_root(WORLD, lambda: (folder / "short.csv").write_text("0,1\n1,2\n"))
    diffusing(mesh, 1, 1, 1, [Dirichlet("c", read_series(folder / "short.csv"), on=1)]).run(3)


def far_off(mesh, folder):
    problem = Problem(mesh, network(("0 -> c", 1)), {"c": 1}, {"c": 0}, bcs=[Dirichlet("c", 0, on=1)])
    StrangStepper(problem, 1, coupling="split").run(1)


CAUSES = {
    "does not resolve the flow": lambda m, _: StrangStepper(Problem(m, None, {"c": 0}, {"c": 1}, velocity={"c": 1}), 1),
    "too narrow": lambda m, _: diffusing(m, 1, fd.exp(-1e6 * (fd.SpatialCoordinate(m)[0] - 0.3) ** 2), 1),
    "too coarse": lambda m, _: read_field(np.arange(999) % 2, m, extent=[0, 1]),
    "did not use": lambda m, _: diffusing(m, 1, 1, 1, coupling="coupled", coupled_parameters={"no_such": 1}),
    "needed beyond": beyond_a_table,
    "one split step errs": far_off,
}


@everywhere
@pytest.mark.parametrize("message", CAUSES)
def test_a_warning_is_shown_once_but_raised_on_all_ranks(message, folder):
    with warnings.catch_warnings(record=True, action="always") as caught:
        CAUSES[message](interval(12), folder)
    assert sum(message in str(warning.message) for warning in caught) == (WORLD.rank == 0)
    with warnings.catch_warnings(action="error", category=UserWarning), pytest.raises(UserWarning, match=message):
        CAUSES[message](interval(12), folder)


@pytest.mark.parallel(2)
def test_ranks_on_different_processors_compile_without_avx(monkeypatch):
    def totals():
        x = fd.SpatialCoordinate(mesh := fd.UnitSquareMesh(32, 32))[0]
        problem = Problem(mesh, network(("A + B <=> 2 B", 2, 1)), {"A": 1, "B": 0.1}, {"A": 1 + x, "B": x})
        steppers = (StrangStepper(problem, 0.01, coupling=kind) for kind in ("split", "coupled"))
        return [finished(stepper, 0.1).totals()["A"] for stepper in steppers]

    expected, settings = totals(), processor.compiler_settings
    assert processor.instruction_set() in settings["cflags"]
    monkeypatch.setitem(settings, "cflags", settings["cflags"])  # which restores it
    monkeypatch.setattr(processor, "instruction_set", lambda: f"kind{WORLD.rank}")
    assert totals() == pytest.approx(expected, rel=1e-6)
    assert "-march=" in settings["cflags"]
