"""Checkpoints, format 3: a NumPy archive of the state's arrays and a JSON header. Nothing is pickled."""

import json
import re
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ...discrete.state import State
from ...methods.bdf import BDF
from ...stepper import StrangStepper
from ...support.parallel import Array, on_root, warn
from ..files import replacing
from .folder import Folder
from .gather import Gatherer
from .history import MEASURED, History
from .identity import Describer, same, where
from .table import parse_columns

FORMAT = 3

Header = dict[str, Any]
Arrays = dict[str, Any]
_PLAIN: Header = {"places": {}, "surface_factor": 1.0, "symmetry": None}  # for a header that does not say
_PLAIN |= {"sensitivities": [], "solvers": []}
_ACCOUNTS = "repaired", "blended", "peak"

_NAMES_IN_FORMAT_2 = {  # of the entries of step control, with their present ones
    "patience": "last_wait",
    "charge": "step_error",
    "spent": "summed_error",
    "calmest": "least_change",
    "bend": "forcing_bend",
    "slack": "inner_tolerance",
    "ideal": "ideal_step",
}


class Checkpoint:
    """Saves and restores one stepper, on any number of ranks. Make it before the first step.

    Attributes
    ----------
    changed
        After `load`, the labels of the coefficients that are not as they were.
    """

    def __init__(self, folder: Folder, stepper: StrangStepper, gatherer: Gatherer, history: History) -> None:
        self._folder, self._path, self._history = folder, folder.checkpoint, history
        self._stepper, self._gatherer = stepper, gatherer
        problem, self._comm = stepper.problem, stepper.problem.space.comm
        describer, self.changed = Describer(problem), list[str]()
        self._network, self._coefficients = describer.network(), describer.others()
        self._legacy = [text for text, _ in Describer(problem, legacy=True).network()]
        places = {place: gatherer.identify(place) for place in dict.fromkeys(problem.places) if not place.whole}
        self.identity: Header = {
            "species": list(problem.species),
            "network": [text for text, _ in self._network],
            "places": {s: places[p] for s, p in zip(problem.species, problem.places, strict=True) if not p.whole},
            "surface_factor": problem.places.surface_factor,
            "symmetry": problem.space.symmetry,
            **gatherer.fingerprint(),
            "boundaries": [f"{bc.species} on {where(problem.boundary_tags[bc])}" for bc in problem.bcs],
        }

    def save(self, progress: dict[str, Any]) -> None:
        """Replace the file in one step. ``progress`` is the caller's, and `load` returns it."""
        stepper, state = self._stepper, self._stepper.state
        bdf = stepper.controller.multistep.bdf if stepper.has_past() else None
        header: dict[str, Any] = {
            "format": FORMAT,
            "t": stepper.t,
            "dt": stepper.dt and float(stepper.dt),
            "control": stepper.controller.save(),
            "past_steps": [earlier.step for earlier in bdf.past] if bdf else [],
            "sensitivities": list(stepper.sensitivities),
            "solvers": [own.implicit.estimates for own in bdf.sensitivities] if bdf else [],
            "fields": [moments for _, moments in self._network],
            "coefficients": self._coefficients,
            "progress": progress,
        }
        header |= {"statistics": asdict(stepper.statistics), "columns": self._history.columns, **self.identity}
        arrays = self._gather(state, bdf)
        for index, own in enumerate(state.sensitivities):
            found = self._gather(own, bdf and bdf.sensitivities[index])
            arrays |= {_prefix(1 + index) + name: array for name, array in found.items()}

        def write() -> None:
            arrays.update(points=self._gatherer.by_position[1], header=json.dumps(header))
            arrays["history"] = np.frombuffer(self._folder.written, dtype=np.uint8)
            with replacing(self._path) as partial, partial.open("wb") as stream:
                np.savez(stream, **arrays)

        on_root(self._comm, write)

    def _gather(self, state: State, bdf: BDF | None) -> Arrays:
        """Return on rank 0 the arrays of a state, and of those that have led to it."""
        past = bdf.past[1:] if bdf else []
        found = [self._gatherer.gather(state.values), *(self._gatherer.gather(bdf.values(p)) for p in past if bdf)]
        if self._comm.rank:
            return {}
        values = np.array(found)[:, :, self._gatherer.by_position[0]]
        crossed = np.array([earlier.crossed for earlier in past]).reshape(len(past), len(state.crossed))
        accounts = {name: getattr(state, name) for name in ("crossed", *_ACCOUNTS)}
        return {"values": values[0], "past_values": values[1:], "past_crossed": crossed, **accounts}

    def _scatter(self, header: Header, arrays: Arrays, prefix: str) -> tuple[State, list[Array], Array]:
        """Return a state from the ``arrays`` on rank 0, and the ``values`` and ``crossed`` of it and its past."""

        def accounts() -> tuple[Array, list[Array]]:
            # Each account follows its boundary condition, wherever that now stands in the list.
            then, now = (np.argsort(h["boundaries"], kind="stable") for h in (header, self.identity))
            crossed = np.vstack([arrays[f"{prefix}crossed"], *arrays[f"{prefix}past_crossed"]])
            return crossed[:, then[np.argsort(now)]], [arrays[prefix + name] for name in _ACCOUNTS]

        (crossed, others), whole = on_root(self._comm, accounts), []
        if arrays:
            nodes = np.argsort(self._gatherer.by_position[0])
            whole = [values[:, nodes] for values in (arrays[f"{prefix}values"], *arrays[f"{prefix}past_values"])]
        values = [self._gatherer.scatter(whole[i] if whole else None) for i in range(len(crossed))]
        return State(values[0], crossed[0], others[0], others[1], others[2]), values, crossed

    def load(self) -> dict[str, Any]:
        """Restore the stepper and the history, or raise a ValueError if the file is broken or of another model."""
        arrays: Arrays = {}

        def read() -> Header:
            header, found = self._read()
            self._check(header, found)
            self._folder.written = found["history"].tobytes()
            arrays.update(found)
            return header

        header, stepper = on_root(self._comm, read), self._stepper
        stored = [self._scatter(header, arrays, _prefix(number)) for number in range(1 + len(stepper.sensitivities))]
        (state, *others), control = (own[0] for own in stored), header["control"].items()
        entries: dict[str, Any] = {key: tuple(value) if isinstance(value, list) else value for key, value in control}
        stepper.resume(replace(state, sensitivities=tuple(others)), header["t"], entries)
        then, now = header["coefficients"] or self._coefficients, self._coefficients
        self.changed = [label for label in now if not same(then.get(label), now[label])]
        # The past states lead on only while the equation is as it was.
        intact = all(label.startswith("initial value") for label in self.changed)
        if header["past_steps"] and intact and stepper.coupling != "split":
            bdf = stepper.controller.multistep.bdf
            for own, (_, values, crossed) in zip([bdf, *bdf.sensitivities], stored, strict=True):
                own.restore(values, crossed, header["past_steps"], entries["restarted"])
            for own, estimates in zip(bdf.sensitivities, header["solvers"], strict=True):
                own.implicit.estimates = estimates
        if stepper.adaptive:
            stepper.dt = header["dt"]
        vars(stepper.statistics).update(header["statistics"])
        gained = [name for name in self._history.columns if name.startswith(MEASURED) and name not in header["columns"]]
        self._history.columns = header["columns"] + gained
        return header["progress"]

    def _read(self) -> tuple[Header, Arrays]:
        """Return the file's content, brought to the present format."""
        try:
            with np.load(self._path, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = _PLAIN | json.loads(arrays.pop("header").item())
            written = header["format"]
        except Exception as error:  # a damaged archive fails in many ways
            raise ValueError(
                f"The checkpoint '{self._path}' is cut short or damaged ({type(error).__name__}). "
                "Restore a copy, or start again with --overwrite."
            ) from None
        if written not in range(1, FORMAT + 1):
            raise ValueError(
                f"The checkpoint '{self._path}' has format {written}, and this version reads "
                f"formats up to {FORMAT}. Update fe_rdsplit."
            )
        for migrate in [self._from_format_1, _from_format_2][written - 1 :]:  # each leads to the next format
            migrate(header, arrays)
        return header, arrays

    def _from_format_1(self, header: Header, arrays: Arrays) -> None:
        """Format 1 has the nodes in the mesh's own order, and no tags, boundary conditions or history."""
        self._check_chemistry(header)
        if header["mesh"] != self._gatherer.checksum:
            ranks = next((run.get("ranks") for run in self._folder.runs()[::-1]), None)
            if ranks == self._comm.size:
                raise self._refusal("the mesh changed")
            raise self._refusal(
                "the mesh changed, or is numbered differently on these ranks, as a refined or loaded one is",
                f"A checkpoint of format 1 then needs the ranks that wrote it ({ranks or 'unknown'}). "
                "Once it has run on there, any number will do.",
            )
        if len(arrays["crossed"]) != len(self.identity["boundaries"]):
            raise self._refusal("boundary conditions were added or removed")
        self._check_places(header)
        columns = [name for name in self._history.columns if not name.startswith(MEASURED)]
        table = parse_columns(self._folder.history_on_disk())
        kinds = ("crossed_", "probe_", "energy")
        then, now = ([name for name in names if name.startswith(kinds)] for names in (table, columns))
        legible = all(name in table for name in columns if name.startswith("total_")) and "steps" in table
        if legible and then != now:  # the only trace of the order of the boundary conditions
            raise self._refusal(f"the columns of the history would change ({_changes(then, now) or 'their order'})")
        order, points = self._gatherer.by_position
        history = self._folder.recover(header["progress"]["rows"], columns, table)
        arrays |= {"values": arrays["values"][:, order], "points": points, "history": np.frombuffer(history, np.uint8)}
        header |= self.identity | {"columns": columns, "control": {}}

    def _check_chemistry(self, header: Header) -> None:
        if (then := header["species"]) != (now := self.identity["species"]):
            raise self._refusal(f"the species changed ({_changes(then, now) or 'order'})")
        if header["format"] < 3:
            self._check_legacy_network(header)
        elif header["network"] != self.identity["network"]:
            raise self._refusal(f"the network changed ({_changes(header['network'], self.identity['network'])})")
        else:
            for stored, (text, moments) in zip(header["fields"], self._network, strict=True):
                if not same((text, stored), (text, moments)):
                    raise self._refusal(f"the network changed (the values of a field in {text})")
        for what in ("surface_factor", "symmetry"):
            if header[what] != self.identity[what]:
                raise self._refusal(f"the {what} changed from {header[what]!r} to {self.identity[what]!r}")

    def _check_legacy_network(self, header: Header) -> None:
        """Formats 1 and 2 hold the last digits of sums over places, which depend on the ranks."""
        then, now = header["network"], self._legacy
        if then == now:
            return
        ranks = {self._comm.size, *(run.get("ranks") for run in self._folder.runs())}
        forms = [sorted(re.sub(r" = [^,]*", "", step) for step in steps) for steps in (then, now)]
        if ranks == {1} or not header["places"] or forms[0] != forms[1]:
            raise self._refusal(f"the network changed ({_changes(then, now) or 'order'})")
        warn(
            self._comm,
            f"The rates differ from those in '{self._path}' ({_changes(then, now)}). Its format cannot tell a change "
            "from the rounding of other ranks, so the present rates apply from here on.",
        )

    def _check_places(self, header: Header) -> None:
        then, now = header["places"], self.identity["places"]
        if moved := [name for name in header["species"] if then.get(name) != now.get(name)]:
            raise self._refusal(f"the place of {', '.join(moved[:4])} changed")

    def _check(self, header: Header, arrays: Arrays) -> None:
        self._check_chemistry(header)
        now, (_, points) = self.identity, self._gatherer.by_position
        alike = header["cells"] == now["cells"] and arrays["points"].shape == points.shape
        if not alike or abs(arrays["points"] - points).max() > self._gatherer.rounding:
            raise self._refusal("the mesh changed")
        if changes := [
            f"{tag} {'is gone' if tag not in now['tags'] else 'has moved' if tag in header['tags'] else 'is new'}"
            for tag in sorted(header["tags"] | now["tags"])
            if header["tags"].get(tag) != now["tags"].get(tag)
        ]:
            raise self._refusal(f"the mesh's tags changed ({'; '.join(changes[:4])})")
        self._check_places(header)
        if (then := header["sensitivities"]) != (names := list(self._stepper.sensitivities)):
            raise self._refusal(f"the sensitivities changed ({_changes(then, names) or 'their order'})")
        if unknown := sorted(set(header["control"]) - set(self._stepper.controller.save())):
            cause = f"this version's step control does not know {', '.join(unknown)}"
            raise self._refusal(cause, "Use the version of fe_rdsplit that wrote it, or a later one.")
        if sorted(header["boundaries"]) != sorted(now["boundaries"]):
            which = _changes(header["boundaries"], now["boundaries"]) or "their number"
            raise self._refusal(f"boundary conditions were added, removed or moved ({which})")
        # Whether there is an energy depends on the time, if the rates do.
        kept = [name for name in self._history.columns if name in header["columns"] or not name.startswith(MEASURED)]
        if which := _changes([*header["columns"], "energy"], [*kept, "energy"]):
            raise self._refusal(f"the columns of the history would change ({which})")

    def _refusal(self, cause: str, cure: str = "Undo that, or run into another folder.") -> ValueError:
        return ValueError(f"Cannot resume from '{self._path}', as {cause}. {cure}")


def _from_format_2(header: Header, arrays: Arrays) -> None:
    """Format 2 has no past states, so a coupled step starts anew. It has one splitting error for all species."""
    kept = {key: value for key, value in header["control"].items() if key not in ("used", "substep")}
    control = {_NAMES_IN_FORMAT_2.get(key, key): value for key, value in kept.items()}
    by_species = ("step_error", "summed_error")
    header["control"] = control | {key: [control.get(key, 0.0)] * len(header["species"]) for key in by_species}
    header |= {"past_steps": [], "coefficients": None}
    arrays |= {"past_values": [], "past_crossed": []}


def _prefix(number: int) -> str:
    """Return how the names of the state's arrays begin, or those of its sensitivity with this number from 1 on."""
    return f"sensitivity{number}_" if number else ""


def _changes(then: list[str], now: list[str]) -> str:
    return "; ".join(sorted(set(then) ^ set(now))[:4])
