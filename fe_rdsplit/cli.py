"""The command ``fe-rdsplit``. It imports Firedrake only when it needs it, so that ``--help`` is quick."""

import argparse
import os
import re
import sys
import traceback
import warnings
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO, TextIOWrapper

from .support.version import __version__


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    # MPI has not started yet, so ask the launcher.
    speaks = all(os.environ.get(name, "0") == "0" for name in ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK"))
    try:
        with (
            redirect_stdout(sys.stdout if speaks else StringIO()),
            redirect_stderr(sys.stderr if speaks else StringIO()),
        ):
            options = _parse(arguments)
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
        options.command(options, speaks)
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


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="fe-rdsplit", description="Simulate reaction-diffusion systems.")
    parser.add_argument("--version", action="version", version=f"fe-rdsplit {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    run = commands.add_parser("run", help="run a model file", epilog="Options with one dash go to PETSc.")
    run.add_argument("model", metavar="MODEL", help="a TOML model file")
    run.add_argument("--output", required=True, metavar="DIR", help="the folder for the results")
    earlier = run.add_mutually_exclusive_group()
    earlier.add_argument("--resume", action="store_true", help="continue from the checkpoint in DIR")
    earlier.add_argument("--overwrite", action="store_true", help="replace the results in DIR")
    run.add_argument("--end", type=float, metavar="T", help="run to this time, not to the model's end")
    run.add_argument("--quiet", action="store_true", help="show no progress")

    check = commands.add_parser("check", help="describe a model and its guarantees, without running it")
    check.add_argument("model", metavar="MODEL", help="a TOML model file")

    plot = commands.add_parser("plot", help="draw the results of a run, into their folder")
    plot.add_argument("output", metavar="DIR", help="the folder of a run")
    plot.add_argument("--time", type=float, metavar="T", help="show the output nearest to T (default: the last)")
    plot.add_argument("--species", action="append", metavar="NAME", help="show this one; repeat for more")
    plot.add_argument("--slice", type=_cut, default="z", metavar="x|y|z[=VALUE]", help="where to cut a 3D mesh")
    plot.add_argument("--gif", action="store_true", help="also animate the fields")
    plot.add_argument(
        "--y", action="append", metavar="COLUMN", help="draw only this column or expression; repeat for more"
    )
    plot.add_argument("--x", default="t", metavar="COLUMN", help="against this one (default: t)")
    plot.add_argument("--log", choices=["x", "y", "xy"], default="", help="make these axes logarithmic")

    for subparser, command in ((run, _run), (check, _check), (plot, _plot)):
        subparser.add_argument("--traceback", action="store_true", help="show where an error arose")
        subparser.set_defaults(command=command)
    words = list(sys.argv[1:] if arguments is None else arguments)
    for index in reversed(range(len(words) - 1)):  # an expression may start with a minus
        if words[index] in ("--x", "--y") and re.match("-[^-]", words[index + 1]):
            words[index : index + 2] = ["=".join(words[index : index + 2])]
    options, rest = parser.parse_known_args(words)
    if rest and (options.command is not _run or not re.match(r"-\w\w", rest[0]) or any(w[:2] == "--" for w in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    options.petsc = rest
    return options


def _cut(text: str) -> tuple[str, float | None]:
    axis, _, position = text.lower().replace(" ", "").partition("=")
    if axis not in ("x", "y", "z") or not re.fullmatch(r"([-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?)?", position):
        raise argparse.ArgumentTypeError(f"expected an axis and a position, such as z=0.5, not {text!r}")
    return axis, float(position) if position else None


def _start_firedrake(options: argparse.Namespace) -> None:
    """PETSc reads the command line as Firedrake loads, and should see only its own part."""
    whole, sys.argv = sys.argv, [sys.argv[0], *options.petsc]
    import firedrake  # noqa: F401

    sys.argv = whole


def _run(options: argparse.Namespace, speaks: bool) -> None:
    _start_firedrake(options)
    from .io.model import read_model
    from .progress import Progress
    from .simulation import simulate

    model = read_model(options.model)
    stepper, end = model.stepper, model.end if options.end is None else options.end
    progress = Progress(stepper.t if end is None else end)
    try:
        simulate(
            stepper,
            end,
            options.output,
            every=model.every,
            probes=model.probes,
            derived=model.derived,
            steady=model.steady,
            resume=options.resume,
            overwrite=options.overwrite,
            observers=[] if options.quiet or end is None else [progress],
            model=model.text,
        )
    finally:
        progress.close()
    if speaks and not options.quiet:
        steady = "a steady state at " if end is not None and stepper.t < end else ""
        reached = f"{steady}t = {stepper.t:.9g} in {stepper.statistics.summary()}"
        print(f"Reached {'the steady state' if end is None else reached}. Results: {options.output}")


def _check(options: argparse.Namespace, speaks: bool) -> None:
    _start_firedrake(options)
    from .io.model import read_model
    from .io.output.history import History
    from .io.output.report import report

    model = read_model(options.model)
    History(model.stepper, model.probes, model.derived)  # checks the probes
    text = report(model.stepper, model.derived, model.units, model.notes)
    if speaks:
        print(text, end="")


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
