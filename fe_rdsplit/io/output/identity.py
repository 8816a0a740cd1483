"""Describe a problem's coefficients, so that a resumed run can tell which of them have changed.

A description must be the same in any process and on any number of ranks, where sums differ in their last digits.
"""

import hashlib
import zlib
from typing import Any

import firedrake as fd
import numpy as np
from ufl.classes import Division, FixedIndex, MultiIndex, Power, Product, ScalarValue, Sum
from ufl.corealg.traversal import unique_post_traversal

from ... import tags
from ...chemistry.equation import format_sum
from ...chemistry.net_reaction import NetReaction
from ...chemistry.rate_law import Address
from ...discrete.coefficient import Coefficient
from ...discrete.series import Reading, Series, consulted
from ...problem import NodalRateLaw, Problem
from ...support.parallel import Array, global_sum
from ...symbolic.expressions import is_literal

_OPERATIONS: dict[type, str] = {Product: "MULTIPLY", Division: "DIVIDE", Power: "POWER"}
_SAME = 1e-6  # the share by which the moments of a field may differ, as those of a solver's result do between ranks
_WAVE = 2.3, 3.7, 5.3  # across the mesh, along each axis. They share no symmetry that a picture is likely to have.

Description = tuple[str, list[float]]  # a text, and the moments of the fields in it


