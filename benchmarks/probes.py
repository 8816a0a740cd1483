"""Measurements of fe_rdsplit alone. Each returns a dictionary of figures."""

import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import firedrake as fd
import numpy as np
from measure import forget_peak, megabytes
from problems import CASES, Case, load_mesh, problem

from fe_rdsplit import Problem, Reaction, ReactionNetwork, StrangStepper, concentration
from fe_rdsplit.discrete.state import Statistics
from fe_rdsplit.reaction.stage import ReactionStage
from fe_rdsplit.support import parallel
from fe_rdsplit.terms.tables import generate

DT = 0.02  # about the step that meets the target error on (a) and (b)


def seconds(action: Callable[[], Any], repeats: int = 1, clock: Callable[[], float] = time.perf_counter) -> float:
    times = []
    for _ in range(repeats):
        start = clock()
        action()
        times.append(clock() - start)
    return min(times)


def stepper_for(case: Case, dt: float = DT, mesh: Any = None) -> StrangStepper:
    stepper = StrangStepper(problem(case, mesh or load_mesh(case)), dt)
    stepper.advance()
    return stepper


def reaction_time(stepper: StrangStepper, *flags: str, clock: Callable[[], float] = time.perf_counter) -> float:
    """Nanoseconds for one half step at one node."""
    stage = ReactionStage(stepper.problem, "robust", Statistics(), flags=flags)
    states = [stepper.state.copy() for _ in range(7)]
    return seconds(lambda: stage.step(states.pop(), 0, stepper.dt / 2), 7, clock) / stepper.problem.space.size * 1e9


def vectors() -> dict[str, float]:
    figures = {}
    for name in "ad":
        stepper = stepper_for(CASES[name])
        vector, scalar = reaction_time(stepper), reaction_time(stepper, "-DLANES=1", "-fno-tree-vectorize")
        figures |= {f"({name}) ns per node": vector, f"({name}) scalar over vector": scalar / vector}
    return figures


def rate_law() -> dict[str, float]:
    """CPU time of a half step of S -> P by Michaelis-Menten, against the same by mass action."""
    mesh, S, steppers = fd.UnitIntervalMesh(200_000), concentration("S"), {}
    (x,) = fd.SpatialCoordinate(mesh)
    for name, rate in {"mass action": {"kf": 1.0}, "Michaelis-Menten": {"rate": 2 * S / (0.5 + S)}}.items():
        given = Problem(mesh, ReactionNetwork([Reaction("S -> P", **rate)]), {"S": 0, "P": 0}, {"S": 1 + x, "P": x})
        steppers[f"{name}: ns per node"] = StrangStepper(given, DT)
    times = np.min([[reaction_time(s, clock=time.process_time) for s in steppers.values()] for _ in range(5)], axis=0)
    return dict(zip(steppers, times.tolist(), strict=True)) | {"ratio": float(times[1] / times[0])}


def set_up() -> dict[str, float]:
    stepper_for(CASES["a"])
    mesh = load_mesh(CASES["a"])
    timer = "import time; t = time.perf_counter(); import firedrake; print(time.perf_counter() - t)"
    importing = min(float(subprocess.check_output([sys.executable, "-c", timer])) for _ in range(3))
    building = seconds(lambda: StrangStepper(problem(CASES["a"], mesh), DT))
    return {"building, s": building, "importing Firedrake, s": importing}


