"""Time one run in a forked process, which shares the mesh, has its own peak memory and can be stopped."""

import ctypes
import gc
import multiprocessing
import os
import re
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from problems import Case, load_mesh
from solvers import SOLVERS

SETUP_LIMIT = 45  # seconds


@dataclass
class Run:
    """Times are in seconds. The set-up includes one step, so that a kept factorisation is not in ``time``."""

    steps: int
    time: float
    setup: float
    warm_up: float  # on a tiny mesh; with an empty cache, this is compilation
    megabytes: float  # the peak, beyond the mesh
    lowest: float
    error: float = np.nan
    values: Any = None


def megabytes(field: str = "VmRSS") -> float:
    """Read this process's memory, on Linux."""
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def forget_peak() -> float:
    """Return the memory in use, and count the peak from here."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return megabytes()


def forked(work: Callable[[Callable[[Any], None]], None], limits: list[float]) -> Any:
    """Run ``work(send)`` in a child. It sends once within each limit; return the last, or None if it fails."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    if not (child := os.fork()):
        try:
            work(sender.send)
        except Exception as error:
            print(f"      {type(error).__name__}: {' '.join(str(error).split())[:100]}", flush=True)
        finally:
            os._exit(0)
    sender.close()
    try:
        for limit in limits:
            if not receiver.poll(limit):
                return None
            result = receiver.recv()
        return result
    except EOFError:
        return None
    finally:
        os.kill(child, 9)
        os.waitpid(child, 0)


def measure(case: Case, mesh: Any, name: str, tuning: str, steps: int, limit: float = 600) -> Run | None:
    """Run a solver, and give up if its steps take more than ``limit`` seconds."""
    build, options = SOLVERS[name].build, SOLVERS[name].tunings[tuning]

    def work(send: Callable[[Any], None]) -> None:
        start = time.perf_counter()
        build(case, load_mesh(replace(case, spacing=0.25)), 1000, options).step()
        warm_up, baseline = time.perf_counter() - start, forget_peak()
        send(None)

        start = time.perf_counter()
        solver = build(case, mesh, steps, options)
        solver.step()
        solver.reset()
        setup, stepping, lowest = time.perf_counter() - start, 0.0, np.inf
        send(None)

        for _ in range(steps):
            start = time.perf_counter()
            solver.step()
            stepping += time.perf_counter() - start
            if steps < 1000:
                lowest = min(lowest, solver.values().min())
        values, peak = solver.values(), megabytes("VmHWM") - baseline
        send(Run(steps, stepping, setup, warm_up, peak, min(lowest, values.min()), values=values))

    return forked(work, [600, SETUP_LIMIT, limit + 1])
