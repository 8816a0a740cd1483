"""What a checkpoint holds of a stepper, and whether it fits the model that is to go on from it."""

import re
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ...discrete.state import State
from ...methods.bdf import BDF
from ...stepper import StrangStepper
from ...support.parallel import Array, global_max, on_root, warn
from . import archive
from .archive import Archive, Header
from .folder import Folder
from .history import MEASURED, History
from .identity import Describer, same, where
from .numbering import Numbering
from .older import OlderArchive
from .table import parse_columns, widen

_ACCOUNTS = "repaired", "blended", "peak"


class Checkpoint:
    """Saves and restores one stepper, on any number of ranks. Make it before the first step.

    Attributes
    ----------
    changed
        After `load`, the labels of the coefficients that are not as they were.
    journal, written
        After `load`, on rank 0: the journal of the history, and ``history.csv`` as the run wrote it, without and with
        the columns that it has gained.
    """

    def __init__(self, folder: Folder, stepper: StrangStepper, numbering: Numbering, history: History) -> None:
        self._folder, self._path, self._history = folder, folder.checkpoint, history
        self._stepper, self._numbering = stepper, numbering
        problem, self._comm = stepper.problem, stepper.problem.space.comm
        describer, self.changed = Describer(problem), list[str]()
        self._network, self._coefficients = describer.network(), describer.others()
        self._legacy = [text for text, _ in Describer(problem, legacy=True).network()]
        places = {place: numbering.identify(place) for place in dict.fromkeys(problem.places) if not place.whole}
        self.identity: Header = {
            "species": list(problem.species),
            "network": [text for text, _ in self._network],
            "places": {s: places[p] for s, p in zip(problem.species, problem.places, strict=True) if not p.whole},
            "surface_factor": problem.places.surface_factor,
            "symmetry": problem.space.symmetry,
            **numbering.fingerprint(),
            "boundaries": [f"{bc.species} on {where(problem.boundary_tags[bc])}" for bc in problem.bcs],
        }

    def save(self, progress: dict[str, Any]) -> None:
        """Replace the file in one step. ``progress`` is the caller's, and `load` returns it."""
        stepper, states = self._stepper, [self._stepper.state, *self._stepper.state.sensitivities]
        bdf = stepper.controller.multistep.bdf if stepper.has_past() else None
        family = list(zip(states, [bdf, *bdf.sensitivities] if bdf else [None] * len(states), strict=True))
        header: dict[str, Any] = {
            "format": archive.FORMAT,
            "t": stepper.t,
            "dt": stepper.dt and float(stepper.dt),
            "control": stepper.controller.save(),
            "past_steps": [earlier.step for earlier in bdf.past] if bdf else [],
            "accounts": [_accounts(*member) for member in family],
            "sensitivities": list(stepper.sensitivities),
            "solvers": [own.implicit.estimates for own in bdf.sensitivities] if bdf else [],
            "fields": [moments for _, moments in self._network],
            "coefficients": self._coefficients,
            "journal": self._folder.mark,
            "progress": progress,
        }
        header |= {"statistics": asdict(stepper.statistics), "columns": self._history.columns, **self.identity}
        blocks, points = self._numbering.by_position
        values = (blocks.collect(own.T).T for member in family for own in _values(*member))
        shape = len(states) * (len(bdf.past) if bdf else 1), len(stepper.problem.species), blocks.count
        archive.write(self._comm, self._folder.checkpoint, header, blocks.span, points, values, shape)
        if self._path != self._folder.checkpoint:
            on_root(self._comm, self._path.unlink)
            self._path = self._folder.checkpoint

    def load(self) -> dict[str, Any]:
        """Restore the stepper and the history, or raise a ValueError if the file is broken or of another model."""
        folder, stepper = self._folder, self._stepper
        older = not on_root(self._comm, folder.checkpoint.exists)
        self._path = folder.older_checkpoint if older else folder.checkpoint
        file = OlderArchive(self._comm, self._path) if older else Archive(self._comm, self._path)
        self._check_chemistry(header := file.header)
        if header["format"] == 1:
            self._complete_format_1(header)
        else:
            self._check_mesh(file)
        self._check(header)
        blocks = self._numbering.as_given if header["format"] == 1 else self._numbering.by_position[0]
        # Each account follows its boundary condition, wherever that now stands in the list.
        stored_order, order = (np.argsort(h["boundaries"], kind="stable") for h in (header, self.identity))
        states, pasts = [], []
        for number, accounts in enumerate(header["accounts"]):
            crossed = np.array(accounts["crossed"], float)[:, stored_order[np.argsort(order)]]
            stored = (file.values(number * len(crossed) + age, blocks.span) for age in range(len(crossed)))
            pasts.append(([blocks.spread(block.T).T for block in stored], crossed))
            repaired, blended, peak = (np.array(accounts[name], float) for name in _ACCOUNTS)
            states.append(State(pasts[-1][0][0], crossed[0], repaired, blended, peak))
        gained = [name for name in self._history.columns if name.startswith(MEASURED) and name not in header["columns"]]
        self._history.columns = header["columns"] + gained
        on_root(self._comm, lambda: self._read_history(file))

        control = header["control"].items()
        entries: dict[str, Any] = {key: tuple(value) if isinstance(value, list) else value for key, value in control}
        stepper.resume(replace(states[0], sensitivities=tuple(states[1:])), header["t"], entries)
        then, now = header["coefficients"] or self._coefficients, self._coefficients
        self.changed = [label for label in now if not same(then.get(label), now[label])]
        # The past states lead on only while the equation is as it was.
        intact = all(label.startswith("initial value") for label in self.changed)
        if header["past_steps"] and intact and stepper.coupling != "split":
            bdf = stepper.controller.multistep.bdf
            for own, (values, crossed) in zip([bdf, *bdf.sensitivities], pasts, strict=True):
                own.restore(values, crossed, header["past_steps"], entries["restarted"])
            for own, estimates in zip(bdf.sensitivities, header["solvers"], strict=True):
                own.implicit.estimates = estimates
        if stepper.adaptive:
            stepper.dt = header["dt"]
        vars(stepper.statistics).update(header["statistics"])
        return header["progress"]

    def _read_history(self, file: Archive | OlderArchive) -> None:
        folder, header = self._folder, file.header
        journal = file.history if isinstance(file, OlderArchive) else folder.journal(header["journal"])
        table = {} if journal else parse_columns(folder.history_on_disk())
        self.journal = journal or folder.recover(header["progress"]["rows"], header["columns"], table)
        self.written = [widen(self.journal, own) for own in (header["columns"], self._history.columns)]

    def _runs(self) -> list[dict[str, Any]]:
        return on_root(self._comm, self._folder.runs)

    def _complete_format_1(self, header: Header) -> None:
        """Check what that format allows, and take the rest to be as it is now."""
        if header["mesh"] != self._numbering.checksum:
            ranks = next((run.get("ranks") for run in self._runs()[::-1]), None)
            if ranks == self._comm.size:
                raise self._refusal("the mesh changed")
            raise self._refusal(
                "the mesh changed, or is numbered differently on these ranks, as a refined or loaded one is",
                f"A checkpoint of format 1 then needs the ranks that wrote it ({ranks or 'unknown'}). "
                "Once it has run on there, any number will do.",
            )
        if len(header["accounts"][0]["crossed"][0]) != len(self.identity["boundaries"]):
            raise self._refusal("boundary conditions were added or removed")
        self._check_places(header)
        columns = [name for name in self._history.columns if not name.startswith(MEASURED)]
        table = parse_columns(on_root(self._comm, self._folder.history_on_disk))
        kinds = ("crossed_", "probe_", "energy")
        then, now = ([name for name in names if name.startswith(kinds)] for names in (table, columns))
        legible = all(name in table for name in columns if name.startswith("total_")) and "steps" in table
        if legible and then != now:  # the only trace of the order of the boundary conditions
            raise self._refusal(f"the columns of the history would change ({_changes(then, now) or 'their order'})")
        header |= self.identity | {"columns": columns}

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
        ranks = {self._comm.size, *(run.get("ranks") for run in self._runs())}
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

    def _check_mesh(self, file: Archive | OlderArchive) -> None:
        blocks, points = self._numbering.by_position
        if file.header["cells"] == self.identity["cells"] and file.nodes == blocks.count:
            stored = file.points(blocks.span)
            gap = abs(stored - points).max(initial=0) if stored.shape == points.shape else np.inf
            if global_max(self._comm, gap) <= self._numbering.rounding:
                return
        raise self._refusal("the mesh changed")

    def _check(self, header: Header) -> None:
        now = self.identity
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


def _accounts(state: State, bdf: BDF | None) -> dict[str, Any]:
    crossed = [state.crossed, *(earlier.crossed for earlier in (bdf.past[1:] if bdf else ()))]
    return {"crossed": [row.tolist() for row in crossed]} | {name: getattr(state, name).tolist() for name in _ACCOUNTS}


def _values(state: State, bdf: BDF | None) -> Iterator[Array]:
    """Yield the values of a state, and of those that have led to it."""
    yield state.values
    if bdf:
        yield from map(bdf.values, bdf.past[1:])


def _changes(then: list[str], now: list[str]) -> str:
    return "; ".join(sorted(set(then) ^ set(now))[:4])
