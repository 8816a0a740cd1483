"""The benchmark: ./run python benchmarks/run.py [PART ...]

Each part runs in a process of its own, with an empty compilation cache. All parts take over an hour.
A --quick run has the races alone, each against its best known rival and tuning, and keeps the cache.
"""

import argparse
import json
import math
import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from problems import CASES, mesh_file

PROBES = [
    "vectors",
    "rate_law",
    "set_up",
    "warm_start",
    "small_step",
    "features",
    "sensitivities",
    "desorption",
    "large_network",
    "hard_steps",
    "long_run",
    "million",
    "bandwidth",
    "on_ranks",
    "many_ranks",
    "output_memory",
    "many_outputs",
]
HOMES = {name: name for name in ("features", "sensitivities", "desorption")}
HOMES |= dict.fromkeys(["many_ranks", "output_memory", "many_outputs"], "cluster")
RANKS = {"many_ranks": (1, 2, 4, 8, 16), "output_memory": (3,)}
KNOWN = Path(__file__).with_name("known.json")  # the best tunings, with their efforts and times at the target


def work(part: str, options: argparse.Namespace) -> None:
    """Measure one part, and print its figures as JSON on the last line."""
    sys.argv[1:] = []  # PETSc would read them
    from mpi4py import MPI
    from race import Race
    from solvers import baseline

    others = baseline(options.baseline) if options.baseline else {}
    if part in CASES:
        known = json.loads(KNOWN.read_text()).get(part, {})
        race = Race(CASES[part], known, others, quick=options.quick)
        figures = race.results(options.repeats or (1 if options.quick else 5), options.only)
    else:
        arguments = {"million": [options.nodes], "small_step": [bool(others)], "warm_start": [options.baseline]}
        figures = getattr(import_module(HOMES.get(part, "probes")), part)(*arguments.get(part, ()))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures))


def spawn(part: str, quick: bool, *launcher: str) -> Any:
    with TemporaryDirectory() as cache:
        environment = os.environ | (
            {} if quick else {"PYOP2_CACHE_DIR": cache, "FIREDRAKE_TSFC_KERNEL_CACHE_DIR": cache}
        )
        command = [*launcher, sys.executable, __file__, "--worker", part, *sys.argv[1:]]
        with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as worker:
            lines = [line for line in worker.stdout if line.startswith("{") or print(line, end="", flush=True)]
    if worker.returncode:
        raise SystemExit(f"The part {part} failed.")
    return json.loads(lines[-1])


def measure(part: str, quick: bool) -> Any:
    if part in RANKS:
        runs = {ranks: spawn(part, quick, "mpiexec", "-n", str(ranks)) for ranks in RANKS[part]}
        return {f"{key} ({ranks} ranks)": value for ranks, run in runs.items() for key, value in run.items()}
    if part != "on_ranks":
        return spawn(part, quick)
    mesh_file(CASES["b"].shape, CASES["b"].spacing)
    turns = [[spawn(part, quick, "mpiexec", "-n", ranks) for ranks in "12"] for _ in range(2)]
    one, two = ({key: min(run[key] for run in runs) for key in runs[0]} for runs in zip(*turns, strict=True))
    return {f"{key}, one rank over two": one[key] / two[key] for key in one if key.endswith("stepping, s")} | two


def remember(part: str, race: dict[str, Any]) -> None:
    known = json.loads(KNOWN.read_text())
    for name, solver in race["solvers"].items():
        time = solver["time"] and float(f"{solver['time']:.3g}")
        known.setdefault(part, {})[name] = {"tuning": solver["tuning"], "effort": solver["effort"], "time": time}
    cases = {
        part: ",\n".join(f'  "{name}": {json.dumps(entry)}' for name, entry in known[part].items()) for part in known
    }
    KNOWN.write_text("{\n" + ",\n".join(f' "{part}": {{\n{lines}\n }}' for part, lines in cases.items()) + "\n}\n")


def table(race: dict[str, Any]) -> str:
    """The lead is the best rival's time over this solver's."""
    lines = [
        f"{race['title']}, {race['nodes']:,} nodes, to an error of {race['target']:.0e}\n",
        "| Solver | Best tuning | Steps | Stepping, s | Lead | Set-up, s | Compilation, s | Lowest value | Peak, MB |",
        "| --- " * 9 + "|",
    ]
    rival = min((s["time"] for s in race["solvers"].values() if s["rival"] and s["time"]), default=math.nan)
    for name, solver in race["solvers"].items():
        if not (run := solver["nearest"]):
            lines.append(f"| {name} | did not reach the target error |" + " |" * 7)
            continue
        cells = [name, solver["tuning"], run["steps"], f"{solver['time']:#.3g}", f"{rival / solver['time']:.2f}"]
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
        axes.axhline(race["target"], color="grey", linestyle=":")
        axes.set(ylim=(race["target"] / 10, race["target"] * 10))
        axes.xaxis.set(minor_locator=LogLocator(subs=(2, 5)), minor_formatter="{x:g}", major_formatter="{x:g}")
        axes.set_xlim(axes.get_xlim()[0] / 1.5, axes.get_xlim()[1] * 1.5)
        axes.legend(fontsize="small")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join([*CASES, *PROBES])}")
    parser.add_argument("--output", type=Path, default=Path("output/benchmark"), help="the folder for the results")
    parser.add_argument("--quick", action="store_true", help="no tuning, and only the best known rival")
    parser.add_argument("--repeats", type=int, help="how often the decisive runs are timed: 5, or once if quick")
    parser.add_argument(
        "--only", action="append", default=[], metavar="WORD", help="race the solvers with this in their names"
    )
    parser.add_argument(
        "--baseline", type=Path, metavar="PATH", help="another checkout for the races, small_step and warm_start"
    )
    parser.add_argument("--nodes", type=int, default=10**6, help="the size of the larger mesh in the part million")
    parser.add_argument("--remember", action="store_true", help=f"keep the best tunings and efforts in {KNOWN.name}")
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        return work(options.worker, options)
    if unknown := set(options.parts) - {*CASES, *PROBES}:
        parser.error(f"there is no part {', '.join(unknown)}")
    if options.baseline and not (options.baseline / "fe_rdsplit" / "__init__.py").exists():
        parser.error(f"{options.baseline} is no checkout of fe_rdsplit")

    options.output.mkdir(parents=True, exist_ok=True)
    results, sections = {}, []
    for part in options.parts or [*CASES, *([] if options.quick else PROBES)]:
        results[part] = figures = measure(part, options.quick)
        if options.remember and part in CASES:
            remember(part, figures)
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
