"""The species and reactions of a model file, with those of the SBML file that it names."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import firedrake as fd
from mpi4py import MPI

from ...discrete.coefficient import by_region
from ...discrete.place import Place
from ...discrete.space import Space
from ...errors import NoDerivativeError
from ...network import Reaction, ReactionNetwork
from ...support.checks import suggestion
from ...support.parallel import on_root
from ..files import read_bytes
from ..sbml.places import Placed
from ..sbml.reader import Reader, SBMLModel
from .scope import Scope
from .shapes import locate
from .table import Table, flat


class Chemistry:
    """Opens the tables, which gives the ``scope``. Once that has a mesh, `read` gives the rest.

    Some parameters may have other ``values`` than the file's, and those that are ``varied`` become Constants.

    Attributes
    ----------
    initial, diffusivity, signed, inside, on, velocity, potential, capacity, well_mixed
        As `Problem` takes them.
    reactions
        Those of the SBML file, and then the model file's own.
    imported
        What the SBML file brings, which is empty without one.
    notes
        What was done to give its compartments their places.
    """

    def __init__(
        self,
        file: Table,
        folder: Path,
        comm: MPI.Comm,
        warn: Callable[[str], None],
        values: Mapping[str, Any],
        varied: Collection[str],
    ) -> None:
        self._sbml, self._warn = file.table("sbml", "file diffusivity places"), warn
        self._reactions = list(file.tables("reactions", "equation kf kr rate on K instant name"))
        self._species = {name: _species(name, table) for name, table in file.get("species", dict, {}).items()}
        self._reader, time = None, fd.Constant(0.0)
        self._foreign: list[str] = []  # the SBML file's species that are no fields
        names, parameters = list(self._species), flat(file.get("parameters", dict, {}))
        if "sbml" in file:
            path = locate(folder, self._sbml)
            self._reader = Reader(path, on_root(comm, lambda: read_bytes(path, "SBML file")), time)
            known = self._reader.symbols
            self._foreign = [name for name in known.species if name not in known.fields]
            names = list(dict.fromkeys([*known.fields, *(name for name in names if name not in self._foreign)]))
        self._names, theirs = names, [*known.parameters, *known.locals, *self._foreign] if self._reader else []
        for name in (name for name in values if name not in (*parameters, *theirs)):
            raise ValueError(f"there is no parameter {name!r} to set.{_hint(name, [*parameters, *theirs])}")
        parameters |= values
        for name in (name for name in varied if name not in parameters):
            raise ValueError(f"there is no parameter {name!r} in [parameters].{_hint(name, parameters)}")
        given = [name for name in parameters if name in theirs]
        if stray := [name for name in parameters if "." in name and name not in given]:
            raise ValueError(f"the parameter {stray[0]} is no local parameter of an SBML file, as in reaction.name")
        if twice := [name for name in given if name in self._species and "initial" in self._species[name]]:
            raise ValueError(f"{twice[0]} has a value both in [parameters] and in [species]. Leave one out")
        for name in (name for name in given if name in names):  # a parameter that changes starts from the value
            table = file.get("species", dict, {}).get(name, {})
            self._species[name] = _species(name, table | {"initial": parameters.pop(name)})
            if name in varied:
                raise NoDerivativeError(name, "the SBML file changes it. Give its initial value a name of its own.")
        self.scope = Scope(parameters, names, time, varied)
        if reader := self._reader:
            self.scope.imported = {name: partial(reader.level, name) for name in known.names if name not in names}
            for name in (name for name in given if name in parameters):
                reader.give(name, partial(self.scope.parameter, name))

    def read(self, mesh: fd.MeshGeometry, symmetry: str | None = None, surface_factor: float = 1.0) -> None:
        """Evaluate the tables."""
        scope, tables = self.scope, {name: self._species.get(name) or _species(name, {}) for name in self._names}
        brought = self._reader.symbols.fields if self._reader else []
        self.signed = [name for name, table in tables.items() if table.get("signed", bool, False)]
        self.inside, self.on = ({s: t.get(key) for s, t in tables.items() if key in t} for key in ("inside", "on"))
        self.velocity = {s: scope.vector(t, "velocity") for s, t in tables.items() if "velocity" in t}
        self.potential = {s: scope.law(t, "potential") for s, t in tables.items() if "potential" in t}
        self.capacity = {s: scope.field(t, "capacity") for s, t in tables.items() if "capacity" in t}
        self.well_mixed = {
            s: scope.number(f"well_mixed, the volume, in {t.name}", t.get("well_mixed"))
            for s, t in tables.items()
            if "well_mixed" in t
        }
        layout, self.notes = self._layout(mesh, symmetry, surface_factor), list[str]()
        if self._reader:
            self._override(self._reader, mesh)
        self.initial = {s: scope.field(t, "initial") for s, t in tables.items() if "initial" in t or s not in brought}
        self.imported = imported = self._import(mesh, layout)
        if layout:
            self._adopt(layout)
        self.initial = {name: (self.initial | imported.initial)[name] for name in tables}
        self.signed = list(dict.fromkeys([*self.signed, *imported.signed]))
        self.reactions = [*imported.network.reactions, *map(self._reaction, self._reactions)]

        self.diffusivity, shared = {}, False
        for name, table in tables.items():
            if "diffusivity" not in table and (name in imported.immobile or name in self.well_mixed):
                self.diffusivity[name] = 0.0
            elif "diffusivity" not in table and name in brought and "diffusivity" in self._sbml:
                self.diffusivity[name], shared = scope.law(self._sbml, "diffusivity", name), True
            else:
                self.diffusivity[name] = scope.law(table, "diffusivity", name)
            if name in imported.signed and not table.get("signed", bool, True):
                raise ValueError(f"{name} is a parameter of the SBML file, so it is always signed")
        if "diffusivity" in self._sbml and not shared:
            self._warn("diffusivity in [sbml] has no effect, as no species of that file lacks one")
        for name in self._reader.idle if self._reader and tables else ():
            self._warn(f"the value given to {name} has no effect, as nothing in the SBML file uses it")
        for name in (name for name in tables if name not in brought and self._reader):
            if not any(name in reaction.species for reaction in self.reactions):
                self._warn_if_misnamed(name)
        if not tables:  # a stepper needs a field, even if only rules change
            self.initial, self.diffusivity = dict(imported.fixed), dict.fromkeys(imported.fixed, 0.0)
            self.signed = list(imported.fixed)
        if not self.initial:
            cause = "rules set all species of the SBML file, so nothing is left to solve for" if self._reader else ""
            raise ValueError(cause or "it has no species. Add a table [species.NAME] for each")

    def require_changing(self, name: str, place: str) -> None:
        """Refuse a species that the SBML file holds fixed, or sets by a rule."""
        if name in self._foreign:
            raise ValueError(f"{place} cannot change {name}, as the SBML file holds it fixed or sets it by a rule")

    def hint(self, parameter: str) -> str:
        """Return what may have been meant by a parameter that nothing uses."""
        known = self._reader.symbols.locals if self._reader else []
        if local := [name for name in known if name.endswith(f".{parameter}")]:
            return f". For the local parameter of a reaction, write {local[0]}"
        close = suggestion(parameter, self.scope.imported.keys() - {parameter})
        return close and f".{close}"

    def _override(self, reader: Reader, mesh: fd.MeshGeometry) -> None:
        """Give the SBML file the values of all that no reaction may change."""
        known = reader.symbols

        def value(name: str) -> Any:
            return _whole(name, self.scope.field(self._species[name], "initial"), mesh)

        for name, table in self._species.items():
            fixed = name in self._foreign
            if "initial" in table and (fixed or (name in known.fields and name not in known.reacting)):
                reader.give(name, partial(value, name))
            if not fixed:
                continue
            if "diffusivity" in table and self.scope.law(table, "diffusivity", name) != 0.0:
                self._warn(f"diffusivity in {table.name} has no effect, as the SBML file prescribes {name}")
            for key in (
                key
                for key in ("signed", "inside", "on", "velocity", "potential", "capacity", "well_mixed")
                if key in table
            ):
                self._warn(f"{key} in {table.name} has no effect, as the SBML file prescribes {name}")

    def _layout(self, mesh: fd.MeshGeometry, symmetry: str | None, surface_factor: float) -> Placed | None:
        """Gather the places that ``[sbml.places]`` and ``[species]`` give to parts of the SBML file."""
        if not self._reader:
            return None
        known = self._reader.symbols
        inside, on = ({s: tag for s, tag in part.items() if s in known.fields} for part in (self.inside, self.on))
        for name, entry in self._sbml.get("places", dict, {}).items():
            if not isinstance(entry, dict) or entry.keys() not in ({"inside"}, {"on"}):
                raise ValueError(f"{name} in [sbml.places] must be {{ inside = REGIONS }} or {{ on = BOUNDARIES }}")
            if name in inside or name in on:
                raise ValueError(f"{name} has a place both in [sbml.places] and in [species]. Leave one out")
            (inside if "inside" in entry else on)[name] = next(iter(entry.values()))
        return Placed(known, Space(mesh, symmetry), inside, on, surface_factor) if inside or on else None

    def _adopt(self, layout: Placed) -> None:
        self.inside, self.on = self.inside | layout.inside, self.on | layout.on
        for doubt in layout.finish():
            self._warn(doubt)
        self.notes = layout.notes

    def _import(self, mesh: fd.MeshGeometry, layout: Placed | None) -> SBMLModel:
        if not self._reader:
            return SBMLModel(ReactionNetwork(), {}, {}, 1.0)
        events = self._reader.symbols.model.getNumEvents()
        initial = {s: _whole(s, c, mesh) if events else c for s, c in self.initial.items()}
        return self._reader.read(self.signed, initial, layout)

    def _warn_if_misnamed(self, name: str) -> None:
        for other in self.scope.imported.keys() | self.imported.initial.keys():
            if other.lower() == name.lower():
                self._warn(f"[species.{name}] adds a species that no reaction has, and leaves the SBML file's {other}")

    def _reaction(self, table: Table) -> Reaction:
        if not any(key in table for key in ("kf", "rate", "K")):
            raise ValueError(f"{table.name} needs the key 'kf', for mass action, or 'rate', or 'K' for an equilibrium")
        if "K" in table and not table.get("instant", bool, True):
            raise ValueError(f"{table.name} has a K, so it is instant. For a finite rate, give kf and kr")
        constants = {key: self.scope.field(table, key) for key in ("kf", "kr", "K") if key in table}
        constants |= {"instant": table.get("instant", bool, False), "name": table.get("name", str, "")}
        rate = self.scope.law(table, "rate") if "rate" in table else None
        reaction = Reaction(table.get("equation", str), rate=rate, on=table.get("on", default=None), **constants)
        for name in (*reaction.reactants, *reaction.products):
            self.require_changing(name, table.name)
        return reaction


def _hint(name: str, known: Collection[str]) -> str:
    return suggestion(name, known) or f" The parameters are: {', '.join(list(known)[:20]) or 'none'}"


def _species(name: str, content: Any) -> Table:
    return Table(
        f"[species.{name}]", content, "diffusivity initial signed inside on velocity potential capacity well_mixed"
    )


def _whole(name: str, value: Any, mesh: fd.MeshGeometry) -> Any:
    """Join values by region into one expression."""
    if not isinstance(value, Mapping):
        return value
    return by_region(f"value of {name}", value, Place(Space(mesh)), signed=True)
