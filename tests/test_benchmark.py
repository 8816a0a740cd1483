"""The benchmark's rival solves the same problem, so that the race is fair."""

import sys
from dataclasses import replace

import pytest
from support import ROOT


def test_crank_nicolson_and_the_splitting_agree(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    monkeypatch.setitem(sys.modules, "irksome", None)  # it cannot be imported after other tests' forms
    import problems
    import solvers

    case = replace(problems.CASES["c"], shape="square", spacing=0.1)
    mesh, results = problems.load_mesh(case), []
    for name, tuning in (("fe_rdsplit", "defaults"), ("crank-nicolson", "frozen, ILU")):
        solver = solvers.SOLVERS[name].build(case, mesh, 40, solvers.SOLVERS[name].tunings[tuning])
        solver.reset()
        for _ in range(40):
            solver.step()
        results.append(solver.values())
    assert results[0] == pytest.approx(results[1], abs=2e-4)
