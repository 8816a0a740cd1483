"""The benchmark's rivals solve the same problems, so that the race is fair."""

import sys
from dataclasses import replace

import pytest
from support import ROOT


@pytest.mark.parametrize(
    ("part", "changes", "efforts", "error"),
    [
        ("c", {"shape": "square", "spacing": 0.1}, {"fe_rdsplit, fixed": 40, "crank-nicolson": 40}, 1e-4),
        (
            "absorb",
            {"spacing": 0.25, "fluxes": (("A", 0.1, "on_boundary"),)},
            {"fe_rdsplit, tolerance": 10**5, "bdf2": 100, "petsc-ts": 10**5},
            1e-4,
        ),
        ("membrane", {"spacing": 0.4, "end": 0.5}, {"fe_rdsplit, tolerance": 10**5, "bdf2": 200}, 1e-4),
        ("line", {}, {"fe_rdsplit, tolerance": 10**5, "scipy": 10**6}, 1e-5),
        ("spots", {"spacing": 0.04, "end": 50}, {"fe_rdsplit, tolerance": 10**5, "rkc": 10**7}, 1e-4),
        # The two forms of a flow differ by the error in space.
        (
            "plume",
            {"spacing": 0.1, "diffusivity": dict.fromkeys("ABC", 0.3)},
            {"fe_rdsplit, tolerance": 10**3, "bdf2": 50},
            2e-2,
        ),
    ],
)
def test_the_solvers_agree(part, changes, efforts, error, monkeypatch, tmp_path):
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
    assert max(case.error(values, results[0]) for values in results[1:]) < error
