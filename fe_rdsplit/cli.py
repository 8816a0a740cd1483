"""The command ``fe-rdsplit``. It imports Firedrake only when it needs it, so that ``--help`` is quick."""

import argparse
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO, TextIOWrapper

from .arguments import parse


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    # MPI has not started yet, so ask the launcher.
    speaks = all(os.environ.get(name, "0") == "0" for name in ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK"))
    try:
        with (
            redirect_stdout(sys.stdout if speaks else StringIO()),
            redirect_stderr(sys.stderr if speaks else StringIO()),
        ):
            options = parse(arguments)
    except SystemExit as stop:
        return int(stop.code or 0) if speaks else 0  # a failure here would end rank 0 before it has spoken

    def say(text: object, prefix: str = "") -> None:
        if speaks:
            print(f"{prefix}{' '.join(str(text).splitlines())}", file=sys.stderr, flush=True)

    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the locale
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    warnings.showwarning = lambda message, *details, **more: say(message, "fe-rdsplit: warning: ")
    try:
        _COMMANDS[options.command](options, speaks)
    except KeyboardInterrupt as stop:
        say(f"{stop} Continue with --resume." if str(stop) else "Interrupted.")
        return 128 + getattr(stop, "number", 2)
    except Exception as error:
        foreseen = isinstance(error, ValueError | OSError | ImportError) or type(error).__name__ == "StepError"
        if options.traceback and (speaks or not foreseen):
            traceback.print_exc()
        if foreseen:
            say(str(error).removeprefix(f"[Errno {getattr(error, 'errno', None)}] "), "fe-rdsplit: error: ")
        else:
            _abort(error)
        return 1
    return 0


def _abort(error: Exception) -> None:
    """Report an error that other ranks may not share, and end them so that none waits for ever."""
    cause = " ".join(str(error).split())[:300]
    print(
        f"fe-rdsplit: error: {type(error).__name__}: {cause} (--traceback shows where)",
        file=sys.stderr,
        flush=True,
    )
    if (mpi := sys.modules.get("mpi4py.MPI")) and mpi.COMM_WORLD.size > 1:
        mpi.COMM_WORLD.Abort(1)


def _start_firedrake(options: argparse.Namespace) -> None:
    """PETSc reads the command line as Firedrake loads, and should see only its own part."""
    whole, sys.argv = sys.argv, [sys.argv[0], *options.petsc]
    import firedrake  # noqa: F401

    sys.argv = whole


def _run(options: argparse.Namespace, speaks: bool) -> None:
    _start_firedrake(options)
    from .io.model import read_model
    from .io.output.folder import Folder
    from .progress import Progress
    from .simulation import simulate_model

    recorded = Folder(options.output).last_run().get("values", {}) if options.resume else {}
    model = read_model(options.model, values=recorded | options.values)
    stepper, end = model.stepper, model.end if options.end is None else options.end
    progress = Progress(stepper.t if end is None else end)
    try:
        observers = [] if options.quiet or end is None else [progress]
        simulate_model(
            model, options.output, end, resume=options.resume, overwrite=options.overwrite, observers=observers
        )
    finally:
        progress.close()
    if speaks and not options.quiet:
        steady = "a steady state at " if end is not None and stepper.t < end else ""
        reached = f"{steady}t = {stepper.t:.9g} in {stepper.statistics.summary()}"
        print(f"Reached {'the steady state' if end is None else reached}. Results: {options.output}")


def _check(options: argparse.Namespace, speaks: bool) -> None:
    _start_firedrake(options)
    from mpi4py import MPI

    from .fit.search import Search
    from .io.model.reader import ModelFile
    from .io.output.history import History
    from .io.output.report import report

    model, _ = (source := ModelFile(options.model, MPI.COMM_WORLD)).build(options.values, None)
    History(model.stepper, model.probes, model.derived)  # checks the probes
    text = report(model.stepper, model.derived, model.units, model.notes)
    if "fit" in source.tables:
        text += "\nFit\n" + "".join(f"  {line}\n" for line in Search(source, options.values).describe())
    if speaks:
        print(text, end="")


def _sweep(options: argparse.Namespace, speaks: bool) -> None:
    _start_firedrake(options)
    from .sweep import sweep_model

    values, count = options.values, max(map(len, options.values.values()))
    if options.list:
        values = [{name: own[run % len(own)] for name, own in values.items()} for run in range(count)]
    earlier = {"resume": options.resume, "overwrite": options.overwrite}
    rows = sweep_model(
        options.model,
        values,
        options.output,
        results=options.y,
        jobs=options.jobs,
        progress=not options.quiet,
        **earlier,
    )
    failed, doubtful = (sum(bool(row["message"]) and row["status"] == s for row in rows) for s in ("failed", "done"))
    table = os.path.join(options.output, "sweep.csv")
    if failed == len(rows):
        raise ValueError(f"All runs failed, as {table} shows. The first said: {rows[0]['message']}")
    if failed or doubtful:
        warnings.warn(f"Of {len(rows)} runs, {failed} failed and {doubtful} had warnings. See {table}.", stacklevel=1)
    if speaks and not options.quiet:
        print(f"Finished {len(rows)} runs. Results: {table}")


def _fit(options: argparse.Namespace, speaks: bool) -> None:
    _start_firedrake(options)
    from .fit.search import TRIALS, fit_model

    earlier = {"resume": options.resume, "overwrite": options.overwrite}
    trials = TRIALS if options.trials is None else options.trials
    fit = fit_model(
        options.model, options.output, values=options.values, trials=trials, progress=not options.quiet, **earlier
    )
    if speaks and not options.quiet:
        print(f"{fit.summary(notes=False)}\nResults: {options.output}")


def _plot(options: argparse.Namespace, speaks: bool) -> None:
    if speaks:
        sys.argv = sys.argv[:1]  # an expression loads Firedrake, and PETSc would read the options
        from .plot import plot_results

        files = plot_results(
            options.output,
            t=options.time,
            species=options.species,
            cut=options.slice,
            gif=options.gif,
            y=options.y,
            x=options.x,
            log=options.log,
        )
        print(*files, sep="\n")


_COMMANDS = {"run": _run, "check": _check, "plot": _plot, "sweep": _sweep, "fit": _fit}
