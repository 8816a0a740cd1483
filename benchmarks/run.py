"""The benchmark: ./run python benchmarks/run.py [PART ...]

Each part runs in a process of its own, with an empty compilation cache. All parts take about 45 minutes.
"""

import argparse
import json
import math
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from matplotlib.figure import Figure
from problems import CASES, TARGET, mesh_file

PROBES = ["vectors", "set_up", "large_network", "hard_steps", "long_run", "million", "bandwidth", "on_ranks"]


def work(part: str, repeats: int) -> None:
    """Measure one part, and print its figures as JSON on the last line."""
    sys.argv[1:] = []  # PETSc would read them
    import probes
    from mpi4py import MPI
    from race import Race

    figures = Race(CASES[part], repeats).results() if part in CASES else getattr(probes, part)()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures))


def spawn(part: str, repeats: int, *launcher: str) -> Any:
    with TemporaryDirectory() as cache:
        environment = os.environ | {"PYOP2_CACHE_DIR": cache, "FIREDRAKE_TSFC_KERNEL_CACHE_DIR": cache}
        command = [*launcher, sys.executable, __file__, "--worker", part, "--repeats", str(repeats)]
        with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as worker:
            lines = [line for line in worker.stdout if line.startswith("{") or print(line, end="", flush=True)]
    if worker.returncode:
        raise SystemExit(f"The part {part} failed.")
    return json.loads(lines[-1])


def measure(part: str, repeats: int) -> Any:
    if part != "on_ranks":
        return spawn(part, repeats)
    mesh_file(CASES["b"].shape, CASES["b"].spacing)
    one, two = (spawn(part, repeats, "mpiexec", "-n", ranks) for ranks in "12")
    return {"one rank over two": one["step, s"] / two["step, s"], **two}


def table(race: dict[str, Any]) -> str:
    lines = [
        f"{race['title']}, {race['nodes']:,} nodes\n",
        "| Solver | Best tuning | Steps | Stepping, s | Ratio | Set-up, s | Compilation, s | Lowest value | Peak, MB |",
        "| --- " * 9 + "|",
    ]
    ours = race["solvers"]["fe_rdsplit"]["time"]
    for name, solver in race["solvers"].items():
        if not (run := solver["nearest"]):
            lines.append(f"| {name} | did not reach the target error |" + " |" * 7)
            continue
        cells = [name, solver["tuning"], run["steps"], f"{solver['time']:.2f}", f"{solver['time'] / ours:.1f}"]
        cells += [
            f"{run['setup']:.1f}",
            f"{solver['compilation']:.1f}",
            f"{run['lowest']:.3g}",
            f"{run['megabytes']:.0f}",
        ]
        lines.append(f"| {' | '.join(map(str, cells))} |")
    return "\n".join(lines)


def draw(races: list[dict[str, Any]]) -> Figure:
    across = min(len(races), 3)
    down = math.ceil(len(races) / across)
    figure, colours = Figure((4.2 * across, 3.4 * down), layout="constrained"), {}
    for index, race in enumerate(races, start=1):
        axes = figure.add_subplot(down, across, index, title=race["title"], xlabel="stepping time, s", ylabel="error")
        for name, solver in race["solvers"].items():
            times, errors = ([run[key] for run in solver["runs"]] for key in ("time", "error"))
            axes.loglog(times, errors, "o-", label=name, color=colours.setdefault(name, f"C{len(colours)}"))
        axes.axhline(TARGET, color="grey", linestyle=":")
        axes.set(xlim=(0.1, 100), ylim=(1e-5, 1e-3))
        axes.legend(fontsize="small")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join([*CASES, *PROBES])}")
    parser.add_argument("--output", type=Path, default=Path("output/benchmark"), help="the folder for the results")
    parser.add_argument("--repeats", type=int, default=5, help="how often the decisive runs are timed")
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        return work(options.worker, options.repeats)
    if unknown := set(options.parts) - {*CASES, *PROBES}:
        parser.error(f"there is no part {', '.join(unknown)}")

    options.output.mkdir(parents=True, exist_ok=True)
    results, sections = {}, []
    for part in options.parts or [*CASES, *PROBES]:
        results[part] = figures = measure(part, options.repeats)
        listed = "" if part in CASES else "\n".join([part, *(f"- {k}: {v:.4g}" for k, v in figures.items())])
        sections.append(listed or table(figures))
        print(f"\n{sections[-1]}\n", flush=True)
        (options.output / "results.json").write_text(json.dumps(results, indent=1))
        (options.output / "results.md").write_text("\n\n".join(sections) + "\n")
    if races := [figures for part, figures in results.items() if part in CASES]:
        draw(races).savefig(options.output / "error-against-time.png", dpi=90)
    print(f"The results are in {options.output}.")


if __name__ == "__main__":
    main()
