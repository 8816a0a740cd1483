"""The benchmark's rivals solve the same problems, so that the race is fair."""

import sys
from dataclasses import replace

import pytest
from support import ROOT


@pytest.mark.parametrize(
    ("part", "changes", "efforts"),
    [
        ("c", {"shape": "square", "spacing": 0.1}, {"fe_rdsplit, fixed": 40, "crank-nicolson": 40}),
        (
            "absorb",
            {"spacing": 0.25, "fluxes": (("A", 0.1, "on_boundary"),)},
            {"fe_rdsplit, tolerance": 10**5, "bdf2": 100, "petsc-ts": 10**5},
        ),
    ],
)
def test_the_solvers_agree(part, changes, efforts, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    monkeypatch.setitem(sys.modules, "irksome", None)  # it cannot be imported after other tests' forms
    import problems
    from solvers import SOLVERS

    monkeypatch.setattr(problems, "CACHE", tmp_path)
    case = replace(problems.CASES[part], **changes)
    mesh, results = problems.load_mesh(case), []
    for name, effort in efforts.items():
        solver = SOLVERS[name].build(case, mesh, effort, next(iter(SOLVERS[name].tunings.values())))
        solver.prepare()
        list(solver.steps())
        results.append(solver.values())
    assert max(case.error(values, results[0]) for values in results[1:]) < 1e-4
