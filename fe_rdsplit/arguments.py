"""The arguments of the command ``fe-rdsplit``."""

import argparse
import math
import re
import sys
from collections.abc import Sequence

from .support.version import __version__

_MOST_VALUES = 10_000  # of one parameter in a sweep


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    """Return the options, with the name of the ``command`` and the words for ``petsc``."""
    parser = argparse.ArgumentParser(prog="fe-rdsplit", description="Simulate reaction-diffusion systems.")
    parser.add_argument("--version", action="version", version=f"fe-rdsplit {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")
    run = commands.add_parser("run", help="run a model file", epilog="Options with one dash go to PETSc.")
    check = commands.add_parser("check", help="describe a model and its guarantees, without running it")
    plot = commands.add_parser("plot", help="draw the results of a run, into their folder")
    sweep = commands.add_parser("sweep", help="run a model file for many values of its parameters")
    fit = commands.add_parser("fit", help="fit the parameters of a model file to the data that it names")

    for command in (run, check, sweep, fit):
        command.add_argument("model", metavar="MODEL", help="a TOML model file")
    for command in (run, check, fit):
        text = "give a parameter another value; repeat for more"
        command.add_argument("--set", action="append", type=_setting, default=[], metavar="NAME=VALUE", help=text)
    for command, start in ((run, "the checkpoint"), (sweep, "the runs"), (fit, "the best values")):
        command.add_argument("--output", required=True, metavar="DIR", help="the folder for the results")
        earlier = command.add_mutually_exclusive_group()
        earlier.add_argument("--resume", action="store_true", help=f"continue from {start} in DIR")
        earlier.add_argument("--overwrite", action="store_true", help="replace the results in DIR")
        command.add_argument("--quiet", action="store_true", help="show no progress")
    run.add_argument("--end", type=float, metavar="T", help="run to this time, not to the model's end")
    fit.add_argument("--trials", type=int, metavar="N", help="try at most N sets of values (default: 200)")
    _add_sweep(sweep)
    _add_plot(plot)
    for command in commands.choices.values():
        command.add_argument("--traceback", action="store_true", help="show where an error arose")

    words = list(sys.argv[1:] if arguments is None else arguments)
    for index in reversed(range(len(words) - 1)):  # an expression may start with a minus
        if words[index] in ("--x", "--y") and re.match("-[^-]", words[index + 1]):
            words[index : index + 2] = ["=".join(words[index : index + 2])]
    options, rest = parser.parse_known_args(words)
    if rest and (options.command != "run" or not re.match(r"-\w\w", rest[0]) or any(w[:2] == "--" for w in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    options.petsc, options.values = rest, dict(settings := vars(options).get("set", []))
    if len(options.values) < len(settings):
        parser.error("--set names a parameter twice")
    if vars(options).get("list") and len({len(values) for values in options.values.values()} - {1}) > 1:
        parser.error("with --list, each parameter needs the same number of values, or just one")
    return options


def _add_sweep(sweep: argparse.ArgumentParser) -> None:
    text = "values of a parameter: 1,2,5 or FIRST:LAST:COUNT or FIRST:LAST:COUNT:log; repeat for more"
    sweep.add_argument("--set", action="append", type=_range, required=True, metavar="NAME=VALUES", help=text)
    sweep.add_argument("--list", action="store_true", help="take the values in step, not in all combinations")
    text = "a column of the history, or an expression, to take at the end (default: the totals); repeat for more"
    sweep.add_argument("--y", action="append", metavar="COLUMN", help=text)
    sweep.add_argument("--jobs", type=int, metavar="N", help="the number of processes (default: one for each core)")


def _add_plot(plot: argparse.ArgumentParser) -> None:
    plot.add_argument("output", metavar="DIR", help="the folder of a run")
    plot.add_argument("--time", type=float, metavar="T", help="show the output nearest to T (default: the last)")
    plot.add_argument("--species", action="append", metavar="NAME", help="show this one; repeat for more")
    plot.add_argument("--slice", type=_cut, default="z", metavar="x|y|z[=VALUE]", help="where to cut a 3D mesh")
    plot.add_argument("--gif", action="store_true", help="also animate the fields")
    plot.add_argument(
        "--y", action="append", metavar="COLUMN", help="draw only this column or expression; repeat for more"
    )
    plot.add_argument("--x", default="t", metavar="COLUMN", help="against this one (default: t)")
    plot.add_argument(
        "--log", choices=["x", "y", "xy"], default="", help="make these axes of the fields, or of --y, logarithmic"
    )


def _setting(text: str) -> tuple[str, float | str]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not name or not value:
        raise argparse.ArgumentTypeError(f"expected a name and a value, such as D=2e-9, not {text!r}")
    try:
        return name, float(value)
    except ValueError:
        return name, value  # an expression


def _range(text: str) -> tuple[str, list[float]]:
    name, _, values = (part.strip() for part in text.partition("="))
    try:
        if ":" not in values:
            return name, [float(value) for value in values.split(",")]
        first, last, count, *scale = values.split(":")
        low, high, steps = float(first), float(last), int(count) - 1
        if scale not in ([], ["log"]) or not 0 < steps < _MOST_VALUES:
            raise ValueError
        shares = [step / steps for step in range(steps + 1)]
        found = [low * math.pow(high / low, s) if scale else low * (1 - s) + high * s for s in shares]
        return name, [float(f"{value:.12g}") for value in found]
    except (ValueError, ZeroDivisionError, OverflowError):
        raise argparse.ArgumentTypeError(
            f"expected numbers such as D=1,2,5, or from 2 to {_MOST_VALUES:,} evenly spaced ones such as D=0:1:11, or "
            f"D=1e-3:1:7:log with ends of one sign, not {text!r}"
        ) from None


def _cut(text: str) -> tuple[str, float | None]:
    axis, _, position = text.lower().replace(" ", "").partition("=")
    if axis not in ("x", "y", "z") or not re.fullmatch(r"([-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?)?", position):
        raise argparse.ArgumentTypeError(f"expected an axis and a position, such as z=0.5, not {text!r}")
    return axis, float(position) if position else None
