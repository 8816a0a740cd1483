"""A sweep in its folder: the plan, the progress, the table and the plot."""

import itertools
import json
import math
import os
import shutil
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure
from mpi4py import MPI

from ..io.files import PathLike, replacing
from ..io.model.columns import Observable
from ..io.model.reader import ModelFile
from ..io.output.folder import Folder
from ..io.output.history import History
from ..io.output.table import format_rows
from ..progress import Meter
from ..support.checks import number, within
from ..support.interrupts import Stopped, catching_signals
from ..support.parallel import on_root
from .runs import Run, share

FORMAT = 1
MAX_RUNS = 10_000  # each has a folder
MAX_JOBS = 1024
_DECADES = 10  # the ratio of its ends above which an axis is logarithmic
_TABLE_INTERVAL = 10.0  # seconds between two writings of the table
_MOST_LABELS = 12  # in a legend

Row = dict[str, Any]


def sweep_model(
    path: PathLike,
    values: Mapping[str, Any] | Sequence[Mapping[str, float]],
    output: PathLike,
    *,
    results: Sequence[str] | str | None = None,
    jobs: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> list[Row]:
    """Run a model file for many values of its parameters, and write ``sweep.csv`` and ``sweep.png``.

    Parameters
    ----------
    path
        The model file.
    values
        A dictionary with some numbers for each parameter, of which all combinations are run. Or a list with a
        dictionary of numbers for each run.
    output
        The folder. Each run has its own within, as `simulate` writes it.
    results
        Columns of the history or expressions of them, which are taken at the end of each run. By default, the totals.
    jobs
        The number of processes, by default one for each core. Under MPI, the ranks share the runs instead.
    resume, overwrite
        Go on with the sweep in the folder, or replace it. Without either, an earlier one raises a ValueError.
    progress
        Whether to show it on standard error.
    comm
        The ranks that call this together.

    Returns
    -------
    list of dict
        The rows of the table: the ``run``, its values, its results, its ``status`` and a ``message``. A run that has
        ``"failed"`` says why there, and has NaN for its results.
    """
    cases, source, folder = _cases(values), ModelFile(path, comm), Folder(output)
    if resume and overwrite:
        raise ValueError("Choose one of resume and overwrite.")
    if jobs is not None and comm.size > 1:
        raise ValueError("Under MPI the ranks share the runs. Leave out jobs, or start without mpiexec.")
    jobs = int(within("jobs", _cores() if jobs is None else jobs, 1, MAX_JOBS))
    results = _checked(source, cases[0], [results] if isinstance(results, str) else list(results or ()))
    width, model = len(str(len(cases))), str(source.path.resolve())
    runs = [Run(model, case, str(folder.path / f"run-{n:0{width}}"), results) for n, case in enumerate(cases, start=1)]
    plan = {"format": FORMAT, "model": source.text, "values": cases, "results": results}
    try:
        on_root(comm, lambda: _begin(folder, plan, resume, overwrite))
        _carry_out(runs, on_root(comm, lambda: _reopen(runs)), jobs, progress, comm)
        return on_root(comm, lambda: _write(runs, plot=True))
    finally:
        folder.release()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _cases(values: Any) -> list[dict[str, float]]:
    if isinstance(values, Mapping):
        axes = [
            list(itertools.islice(v, MAX_RUNS + 1)) if isinstance(v, Iterable) and not isinstance(v, str) else [v]
            for v in values.values()
        ]
        values = (
            dict(zip(names, point, strict=True)) for names in [list(values)] for point in itertools.product(*axes)
        )
    cases = list(itertools.islice(values, MAX_RUNS + 1)) if isinstance(values, Iterable) else []
    if len(cases) > MAX_RUNS:
        raise ValueError(f"The sweep has over {MAX_RUNS:,} runs, which is the limit. Take fewer values.")
    if not cases or not all(isinstance(case, Mapping) and case and case.keys() == cases[0].keys() for case in cases):
        raise ValueError("A sweep needs some values for one parameter or more, and the same parameters in each run.")
    return [{name: number(f"The value of {name}", value) for name, value in case.items()} for case in cases]


def _checked(source: ModelFile, case: Mapping[str, float], results: list[str]) -> list[str]:
    """Find the faults that all runs would share, with the file's own values. Return the results to take."""
    model, scope = source.build(None, None)
    history = History(model.stepper, model.probes, model.derived)
    with source.naming_faults():
        source.scope(case)
        for name in case.keys() & {"run", "status", "message"}:
            raise ValueError(f"the table of a sweep has a column {name} of its own. Rename the parameter")
        for text in results:
            Observable(f"the result {text!r}", text, history.columns, scope)
    return list(dict.fromkeys(results)) or [f"total_{name}" for name in model.stepper.problem.species]


def _begin(folder: Folder, plan: dict[str, Any], resume: bool, overwrite: bool) -> None:
    folder.acquire()
    record, old = folder.path / "sweep.json", [path.parent for path in folder.path.glob("run-[0-9]*/*.json")]
    if resume and record.exists():
        try:
            earlier = json.loads(record.read_bytes())
            changed = [key for key in plan if earlier[key] != plan[key]]
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"'{record}' is broken. Start again with --overwrite.") from None
        if changed:
            raise ValueError(
                f"Cannot resume '{folder.path}', as its {changed[0]} changed. Undo that, or use another folder."
            )
        return
    if (record.exists() or old or (folder.path / "sweep.csv").exists()) and not overwrite:
        raise ValueError(
            f"'{folder.path}' already holds a sweep. Use --resume to go on with it, --overwrite to replace it, or "
            "another folder."
        )
    for path in set(old):
        shutil.rmtree(path)
    with replacing(record) as partial:
        partial.write_text(json.dumps(plan, indent=1))


