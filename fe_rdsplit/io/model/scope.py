"""The names that a model file's expressions may use, and the values that its entries stand for."""

import math
import re
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any

import firedrake as fd
import ufl
from ufl.domain import extract_domains

from ...discrete.numbers import Given, Ordered
from ...support.checks import number, suggestion
from ...symbolic.expressions import Symbol, nodes, symbols
from ...symbolic.tape import evaluator
from .expression import MAX_DEPTH, NAME, Parsed, parse
from .table import Table

_COORDINATES = ("x", "y", "z")
_RESERVED = (*_COORDINATES, "t", "pi")


class Scope:
    """Parameters, species, time and, once `add_mesh` has been called, the coordinates.

    Attributes
    ----------
    imported
        A callable for the value of each further name, which an SBML file brings.
    measured
        What reads the entries that name a file, once there is a mesh.
    constants
        The parameters by which the model is to be differentiated. Each is None until something uses it.
    frozen
        For each of those that an entry needs as a plain number, the label of that entry.
    """

    def __init__(
        self, parameters: dict[str, Any], species: Collection[str], time: Any, varied: Collection[str] = ()
    ) -> None:
        self._parameters, self._species, self.time = parameters, species, time
        self.imported: dict[str, Callable[[], Any]] = {}
        self.measured: Any = None
        self._known = {"pi": Parsed(math.pi), "t": Parsed(self.time)}
        self._pending, self._pool = list[str](), dict[Any, Any]()
        self.constants, self.frozen = dict[str, Any].fromkeys(varied), dict[str, str]()
        for name in parameters:
            if name in _RESERVED or name in species or not re.fullmatch(rf"{NAME}(\.{NAME})?", name):
                raise ValueError(
                    f"a parameter cannot be called {name!r}. Use letters, digits and _, and avoid the species' "
                    f"names and {', '.join(_RESERVED)}"
                )

    def __contains__(self, parameter: str) -> bool:
        return parameter in self._parameters

    def __iter__(self) -> Iterator[str]:
        return iter(self._parameters)

    def add_mesh(self, mesh: fd.MeshGeometry) -> None:
        """Define x, y and z."""
        self._known |= {name: Parsed(x) for name, x in zip(_COORDINATES, fd.SpatialCoordinate(mesh), strict=False)}

    def unused(self) -> list[str]:
        """Return the parameters that nothing has used so far, and check them."""
        names = [name for name in self._parameters if name not in self._known]
        for name in names:
            self._lookup(name)
        return names

    def _lookup(self, name: str) -> Parsed:
        if name in self._parameters and name not in self._known:
            if name in self._pending or len(self._pending) > MAX_DEPTH:
                raise ValueError(f"the parameter {name} is defined through itself, or too many others")
            self._pending.append(name)
            parsed = self._scalar(label := f"the parameter {name}", self._parameters[name], self._lookup)
            if name in self.constants:
                self.constants[name] = Ordered(self._float(label, parsed.value), name=name)
                parsed = parsed._replace(value=self.constants[name])
            elif isinstance(parsed.value, float):
                parsed = parsed._replace(value=Given.of(parsed.value, name, self._pool))
            self._known[name] = parsed
            self._pending.pop()
        if name in self._known:
            return self._known[name]
        name = name[1:-1].strip() if name[0] == "[" else name
        if name in self._species:
            return Parsed(Symbol(name))
        if name in self.imported:
            return Parsed(self.imported[name]())
        if name in _COORDINATES:
            raise ValueError(f"there is no coordinate {name} here")
        odd = next((s for s in self._species if s.startswith(name) and not re.fullmatch(NAME, s)), None)
        known = [*self._parameters, *self._known, *self._species, *self.imported]
        hint = f" For the species {odd}, write [{odd}]" if odd else suggestion(name, known)
        raise ValueError(f"{name!r} is unknown.{hint}")

    def _scalar(self, label: str, entry: Any, lookup: Any) -> Parsed:
        if isinstance(entry, dict) and "file" in entry:
            if not self.measured:
                raise ValueError(f"{label} comes from a file, so it cannot serve as a number")
            return Parsed(self.measured.read(label, entry, lambda label, text: self._scalar(label, text, lookup).value))
        if isinstance(entry, list) and len(entry) > 3:
            raise ValueError(f'{label} is a bare list. Save it, and give {{ file = "values.npy", extent = [...] }}')
        if not isinstance(entry, str):
            return Parsed(number(label, entry))
        try:
            return parse(entry, lookup)
        except ValueError as error:
            raise ValueError(f"in {label}, {error}"[-400:]) from None

    def parameter(self, name: str) -> Any:
        """Return a parameter, which may vary in space and time."""
        return _without_species(f"the parameter {name}", self._lookup(name).value)

    def expression(self, label: str, entry: Any) -> Any:
        """Return a number or UFL, which may hold any name."""
        return self._scalar(label, entry, self._lookup).value

    def number(self, label: str, entry: Any, *, is_name: bool = False) -> float:
        """Return an entry that must not vary, or the parameter of that name."""
        return self._float(label, self._lookup(entry).value if is_name else self.expression(label, entry))

    def _float(self, label: str, value: Any) -> float:
        if isinstance(value, float):
            return float(value)
        if not self._freeze(label, value) or symbols(value) or extract_domains(value) or self.is_timed(value):
            raise ValueError(f"{label} must not depend on space, time or a species")
        return evaluator(value)()

    def _freeze(self, label: str, value: Any) -> bool:
        held = [name for name, constant in self.constants.items() if any(n is constant for n in nodes(value))]
        self.frozen = dict.fromkeys(held, label) | self.frozen
        return bool(held)

    def is_timed(self, value: Any) -> bool:
        """Whether a value depends on the time."""
        return any(node is self.time for node in nodes(ufl.as_ufl(value)))

    def of_columns(self, label: str, entry: Any, columns: Collection[str]) -> Any:
        """Return UFL in which the ``columns`` of a table, other than the time, are symbols."""

        def lookup(name: str) -> Parsed:
            bare = name[1:-1].strip() if name[0] == "[" else name
            if bare in columns and bare != "t":
                return Parsed(Symbol(bare))
            if bare in self._species and (
                own := [c for c in columns if re.fullmatch(rf"[a-z]+_{re.escape(bare)}(@.*)?", c)]
            ):
                raise ValueError(f"{bare} is a species, and no column. Its columns include {', '.join(own[:8])}")
            if bare not in self._parameters and bare not in self._known:
                hint = suggestion(bare, [*columns, *self._parameters]) or " Use a column's heading, or a parameter."
                raise ValueError(f"{bare!r} is unknown.{hint}")
            return self._lookup(bare)

        value = ufl.as_ufl(self._scalar(label, entry, lookup).value)
        if extract_domains(value) or (set(symbols(value)) - set(columns)):
            raise ValueError(f"{label} holds a parameter that varies in space")
        return value

    def numbers(self, table: Table, **keys: str) -> dict[str, Any]:
        """Return the numbers that a table has, as keyword arguments: ``argument="key"``."""
        return {a: self.number(f"{k} in {table.name}", table.get(k)) for a, k in keys.items() if k in table}

    def condition(self, label: str, entry: Any) -> Any:
        """Return UFL that depends on space alone."""
        value = ufl.as_ufl(self._plain(label, entry))
        if self.is_timed(value):
            raise ValueError(f"{label} must not depend on time")
        self._freeze(label, value)
        return value

    def _plain(self, label: str, entry: Any) -> Any:
        return _without_species(label, self.expression(label, entry))

    def vector(self, table: Table, key: str) -> Any:
        """Return a field with a list of components. A file alone stands for its channels."""

        def evaluate(label: str, entry: Any) -> Any:
            if isinstance(entry, dict) and "channel" not in entry and "y" in self._known:
                entry = [entry | {"channel": axis} for axis, name in enumerate(_COORDINATES) if name in self._known]
            return [self._plain(label, part) for part in (entry if isinstance(entry, list) else [entry])]

        return _by_region(table, key, evaluate, self.measured)

    def field(self, table: Table, key: str) -> Any:
        """Return a coefficient of space and time, as `Problem` takes it."""
        return _by_region(table, key, self._plain, self.measured)

    def law(self, table: Table, key: str, diffusing: str | None = None) -> Any:
        """Return a coefficient that may hold species too. The diffusivity of a species may be a matrix."""
        # c stands for the diffusing species, unless it is taken.
        alias = diffusing and "c" not in {*self._parameters, *self._species}

        def lookup(name: str) -> Parsed:
            if name in _RESERVED and name in self._known and name in self._species and diffusing in (None, name):
                raise ValueError(f"{name} may be the species or not. Write [{name}] for the species, or rename it")
            return self._lookup(f"[{diffusing}]" if alias and name == "c" else name)

        def evaluate(label: str, entry: Any) -> Any:
            scalar = partial(self._scalar, label, lookup=lookup)
            if diffusing and isinstance(entry, list) and all(isinstance(row, list) for row in entry):
                return [[scalar(item).value for item in row] for row in entry]
            return scalar(entry).value

        return _by_region(table, key, evaluate, self.measured)


def _by_region(table: Table, key: str, evaluate: Callable[[str, Any], Any], measured: Any) -> Any:
    label, entry = f"{key} in {table.name}", table.get(key)
    if entry == {}:
        raise ValueError(f"{label} names no region")
    return (
        {tag: evaluate(label, part) for tag, part in entry.items()}
        if isinstance(entry, dict) and not (measured and measured.is_file(entry))
        else evaluate(label, entry)
    )


def _without_species(label: str, value: Any) -> Any:
    if found := symbols(value):
        cure = ". Give the whole law as rate, without kf and kr" if label.startswith(("kf ", "kr ", "K ")) else ""
        cure += ". For a drift that follows a species, give a potential" * label.startswith("velocity ")
        cure += ". For a law on a wall, give [[reactions]] with on" * label.startswith(("flux ", "transfer "))
        raise ValueError(f"{label} holds the species {found[0]}, which only a rate, diffusivity or potential may{cure}")
    return value
