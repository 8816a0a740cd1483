"""Run SBML files through model files, and count those that are right, refused and wrong.

    ./run python benchmarks/sbml_suite.py FOLDER [--cache FILE] [--only NAME ...]

A case of the SBML Test Suite, which has NAME-settings.txt and NAME-results.csv beside it, is held to its own
tolerances. Any other file is compared with libRoadRunner (pip install libroadrunner), to a thousandth of each
species' largest value. A species whose reference goes below zero is declared signed.

The tolerance bounds the error of a step, which a sensitive model amplifies. So a case that misses is run once more
with a hundredth of it, and is counted apart if it is then right.
"""

import argparse
import json
import signal
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import libsbml
import numpy as np

from fe_rdsplit import StepError, read_model
from fe_rdsplit.discrete.pointwise import Pointwise

VERDICTS = {
    "right": "within the tolerances",
    "sensitive": "within them, but only with a hundredth of the tolerance",
    "refused": "an error on reading",
    "stopped": "an error during the run",
    "warned": "outside the tolerances, after a warning",
    "wrong": "outside the tolerances, without a word",
    "crashed": "any other exception",
    "slow": "over the time limit",
    "unjudged": "accepted, but libRoadRunner has no result",
}


class Reference(NamedTuple):
    """The right ``columns`` at ``times``, the error ``allowed`` in each, and the names of those that are amounts."""

    times: np.ndarray
    columns: dict[str, np.ndarray]
    allowed: dict[str, np.ndarray]
    amounts: list[str]


def from_suite(settings_file: Path) -> Reference:
    lines = (line.partition(":") for line in settings_file.read_text().splitlines())
    settings = {key: value.replace(",", " ").split() for key, _, value in lines}
    results = settings_file.with_name(settings_file.name.replace("settings.txt", "results.csv"))
    times, *table = np.loadtxt(results, delimiter=",", skiprows=1, ndmin=2).T
    columns = dict(zip(settings["variables"], table, strict=True))
    absolute, relative = (float(settings[key][0]) for key in ("absolute", "relative"))
    return Reference(times, columns, {s: absolute + relative * abs(c) for s, c in columns.items()}, settings["amount"])


def from_roadrunner(file: Path, model: libsbml.Model, end: float) -> Reference:
    import roadrunner

    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    runner = roadrunner.RoadRunner(str(file))
    species = [s.getId() for s in model.species]
    driven = [rule.getVariable() for rule in model.rules if rule.isRate() and rule.getVariable() not in species]
    smallest = min([1.0, *(c.getSize() for c in model.compartments if c.getSize() > 0)])
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-16 * smallest
    runner.integrator.maximum_num_steps = 1_000_000
    times = end * np.linspace(0, 1, 11) ** 2 * (1 - 1e-3 / np.pi)  # beside the round times of events
    times, *table = np.array(
        runner.simulate(times=list(times), selections=["time", *map("[{}]".format, species), *driven])
    ).T
    columns = dict(zip(species + driven, table, strict=True))
    floor = 1e-12 * max(np.nanmax(abs(c)) for c in columns.values())
    return Reference(times, columns, {s: 1e-3 * np.nanmax(abs(c)) + floor for s, c in columns.items()}, [])


def model_file(file: Path, model: libsbml.Model, reference: Reference | None, tolerance: float) -> str:
    columns, amounts = (reference.columns, reference.amounts) if reference else ({}, [])
    ruled = {rule.getVariable() for rule in model.rules if rule.isAssignment()}
    lines = [
        'mesh = { shape = "interval", cells = 1 }',
        f"sbml = {{ file = {json.dumps(str(file.resolve()))}, diffusivity = 0 }}",
        f"time = {{ end = {reference.times[-1] if reference else 1}, tolerance = {tolerance} }}",
    ]
    for name, column in columns.items():
        species, expression = model.getSpecies(name), f"[{name}]"
        if species is not None:
            changes = not (species.getBoundaryCondition() or species.getConstant()) or model.getRateRule(name)
            if changes and name not in ruled and column.min() < -1e-9 * abs(column).max():
                lines.append(f"species.{name}.signed = true")
            compartment = model.getCompartment(species.getCompartment())
            if name in amounts and (compartment.isSetSize() or compartment.getSpatialDimensionsAsDouble() != 0):
                expression += f" * [{species.getCompartment()}]"
        lines.append(f'output.derived."{name} " = "{expression}"')
    return "\n".join(lines)