def _reopen(runs: Sequence[Run]) -> list[Run]:
    """Return the runs that are not done. A failed one waits again, as the cause may have been a kill or a full disk."""
    left = [run for run in runs if (run.outcome() or {}).get("status") != "done"]
    for run in left:
        run.record.unlink(missing_ok=True)
    return left


def _carry_out(runs: list[Run], left: list[Run], jobs: int, progress: bool, comm: MPI.Comm) -> None:
    meter, written, waiting = Meter() if progress and not comm.rank else None, time.monotonic(), left.copy()

    def watch() -> None:
        nonlocal written
        waiting[:] = [run for run in waiting[: 2 * MAX_JOBS] if not run.record.exists()] + waiting[2 * MAX_JOBS :]
        if meter:
            meter.show(1 - len(waiting) / max(len(left), 1), f"{len(runs) - len(waiting)} of {len(runs)} runs")
        if not comm.rank and time.monotonic() - written > _TABLE_INTERVAL:
            _write(runs, plot=False)
            written = time.monotonic()
        if caught:
            raise Stopped(max(caught), "")

    try:
        with catching_signals() as caught:
            watch()
            if comm.size == 1 and min(jobs, len(left)) > 1:
                share(left, min(jobs, len(left)), watch)
            else:
                for run in left[comm.rank :: comm.size]:
                    run.carry_out()
                    watch()
            comm.barrier()
            watch()
    except Stopped as stop:
        done = sum(row["status"] != "waiting" for row in ([] if comm.rank else _write(runs, plot=False)))
        raise Stopped(stop.number, f"after {done} of {len(runs)} runs") from None
    finally:
        if meter:
            meter.close()


def _write(runs: Sequence[Run], *, plot: bool) -> list[Row]:
    """Write the table as it stands, and return its rows."""
    folder, rows, names = Folder(runs[0].folder).path.parent, [], runs[0].results
    for run in runs:
        found = run.outcome() or {"status": "waiting", "message": "", "results": None}
        results = found.pop("results") or dict.fromkeys(names, math.nan)
        rows.append({"run": os.path.basename(run.folder), **run.values, **results, **found})
    with replacing(folder / "sweep.csv") as partial:
        partial.write_bytes(
            format_rows([list(rows[0]), *(["" if v != v else v for v in row.values()] for row in rows)])
        )
    if plot:
        _draw(rows, list(runs[0].values), names).savefig(folder / "sweep.png", dpi=130)
    return rows


def _draw(rows: Sequence[Row], parameters: Sequence[str], results: Sequence[str]) -> Figure:
    """Draw each result against the parameter with the most values, with a line for each setting of the others."""
    counts = {name: len({row[name] for row in rows}) for name in parameters}
    along, lines = max(counts, key=counts.__getitem__), dict[str, list[Row]]()
    for row in sorted(rows, key=lambda row: row[along]):
        lines.setdefault(", ".join(f"{n} = {row[n]:g}" for n in parameters if n != along and counts[n] > 1), []).append(
            row
        )
    across = min(len(results), 3)
    down = math.ceil(len(results) / across)
    figure = Figure((4.6 * across + 1, 3.6 * down), layout="constrained")
    for index, result in enumerate(results, start=1):
        axes = figure.add_subplot(down, across, index)
        for label, own in lines.items():
            axes.plot([row[along] for row in own], [row[result] for row in own], "o-", markersize=4, label=label)
        for axis, name in (("x", along), ("y", result)):
            getattr(axes, f"set_{axis}label")(name, parse_math=False)
            found = [row[name] for row in rows if math.isfinite(row[name])]
            if found and 0 < _DECADES * min(found) < max(found):
                getattr(axes, f"set_{axis}scale")("log")
        if index == 1 and 1 < len(lines) <= _MOST_LABELS:
            axes.legend(fontsize="small")
    if failed := sum(row["status"] == "failed" for row in rows):
        figure.suptitle(f"{failed} of {len(rows)} runs failed, and are left out")
    return figure
