"""What matters on many ranks: the iterations and messages of a step, and the memory and the time of an output."""

import time
from pathlib import Path
from tempfile import TemporaryDirectory

import firedrake as fd
import numpy as np
from measure import forget_peak, megabytes
from mpi4py import MPI
from probes import labelled, work_of_a_step
from problems import CASES, load_mesh, problem

from fe_rdsplit import Problem, Reaction, StrangStepper, read_mesh, simulate, write_mesh

WORLD = MPI.COMM_WORLD


def many_ranks() -> dict[str, float]:
    """Count the work of a coupled step in two races."""
    figures = {}
    for name in ("absorb", "pore"):
        case = CASES[name]
        stated = problem(case, load_mesh(case))
        (first := StrangStepper(stated, tolerance=1e-3)).run(case.end)
        stepper = StrangStepper(stated, tolerance=1e-3, t=0)
        work = work_of_a_step(stepper, first.statistics.steps, case.end)
        work["coarsest unknowns"] = stepper.controller.multistep.bdf.equation.multigrid.coarsest_size
        figures |= labelled(name, work)
    return figures


def _decay(mesh: fd.MeshGeometry) -> StrangStepper:
    x = fd.SpatialCoordinate(mesh)[0]
    return StrangStepper(Problem(mesh, [Reaction("A <=> B", 1, 2)], {"A": 1e-4, "B": 0}, {"A": 1 + x, "B": 1}), 0.001)


def output_memory() -> dict[str, float]:
    """The peak memory that reading a million cells adds on each rank, and that of two outputs and a resume."""
    figures = {}

    def note(label: str, before: float) -> None:
        added = WORLD.allgather(megabytes("VmHWM") - before)
        figures.update({f"{label}, rank {rank}, MB": size for rank, size in enumerate(added)})

    with TemporaryDirectory() as scratch:
        folder = Path(WORLD.bcast(scratch))
        simulate(_decay(fd.UnitSquareMesh(8, 8)), 0.002, folder / "small")  # compiles
        write_mesh(fd.UnitSquareMesh(708, 708), folder / "mesh.h5")
        before = forget_peak()
        mesh = read_mesh(folder / "mesh.h5")
        note("reading the mesh", before)
        (stepper := _decay(mesh)).advance()
        before, start = forget_peak(), time.perf_counter()
        simulate(stepper, 0.002, folder / "large")
        figures["output, s"] = time.perf_counter() - start
        note("output", before)
        before = forget_peak()
        simulate(stepper, 0.002, folder / "large", resume=True)
        note("resume", before)
        WORLD.barrier()
    return figures


def many_outputs() -> dict[str, float]:
    """The time of a step with its output, as the median of the first hundred and of the last of a thousand."""
    times: list[float] = []
    with TemporaryDirectory() as folder:
        observers = [lambda _: times.append(time.perf_counter())]
        simulate(_decay(fd.UnitIntervalMesh(20)), 1, folder, every=0.001, observers=observers)
    first, last = np.median(np.diff(times[:101])), np.median(np.diff(times[-101:]))
    return {"first, ms": 1e3 * first, "last over first": last / first}