def judge(file: Path, folder: Path, end: float, tolerance: float) -> tuple[str, str]:
    document = libsbml.readSBMLFromFile(str(file))
    settings, reference = file.with_name(f"{name_of(file)}-settings.txt"), None
    try:
        reference = from_suite(settings) if settings.exists() else from_roadrunner(file, document.model, end)
    except (RuntimeError, ValueError) as error:
        missing = str(error)
    (folder / "model.toml").write_text(model_file(file, document.model, reference, tolerance))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            model = read_model(folder / "model.toml")
        except ValueError as error:
            return "refused", str(error).split("': ", 1)[-1]
        if reference is None:
            return "unjudged", missing
        stepper, problem, rows = model.stepper, model.stepper.problem, []
        measure = Pointwise(problem.space, problem.time, problem.species, model.derived)
        try:
            for t in reference.times:
                stepper.run(t)
                rows.append([row[0] for row in measure(stepper.state.values, stepper.t).values()])
        except (StepError, ValueError) as error:
            return "stopped", str(error)
    misses = {}
    for (name, right), found in zip(reference.columns.items(), np.transpose(rows), strict=True):
        with np.errstate(all="ignore"):
            same = (found == right) | (np.isnan(found) & np.isnan(right))
            misses[name] = np.where(
                same, 0, np.nan_to_num(abs(found - right) / reference.allowed[name], nan=np.inf)
            ).max()
    worst = max(misses, key=misses.__getitem__)
    said = [str(w.message) for w in caught if w.category is UserWarning and "no effect" not in str(w.message)]
    detail = (
        f"{worst} is off by {misses[worst]:.2g} tolerances after {stepper.statistics.steps} steps. {' '.join(said)}"
    )
    return "right" if misses[worst] <= 1 else "warned" if said else "wrong", detail


def name_of(file: Path) -> str:
    return file.stem.partition("-sbml-")[0]


def out_of_time(*details: object) -> None:
    raise TimeoutError


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cache", type=Path, help="keep the verdicts in this file, and skip those that it has")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="run these cases alone")
    parser.add_argument("--tolerance", type=float, default=1e-5, help="of the steps")
    parser.add_argument("--end", type=float, default=10, help="the end time for libRoadRunner")
    parser.add_argument("--seconds", type=int, default=120, help="the time limit of a case")
    options = parser.parse_args()
    files = {name_of(file): file for file in sorted(options.folder.rglob("*.xml")) if "sedml" not in file.name}
    verdicts = json.loads(options.cache.read_text()) if options.cache and options.cache.exists() else {}
    signal.signal(signal.SIGALRM, out_of_time)
    with tempfile.TemporaryDirectory() as folder:
        for name in (name for name in options.only or files if name not in verdicts):
            began = time.monotonic()
            signal.alarm(options.seconds)
            try:
                verdicts[name] = judge(files[name], Path(folder), options.end, options.tolerance)
                if verdicts[name][0] == "wrong":
                    verdict, detail = judge(files[name], Path(folder), options.end, options.tolerance / 100)
                    verdicts[name] = ("sensitive", detail) if verdict == "right" else verdicts[name]
            except Exception as error:
                late = time.monotonic() - began >= options.seconds
                verdicts[name] = "slow" if late else "crashed", repr(error)
            signal.alarm(0)
            print(
                f"{name} {verdicts[name][0]} ({time.monotonic() - began:.1f} s): {verdicts[name][1][:300]}", flush=True
            )
            if options.cache:
                options.cache.write_text(json.dumps(verdicts, indent=0))
    counts = Counter(verdicts[name][0] for name in options.only or files)
    print(*(f"{counts[verdict]:5} {verdict}: {meaning}" for verdict, meaning in VERDICTS.items()), sep="\n")


if __name__ == "__main__":
    main()
