"""The runs that predict the data, for any values of the parameters."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..control.constants import AIM
from ..errors import NoDerivativeError, StepError
from ..io.model.reader import Model, ModelFile
from ..io.model.scope import Scope
from ..io.output.history import History
from ..simulation import solve_steady
from ..support.parallel import Array
from .readings import Recorder, is_profile, recorder
from .tables import Data

MAX_RUNS = 1000  # in one trial
_STEADY = 1e-6  # the accuracy that is taken for a steady state
_STUCK = 100, 10_000  # A run that takes so many times the steps of the first, and so many more, counts as failed.


class Part(NamedTuple):
    """Some ``data``, and their ``rows`` among those of all files. They may all be ``at_one_time``."""

    data: Data
    rows: NDArray
    at_one_time: bool


class Experiment:
    """One run of a model file with some ``values`` set, which predicts some ``parts`` of the data.

    Attributes
    ----------
    varied, differenced
        The fitted parameters that have sensitivities here, and those that have none, with the cause.
    """

    def __init__(self, source: ModelFile, values: Mapping[str, Any], parts: Sequence[Part]) -> None:
        self._source, self._values, self._parts, self._most_steps = source, values, parts, math.inf
        self.rows = np.concatenate([part.rows for part in parts])
        self.varied, self.differenced = list[str](), dict[str, str]()

    def choose_derivatives(self, values: Mapping[str, Any], fitted: Sequence[str]) -> None:
        """Check all that needs no step, and find out which of the ``fitted`` parameters have sensitivities."""

        def cause(names: Sequence[str]) -> str | None:
            try:
                with warnings.catch_warnings(action="ignore"):
                    self._prepare(values, names)
            except ValueError as error:
                return error.cause if isinstance(error, NoDerivativeError) else f"this stands in the way: {error}"
            return None

        names = [name for name in fitted if name not in self._values]
        if cause(names):
            with warnings.catch_warnings(action="ignore"):
                self._prepare(values, [])  # a fault of the model itself is an error
            self.differenced = {name: found for name in names if (found := cause([name]))}
        self.varied = [name for name in names if name not in self.differenced]

    def _prepare(self, values: Mapping[str, Any], varied: Sequence[str]) -> tuple[Model, list[Recorder]]:
        model, scope = self._source.build({**values, **self._values}, varied, if_used=True)
        with self._source.naming_faults():
            history = History(model.stepper, model.probes, model.derived)
            recorders = [recorder(p.data, model, scope, history, at_one_time=p.at_one_time) for p in self._parts]
            for own, (data, *_) in zip(recorders, self._parts, strict=True):
                own.require_derivatives()
                if own.times[0] < model.stepper.t:
                    raise ValueError(
                        f"{data.file} has the time {own.times[0]:g}, before the start at {model.stepper.t:g}"
                    )
        return model, recorders

    def differentiate(self, values: Mapping[str, Any], after_step: Callable[[], None]) -> Array:
        """Call `predict` for the ``varied`` parameters. If only their sensitivities fail, they are varied no more."""
        try:
            return self.predict(values, self.varied, after_step)
        except StepError as error:
            if not self.varied:
                raise
            found = self.predict(values, [], after_step)
            self.differenced |= dict.fromkeys(self.varied, f"a run with sensitivities failed: {error}")
            self.varied = []
            return found

    def predict(self, values: Mapping[str, Any], varied: Sequence[str], after_step: Callable[[], None]) -> Array:
        """Return a column for each of the ``rows``: the prediction, and its derivative by each of the ``varied``."""
        model, recorders = self._prepare(values, varied)
        stepper, due = model.stepper, [set(own.times.tolist()) for own in recorders]
        stepper.begin()
        if model.end is None:
            solve_steady(stepper, model.steady)
        for time in sorted(set().union(*due)):
            while stepper.t < time:
                stepper.advance(time)
                after_step()
                if stepper.statistics.steps + stepper.statistics.substeps > self._most_steps:
                    raise StepError(
                        f"By t = {stepper.t:.6g}, the run had taken {_STUCK[0]} times the steps of the first."
                    )
                for own in recorders:
                    if own.every_step and stepper.t not in own.times:
                        own.record()
            for own, times in zip(recorders, due, strict=True):
                if time in times:
                    own.record()
        after_step()
        if self._most_steps == math.inf:
            self._most_steps = _STUCK[0] * (stepper.statistics.steps + stepper.statistics.substeps) + _STUCK[1]
        results = [own.result() for own in recorders]
        for found, (data, *_) in zip(results, self._parts, strict=True):
            for row in np.flatnonzero(~np.isfinite(found).all(axis=0))[:1]:
                what = "The derivative of " * bool(np.isfinite(found[0, row])) + data.observe
                raise StepError(f"{what} has no finite value for the row at {data.x[row]:.6g} in {data.file}.")
        return np.hstack(results)


def accuracy_of(model: Model, source: ModelFile, scope: Scope) -> float:
    """Return about by what share a run errs."""
    time = source.tables.get("time")
    return _STEADY if model.end is None else scope.number("tolerance", time.get("tolerance", AIM))


def plan(source: ModelFile, given: dict[str, Any], data: Sequence[Data], fitted: Sequence[str]) -> list[Experiment]:
    """Return the runs of a trial, in all of which some values are ``given``. Files that set the same share one."""
    runs: dict[str, tuple[dict[str, Any], list[Part]]] = {}
    first = 0
    for own in data:
        rows, first = first + np.arange(len(own.x)), first + len(own.x)
        parts = [(own.values, Part(own, rows, False))]
        if own.against and not is_profile(own) and _is_number(own.against, source.scope(given | own.values)):
            if own.against in (*fitted, *own.values):
                raise ValueError(f"{own.label} is against {own.against}, so that can be neither fitted nor set")
            groups = ((value, own.x == value) for value in np.unique(own.x)[: MAX_RUNS + 1].tolist())
            parts = [(own.values | {own.against: v}, Part(replace(own, x=own.x[i]), rows[i], True)) for v, i in groups]
        for values, part in parts:
            runs.setdefault(repr(sorted(values.items())), (values, []))[1].append(part)
        if len(runs) > MAX_RUNS:
            raise ValueError(f"the data need over {MAX_RUNS:,} runs for each trial. Thin {own.file}")
    return [Experiment(source, *run) for run in runs.values()]


def _is_number(name: str, scope: Scope) -> bool:
    with suppress(ValueError):  # it needs the mesh, as a table does
        return name in scope and isinstance(scope.expression(name, name), float)
    return False