class Describer:
    """With ``legacy``, it writes the texts that formats 1 and 2 hold, which know a table by its first value alone."""

    def __init__(self, problem: Problem, *, legacy: bool = False) -> None:
        self._problem, self._legacy, self._digits = problem, legacy, 14 if legacy else 10
        self._moments: list[float] = []

    def network(self) -> list[Description]:
        """Describe each direction of each reaction, each signed species, and each capacity or well-mixed volume."""
        problem, reactions = self._problem, self._problem.network.net_reactions
        steps = [
            self._with_moments(f"{_sum(a)} -> {_sum(b)}, k = {self._value(rate)}{self._site(c)}")
            for c, rates in zip(reactions, problem.rates, strict=True)
            for (a, b), direction in zip(((c.reactants, c.products), (c.products, c.reactants)), rates, strict=True)
            for rate in direction
            if not c.law
        ]
        steps += [self._with_moments(self._law(law)) for law in problem.rate_laws if reactions[law.reaction].law]
        for name, storage in zip(problem.species, problem.storage, strict=True):
            if storage.volume:
                steps.append((f"{name} is well mixed in {self._number(storage.volume)}", []))
            elif storage.capacity:
                steps.append(self._with_moments(f"{name} has the capacity {self._value(storage.capacity)}"))
        return sorted(steps + [(f"{s} is signed", []) for s in np.array(problem.species)[problem.signed]])

    def others(self) -> dict[str, Description]:
        """Describe all else that a resumed run may change, by its label."""
        problem = self._problem
        values = [value for values in problem.boundary_values.values() for value in values if not value.follows]
        values += [part.coefficient for part in (*problem.diffusivity.values(), *problem.potential.values())]
        found = {value.label: self._with_moments(self._value(value)) for value in (*values, *problem.velocity.values())}
        starts = zip(problem.species, problem.initial, strict=True)
        return found | {f"initial value of {name}": ("", self._measure(row, nodal=True)) for name, row in starts}

    def _with_moments(self, text: str) -> Description:
        moments, self._moments = sorted(self._moments), []
        return text, moments

    def _measure(self, values: Array, *, nodal: bool) -> list[float]:
        space, parts = self._problem.space, np.array([np.maximum(values, 0), abs(values)]).reshape(2, -1)
        weights = np.ones((parts.shape[1], 1))
        if nodal and not space.periodic:  # there, the position of a node on a seam depends on the ranks
            reach = np.sqrt(global_sum(space.comm, (space.points**2).sum()) / space.V.dim())
            weights = np.c_[weights, 2 + np.sin(space.points / reach @ _WAVE[: space.points.shape[1]])]
        positive, whole = global_sum(space.comm, parts @ weights)
        return [*whole.tolist(), *(whole + positive).tolist()]

    def _site(self, reaction: NetReaction) -> str:
        """Name the surface that a reaction was given, and say if it is instant. Other sites follow from the places."""
        on = "" if reaction.on is None else f", on {where(tags.surface(self._problem.mesh, reaction.on))}"
        return on + ", instant" * reaction.instant

    def _law(self, bound: NodalRateLaw) -> str:
        """Return a reaction's two sides with a checksum of its law, which covers the values in it."""
        reaction, law, texts = self._problem.network.net_reactions[bound.reaction], bound.law, list[str]()
        ones = list[int]()
        for operation, *operands in law.instructions:
            if operation in ("ARGUMENT", "INPUT"):
                i = operands[0]
                ones += [len(texts)] * (
                    operation == "INPUT" and isinstance(law.inputs[i], float) and law.inputs[i] == 1
                )
                if operation == "INPUT" and isinstance(address := law.inputs[i], Address):
                    parts = [f"{zlib.crc32(address.table.rows.tobytes()):x}"]
                else:
                    parts = [law.species[i] if operation == "ARGUMENT" else self._value(bound.inputs[i])]
            elif operation == "OUTPUT":  # the first is the rate
                break
            else:
                parts = [texts[operand] for operand in operands] if texts else []
                if (kept := _unchanged(operation, [operand in ones for operand in operands])) is not None:
                    texts.append(parts[kept])
                    continue
            texts.append(_digest(ascii([operation, sorted(parts) if operation in ("ADD", "MULTIPLY") else parts])))
        sides = f"{_sum(reaction.reactants)} -> {_sum(reaction.products)}"
        return f"{sides}, rate = expression {texts[operands[1]]}{self._site(reaction)}"

    def _value(self, value: Coefficient) -> str:
        """Return a number, or a checksum of an expression that is the same at any time."""
        start, texts = self._problem.start, dict[Any, str]()
        if value.of_time:
            tables = [series for series, _ in consulted(value.of_time, start)]
            return self._number(value.of_time(start)) + "".join(map(self._table, tables))
        for node in unique_post_traversal(value.expression):
            if node is value.time:
                text = "t"
            elif isinstance(node, Reading):
                text = self._number(node.series(start)) + self._table(node.series)
            elif isinstance(node, fd.Constant | ScalarValue):
                text = " ".join(map(self._number, node.values() if isinstance(node, fd.Constant) else [node]))
            elif any(node is function for function in value.changing):
                text = node.name()
            elif isinstance(node, fd.Function):
                text = self._field(node)
            elif isinstance(node, MultiIndex):
                text = str([int(index) for index in node if isinstance(index, FixedIndex)])
            elif (kept := _unchanged(_OPERATIONS.get(type(node)), list(map(_is_one, node.ufl_operands)))) is not None:
                text = texts[node.ufl_operands[kept]]
            else:
                operands = [texts[operand] for operand in node.ufl_operands]
                operands = sorted(operands) if isinstance(node, Sum | Product) else operands
                text = f"expression {_digest(str([type(node).__name__, operands]))}"
            texts[node] = text
        return texts[value.expression]

    def _number(self, value: Any) -> str:
        return f"{float(value):.{self._digits}g}"

    def _table(self, series: Series) -> str:
        return "" if self._legacy else f" from table {zlib.crc32(series.times.tobytes() + series.values.tobytes()):x}"

    def _field(self, function: fd.Function) -> str:
        space, values = self._problem.space, function.dat.data_ro
        if self._legacy:
            return f"field of sum {global_sum(space.comm, values.sum()):.8g}"
        self._moments += self._measure(values, nodal=function.function_space() == space.V)
        return "a field"


def _is_one(node: Any) -> bool:
    return is_literal(node) and not node.ufl_shape and float(node) == 1


def _unchanged(operation: str | None, ones: list[bool]) -> int | None:
    """Return the operand that is the result, as the other is one. UFL drops a plain 1, but not a parameter that is."""
    if operation in _OPERATIONS.values() and ones[1]:
        return 0
    return 1 if operation == "MULTIPLY" and ones[0] else None


def same(first: Description | None, second: Description | None) -> bool:
    """Whether two descriptions are of the same thing."""
    if not first or not second or first[0] != second[0] or len(first[1]) != len(second[1]):
        return False
    return bool(np.allclose(first[1], second[1], rtol=_SAME, atol=0, equal_nan=True))


def where(numbers: Any) -> str:
    """Name some tags."""
    return numbers if isinstance(numbers, str) else "+".join(map(str, numbers))


def _sum(side: Any) -> str:
    return format_sum(dict(sorted(side.items())))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]