def large_network() -> dict[str, float]:
    """Fifty species and a hundred reactions, between near neighbours in a chain, or between any."""
    rng, mesh, figures = np.random.default_rng(0), fd.UnitIntervalMesh(4000), {}
    for kind, reach in (("chain", 4), ("random", 50)):
        triples = ((i // 2 + rng.choice(reach, 3, replace=False)) % 50 for i in range(100))
        network = ReactionNetwork(Reaction("S{} + S{} <=> S{}".format(*t), *rng.uniform(0.1, 1, 2)) for t in triples)
        given = Problem(mesh, network, dict.fromkeys(network.species, 0), dict.fromkeys(network.species, 1))
        figures[f"{kind}: compilation, s"] = seconds(lambda given=given: StrangStepper(given, DT))
        figures[f"{kind}: ns per node"] = reaction_time(StrangStepper(given, DT))
        figures[f"{kind}: operations in a solve"] = int(generate(given).source.split("N_OPERATION ")[1].split()[0])
    return figures


def hard_steps() -> dict[str, float]:
    """One step on (a): as usual, with dt = 1e6 h^2 / D, and with a node moved to make a sliver."""
    case, mesh = CASES["a"], load_mesh(CASES["a"])
    figures = {"usual, s": seconds(stepper_for(case, mesh=mesh).advance, 3)}
    figures["long, s"] = seconds(stepper_for(case, 1e6 * case.spacing**2 / 0.2, mesh).advance)
    points, (a, b, c) = mesh.coordinates.dat.data, mesh.coordinates.cell_node_map().values[60_000]
    points[a] += (1 - 1e-9) * ((points[b] + points[c]) / 2 - points[a])
    return figures | {"sliver, s": seconds(stepper_for(case, mesh=mesh).advance)}


def long_run() -> dict[str, float]:
    figures = {}
    for name in "ac":
        stepper = stepper_for(replace(CASES[name], spacing=0.1), 1e-4)
        stepper.run(0.05)
        before = forget_peak()
        stepper.run(1.05)
        figures[f"({name}) growth over 10,000 steps, MB"] = forget_peak() - before
    return figures


def million() -> dict[str, float]:
    """The disk at ten times the nodes, with dt in proportion to h."""
    steppers = [stepper_for(replace(CASES["a"], spacing=h), DT * h / 0.0076) for h in (0.006, 0.0019)]
    times = np.min([[seconds(s.advance) / s.problem.space.size for s in steppers] for _ in range(4)], axis=0)
    figures = {f"{s.problem.space.size:,} nodes: ns per node": 1e9 * t for s, t in zip(steppers, times, strict=True)}
    return figures | {"ratio": times[1] / times[0], "peak memory with the mesh, MB": megabytes("VmHWM")}


def bandwidth() -> dict[str, float]:
    """The bytes that a product with two vectors reads and writes, per second, against a plain sweep of memory."""
    a, b = np.ones((2, 40_000_000))
    figures = {"memory, GB/s": 24e-9 * len(a) / seconds(lambda: np.add(a, b, out=a), 5)}
    for name in "ab":
        stepper = stepper_for(CASES[name])
        operator, u = stepper._diffusion._steps[-1]._exact.operator, stepper.state.values
        graph, x, y = operator.graph, *operator.stiffness.createVecs()
        product = seconds(lambda o=operator, u=u: o.series([np.full(97, 0.01)] * 2, u), 5) / 96
        moved = graph.weights.size * (12 - 3.5 * graph.regular.mean()) + 2 * 32 * graph.slots
        figures[f"({name}) kernel, GB/s"] = 1e-9 * moved / product
        figures[f"({name}) two MatMult over the kernel"] = (
            2 * seconds(lambda o=operator, x=x, y=y: o.stiffness.mult(x, y), 20) / product
        )
    return figures


def on_ranks() -> dict[str, float]:
    """Time steps of (b) on however many ranks there are, and count the messages of one."""
    stepper, counts = stepper_for(CASES["b"]), Counter[str]()
    step = np.median([seconds(stepper.advance) for _ in range(200)])
    products = stepper.statistics.matrix_products
    reduce = parallel._reduce
    with patch.object(parallel, "_reduce", lambda *arguments: counts.update(["reductions"]) or reduce(*arguments)):
        stepper.advance()
    return {"step, s": step, "halo exchanges": stepper.statistics.matrix_products - products, **counts}
