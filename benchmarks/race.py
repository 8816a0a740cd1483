"""Tune each solver on one problem, and find its time at the target error."""

import math
from dataclasses import asdict
from importlib.util import find_spec
from typing import Any

import firedrake as fd
import numpy as np
from measure import Run, measure
from problems import TARGET, Case, load_mesh
from solvers import SOLVERS


class Race:
    """All solvers on one mesh, in one process, against one reference."""

    def __init__(self, case: Case, repeats: int) -> None:
        self.case, self.mesh, self.repeats = case, load_mesh(case), repeats
        space = fd.FunctionSpace(self.mesh, "CG", 1)
        space.cell_node_map()  # the numbering belongs to the mesh, not to a solver
        self.nodes = space.dim()
        print(f"{case.title}: {self.nodes:,} nodes", flush=True)
        reference = measure(case, self.mesh, "fe_rdsplit", "defaults", case.reference_steps)
        self.reference, self.compilation = reference.values, {"fe_rdsplit": reference.warm_up}

    def run(self, name: str, tuning: str, steps: int, limit: float = 120) -> Run | None:
        run = measure(self.case, self.mesh, name, tuning, steps, limit)
        if run:
            self.compilation.setdefault(name, run.warm_up)
            run.error, run.values = float(abs(run.values - self.reference).max() / self.reference.max()), None
        outcome = f"{run.time:.2f} s, error {run.error:.2e}" if run else "failed or too slow"
        print(f"    {name}, {tuning}, {steps} steps: {outcome}", flush=True)
        return run if run and run.error < 1 else None

    def tune(self, name: str) -> list[str]:
        """Rank the tunings by the time that the solver's order predicts for the target error."""
        solver, scores, limit = SOLVERS[name], {}, 120.0
        if len(solver.tunings) == 1:
            return list(solver.tunings)
        for tuning in solver.tunings:
            if run := self.run(name, tuning, solver.first(self.case), limit):
                scores[tuning] = run.time * max(run.error / TARGET, 0.5) ** (1 / solver.order)
                limit = min(limit, 1.5 * max(run.time, scores[tuning]))
        return sorted(scores, key=scores.__getitem__)

    def ladder(self, name: str, tuning: str) -> list[Run]:
        """Return runs on both sides of the target error, as far as the solver gets there."""
        solver, runs = SOLVERS[name], []
        steps = solver.first(self.case)
        while len(runs) < 5 and (run := self.run(name, tuning, steps)):
            runs.append(run)
            errors = [run.error for run in runs]
            if min(errors) <= TARGET < max(errors):
                break
            factor = (run.error / TARGET) ** (1 / solver.order)
            steps = math.ceil(steps * min(1.2 * factor, 4)) if factor > 1 else int(steps * max(factor / 1.2, 0.25))
            if steps < 1:
                break
        return sorted(runs, key=lambda run: run.steps)

    def results(self) -> dict[str, Any]:
        """Race fe_rdsplit against those of the case's rivals that are installed."""
        best: dict[str, tuple[str, list[Run]]] = {}
        for name in ("fe_rdsplit", "fe_rdsplit, loose", *self.case.rivals):
            if not find_spec(SOLVERS[name].module):
                print(f"    {name} is not installed; pip install '.[benchmarks]' adds it")
                continue
            ladders = [(tuning, self.ladder(name, tuning)) for tuning in self.tune(name)[:2]]
            best[name] = min(ladders, key=lambda entry: at_target(entry[1])[0], default=("none", []))
        for _ in range(self.repeats - 1):  # in turns, so that a slow spell of the machine hits all alike
            for name, (tuning, runs) in best.items():
                for run in at_target(runs)[1]:
                    if again := self.run(name, tuning, run.steps):
                        run.time, run.setup = min(run.time, again.time), min(run.setup, again.setup)
        solvers = {}
        for name, (tuning, runs) in best.items():
            time, near = at_target(runs)
            solvers[name] = {"tuning": tuning, "time": time, "compilation": self.compilation.get(name)}
            solvers[name] |= {
                "runs": [asdict(run) for run in runs],
                "nearest": asdict(near[-1]) if near else None,
            }
        return {"title": self.case.title, "nodes": self.nodes, "solvers": solvers}


def at_target(runs: list[Run]) -> tuple[float, list[Run]]:
    """Interpolate the time at the target error, on logarithmic axes. Return it and the runs that it rests on."""
    first = next((i for i, run in enumerate(runs) if run.error <= TARGET), None)
    if first is None:
        return math.inf, []
    near = runs[max(first - 1, 0) : first + 1]
    errors, times = np.log([(run.error, run.time) for run in reversed(near)]).T
    return float(np.exp(np.interp(np.log(TARGET), errors, times))), near
