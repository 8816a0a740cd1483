"""SBML's events at given times. All that they change is in fields, so a checkpoint needs nothing more."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from ufl import classes

from ...discrete.pointwise import Pointwise
from ...symbolic.expressions import Symbol, symbols
from ...symbolic.polynomial import ONE, whole_terms
from ...symbolic.tape import OPERATIONS, Tape
from .mathml import divide, truth
from .meaning import Meaning, inside

_JUST_AFTER, _JUST_AFTER_ZERO = 1e-14, 1e-30  # a later time that rounding keeps apart, and that no model resolves
_TIME = Symbol("the time")
_RELATIONS = classes.EQ, classes.NE, classes.LT, classes.LE, classes.GT, classes.GE


class Firing(NamedTuple):
    """An event that takes place at ``time``. An ``early`` one takes its values from before all others of that time."""

    time: float
    triggered: float
    early: bool
    event: Any


def schedule(meaning: Meaning, start: float) -> dict[float, list[Firing]]:
    """Return what takes place at each time, in order."""
    firings: list[Firing] = []
    for event in meaning.symbols.model.events:
        if event.isSetTrigger() and event.getTrigger().isSetMath():
            with inside(_label(event)):
                firings += _firings(meaning, event, start)
    times: dict[float, list[Firing]] = {}
    for firing in sorted(firings, key=lambda firing: firing.time):
        times.setdefault(firing.time, []).append(firing)

    def priority(firing: Firing) -> float:
        with inside(_label(firing.event)):
            return _number(meaning.at(firing.time), firing.event.getPriority(), "priority", -math.inf)

    return {t: sorted(group, key=priority, reverse=True) if group[1:] else group for t, group in times.items()}


def _number(meaning: Meaning, part: Any, what: str, default: float) -> float:
    if part is None or not part.isSetMath():
        return default
    if not isinstance(value := meaning.math(part.getMath()), float) or math.isnan(value):
        raise ValueError(f"the {what} depends on the state or is undefined, which is not supported")
    return value


def _label(event: Any) -> str:
    return f"the event {event.getId() or event.getName() or 'without a name'!r}"


def _firings(meaning: Meaning, event: Any, start: float) -> Iterator[Firing]:
    trigger, early = event.getTrigger(), event.getUseValuesFromTriggerTime()
    condition = truth(meaning.at(_TIME).translate(trigger.getMath(), {}))
    for rise, fall in _spans(condition, start, trigger.getInitialValue()):
        if (delay := _number(meaning.at(rise), event.getDelay(), "delay", 0.0)) < 0:
            raise ValueError("the delay is negative")
        time = float(f"{rise + delay:.15g}") if rise + delay != start else start
        if time == math.inf or (delay and not trigger.getPersistent() and fall < time):
            continue
        firing = Firing(time, rise, early, event)
        if delay and early and any(map(symbols, _assignments(meaning, firing).values())):
            raise ValueError("a delayed assignment uses the state at the time of the trigger, which is not supported")
        yield firing


def _spans(condition: Any, start: float, before: bool) -> list[tuple[float, float]]:
    """Return each time at which a trigger turns true, with that at which it turns false again."""
    if state := [name for name in symbols(condition) if name != _TIME.name]:
        raise ValueError(f"the trigger depends on the state ({', '.join(state[:5])}). Only events at given times work")
    if isinstance(condition, float):
        return [(start, math.inf)] if condition and not before else []
    logic = Tape(condition, is_input=lambda node: isinstance(node, _RELATIONS))
    lines = [(OPERATIONS[type(relation)], *_line(relation)) for relation in logic.inputs]

    def holds(t: float, just_after: bool) -> bool:
        return logic([compare(slope * (np.sign(t - root) or just_after), 0) for compare, slope, root in lines])

    spans: list[tuple[float, float]] = []
    for t in sorted({start, *(root for *_, root in lines if start < root < math.inf)}):
        # With time > 0, the first output still shows the file's initial values.
        after = t + max(_JUST_AFTER * abs(t), _JUST_AFTER_ZERO) if t == start else t
        for when, now in ((t, holds(t, False)), (after, holds(t, True))):
            if now and not before:
                spans.append((when, math.inf))
            elif before and not now and spans:
                spans[-1] = spans[-1][0], t
            before = now
    return spans


def _line(relation: Any) -> tuple[int, float]:
    """Return the sign of the slope of a relation's left side less its right, and the time at which they meet."""
    terms, time = whole_terms(relation.ufl_operands[0] - relation.ufl_operands[1]), frozenset([(_TIME.name, 1)])
    if terms is None or set(terms) - {ONE} != {time} or math.isnan(root := -terms.get(ONE, 0.0) / terms[time]):
        raise ValueError("the trigger does not compare the time with given times, so it is not supported")
    return 1 if terms[time] > 0 else -1, float(f"{root:.15g}") + 0.0


def _assignments(meaning: Meaning, firing: Firing, state: Mapping[str, Any] | None = None) -> dict[str, Any]:
    then = meaning.at(firing.triggered if firing.early else firing.time, state)
    with inside(_label(firing.event)):
        return {
            a.getVariable(): divide(then.math(a.getMath()), then.per_level(a.getVariable()))
            for a in firing.event.event_assignments
            if a.isSetMath()
        }


def changes(meaning: Meaning, firings: list[Firing], state: Mapping[str, Any]) -> dict[str, Any]:
    """Return the new value of each field that the events of one time change."""
    changed: dict[str, Any] = {}
    for firing in firings:
        changed |= _assignments(meaning, firing, state if firing.early else {**state, **changed})
    return changed


def action(meaning: Meaning, firings: list[Firing]) -> Callable[[Any], None]:
    """Return the callable that makes the events of one time take place in a stepper."""
    changed = changes(meaning, firings, {name: Symbol(name) for name in meaning.symbols.fields})
    label = " and ".join(_label(firing.event) for firing in firings)

    def act(stepper: Any) -> None:
        problem, values = stepper.problem, stepper.concentrations.read()
        new = Pointwise(problem.space, problem.time, problem.species, changed)(values, stepper.t)
        for name, row in new.items():
            index = problem.species.index(name)
            row = np.where(problem.places[index].present, row, 0.0)
            # No StepError, as that would leave a checkpoint which is past the event.
            what = f"value that {label} gives {name} at t = {stepper.t:.6g}"
            problem.space.require(what, row, signed=problem.signed[index])
            values[index] = row
        stepper.concentrations.write(values)

    return act
