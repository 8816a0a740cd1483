"""The names that a model file's expressions may use, and the values that its entries stand for."""

import math
import re
from collections.abc import Collection
from typing import Any

import firedrake as fd

from ...support.checks import number, suggestion
from .expression import MAX_DEPTH, NAME, Parsed, parse
from .table import Table

_COORDINATES = ("x", "y", "z")
_RESERVED = (*_COORDINATES, "t", "pi")


class Scope:
    """Parameters, time and, once `add_mesh` has been called, the coordinates."""

    def __init__(self, parameters: dict[str, Any], species: Collection[str]) -> None:
        self._parameters, self._species = parameters, species
        self.time = fd.Constant(0.0)
        self._known = {"pi": Parsed(math.pi), "t": Parsed(self.time)}
        self._pending: list[str] = []
        for name in parameters:
            if name in _RESERVED or name in species or not re.fullmatch(NAME, name):
                raise ValueError(
                    f"a parameter cannot be called {name!r}. Use letters, digits and _, and avoid the species' "
                    f"names and {', '.join(_RESERVED)}"
                )

    def add_mesh(self, mesh: fd.MeshGeometry) -> None:
        """Define x, y and z, and check every parameter."""
        self._known |= {name: Parsed(x) for name, x in zip(_COORDINATES, fd.SpatialCoordinate(mesh), strict=False)}
        for name in self._parameters:
            self._lookup(name)

    def _lookup(self, name: str) -> Parsed:
        if name in self._parameters and name not in self._known:
            if name in self._pending or len(self._pending) > MAX_DEPTH:
                raise ValueError(f"the parameter {name} is defined through itself, or too many others")
            self._pending.append(name)
            self._known[name] = self._scalar(f"the parameter {name}", self._parameters[name], self._lookup)
            self._pending.pop()
        if name in self._known:
            return self._known[name]
        if name in self._species:
            raise ValueError(f"the species {name} may appear in its own diffusivity only")
        if name in _COORDINATES:
            raise ValueError(f"there is no coordinate {name} here")
        raise ValueError(f"{name!r} is unknown.{suggestion(name, [*self._parameters, *self._known])}")

    @staticmethod
    def _scalar(label: str, entry: Any, lookup: Any) -> Parsed:
        if not isinstance(entry, str):
            return Parsed(number(label, entry))
        try:
            return parse(entry, lookup)
        except ValueError as error:
            raise ValueError(f"in {label}, {error}"[-400:]) from None

    def number(self, label: str, entry: Any) -> float:
        """Return an entry that must not vary."""
        if not isinstance(value := self._scalar(label, entry, self._lookup).value, float):
            raise ValueError(f"{label} must not depend on space or time")
        return value

    def numbers(self, table: Table, **keys: str) -> dict[str, Any]:
        """Return the numbers that a table has, as keyword arguments: ``argument="key"``."""
        return {a: self.number(f"{k} in {table.name}", table.get(k)) for a, k in keys.items() if k in table}

    def field(self, table: Table, key: str, species: str | None = None) -> Any:
        """Return a coefficient as `Problem` takes it. It may depend on the concentration of ``species``."""
        label, entry = f"{key} in {table.name}", table.get(key)
        if isinstance(entry, dict):
            return {region: self._field(label, value, species) for region, value in entry.items()}
        return self._field(label, entry, species)

    def _field(self, label: str, entry: Any, species: str | None) -> Any:
        # Not every species' name fits in an expression, so c stands for it too, unless c is taken.
        own = {species, "c"} - {*self._parameters, *self._species} | {species} if species else set()
        used = []

        def evaluate(concentration: Any) -> Any:
            def lookup(name: str) -> Parsed:
                if name not in own:
                    return self._lookup(name)
                if name in _RESERVED:
                    raise ValueError(f"{name} may be the species or not. Write c for the species, or rename it")
                used.append(name)
                return Parsed(concentration)

            def scalar(entry: Any) -> Any:
                return self._scalar(label, entry, lookup).value

            if species and isinstance(entry, list) and all(isinstance(row, list) for row in entry):
                return [[scalar(item) for item in row] for row in entry]
            return scalar(entry)

        value = evaluate(fd.Constant(1.0))
        return evaluate if used else value
