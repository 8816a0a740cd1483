"""What each sensitivity adds to the time of a run, on A + B <=> C with a tolerance."""

import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import firedrake as fd

from fe_rdsplit import Dirichlet, Problem, Reaction, StrangStepper, concentration

A, B = concentration("A"), concentration("B")
TURNS, TOLERANCE = 3, 1e-4

# Each model has three parameters, which are all 1.
MODELS: dict[str, Callable[[Any, Any], dict[str, Any]]] = {
    "rates": lambda p, x: {"kf": 5 * p[0], "kr": p[1], "start": p[2]},
    "diffusion and a wall": lambda p, x: {"D": 0.1 * p[0], "bcs": [Dirichlet("A", 1.5 * p[1], on=1)], "kf": 5 * p[2]},
    "a law": lambda p, x: {"loss": p[0] * A ** p[1] / (p[2] + A)},
    "flow": lambda p, x: {"velocity": {"A": p[0] * fd.grad(fd.cos(math.pi * x[0])) / 10}, "D": p[1] / 10, "kr": p[2]},
    "an equilibrium": lambda p, x: {"K": 5 * p[0], "capacity": {"A": p[1]}, "start": p[2]},
    "D(A)": lambda p, x: {"D": 0.05 * (p[0] + p[1] * A), "kr": p[2]},
}


def _seconds(mesh: Any, model: Callable[[Any, Any], dict[str, Any]], count: int) -> float:
    x, parameters = fd.SpatialCoordinate(mesh), [fd.Constant(1) for _ in range(3)]
    given, last = model(parameters, x), x[len(x) - 1]
    constants = {"K": given.pop("K")} if "K" in given else {"kf": given.pop("kf", 5.0), "kr": given.pop("kr", 1.0)}
    reactions = [Reaction("A + B <=> C", **constants)]
    reactions += [Reaction("A -> 0", rate=given.pop("loss"))] if "loss" in given else []
    initial = {"A": 1 + given.pop("start", 1) * fd.cos(math.pi * x[0]) / 2, "B": 1 + last**2 * (1.5 - last), "C": 0.1}
    problem = Problem(mesh, reactions, {"A": given.pop("D", 0.1), "B": 0.05, "C": 0.02}, initial, **given)
    stepper = StrangStepper(problem, tolerance=TOLERANCE, sensitivities=parameters[:count])
    start = time.process_time()
    stepper.run(1)
    return time.process_time() - start


def sensitivities() -> dict[str, float]:
    """The CPU time that each of three parameters adds, over that of a plain run, at best of some turns."""
    figures = {}
    for where, mesh in {"1D": fd.UnitIntervalMesh(199), "2D": fd.UnitSquareMesh(128, 128)}.items():
        for name, model in MODELS.items():
            with warnings.catch_warnings(action="ignore"):
                turns = [[_seconds(mesh, model, count) for count in (0, 3)] for _ in range(TURNS)]
            plain, differentiated = map(min, zip(*turns, strict=True))
            figures[f"{where}, {name}"] = (differentiated / plain - 1) / 3
    return figures
