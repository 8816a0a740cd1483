"""A straight-line program for a function of several arguments, and for its derivatives."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

MAX_INSTRUCTIONS = 1_000_000

JUMPS = {"LESS", "AT_MOST", "EQUAL", "FLOOR"}
CORNERS = {"MIN", "MAX", "ABS"}
EDGES = {"TANH", "ERF", "EXP"}  # which are flat to rounding on one side of their rise, so that they can hide a window
_READING = {"ARGUMENT", "INPUT", "SIZE"}


class Instruction(NamedTuple):
    """An operation of ``operations.h`` on the results of earlier instructions, given by their positions.

    Four kinds take a plain number as ``a``: ARGUMENT, INPUT and SIZE read that value, and OUTPUT sets it to ``b``.
    """

    operation: str
    a: int = 0
    b: int = 0
    c: int = 0


class Program:
    """Instructions in their order. Calling it appends one, unless it is there already, and returns its position.

    ``directions`` makes some inputs depend on an argument. It has that argument, and the input that is the derivative.
    """

    def __init__(self, directions: Mapping[int, tuple[int, int]] | None = None) -> None:
        self._directions = directions or {}
        self._positions: dict[Instruction, int] = {}
        self._instructions: list[Instruction] = []
        self._slopes: dict[int, dict[int, int]] = {}
        self.zero, self.one = self("ZERO"), self("ONE")

    def __call__(self, operation: str, *operands: int) -> int:
        if len(self._positions) > MAX_INSTRUCTIONS:
            raise ValueError(f"takes over {MAX_INSTRUCTIONS:,} operations with its derivatives. Simplify it")
        if (instruction := Instruction(operation, *operands)) not in self._positions:
            self._positions[instruction] = len(self._instructions)
            self._instructions.append(instruction)
        return self._positions[instruction]

    def finish(self, result: int, arguments: int) -> tuple[Instruction, ...]:
        """Return the instructions that give ``result`` as output 0, and its derivative by each argument after it."""
        slopes = self.slopes(result)
        return self.giving([result, *(slopes.get(j, self.zero) for j in range(arguments))])

    def giving(self, outputs: Sequence[int]) -> tuple[Instruction, ...]:
        """Return the instructions that these outputs need."""
        new = {old: position for position, old in enumerate(self._needed([self.zero, self.one, *outputs]))}
        kept = (self._instructions[old] for old in new)
        body = (i if i.operation in _READING else Instruction(i.operation, *(new[old] for old in i[1:])) for i in kept)
        return *body, *(Instruction("OUTPUT", slot, new[old]) for slot, old in enumerate(outputs))

    def _needed(self, results: Sequence[int]) -> list[int]:
        found, stack = set[int](), list(results)
        while stack:
            if (position := stack.pop()) not in found:
                found.add(position)
                stack += () if (instruction := self._instructions[position]).operation in _READING else instruction[1:]
        return sorted(found)

    def slopes(self, result: int) -> dict[int, int]:
        """Return the position of a result's derivative by each argument on which it depends."""
        for position in self._needed([result]):
            if position not in self._slopes:
                self._slopes[position] = self._differentiate(position, self._instructions[position], self._slopes)
        return self._slopes[result]

    def _differentiate(self, y: int, instruction: Instruction, slopes: dict[int, dict[int, int]]) -> dict[int, int]:
        """Go forward, which keeps what is not finite in a branch that is not taken out of the result."""
        operation, a, b, c = instruction
        if operation == "ARGUMENT":
            return {a: self.one}
        if operation == "INPUT" and a in self._directions:
            return {self._directions[a][0]: self("INPUT", self._directions[a][1])}
        result: dict[int, int] = {}
        if operation in ("CHOOSE", "BLEND"):
            yes, no = slopes[b], slopes[c]
            result = {j: self(operation, a, yes.get(j, self.zero), no.get(j, self.zero)) for j in yes | no}
            for j, slope in slopes[a].items() if operation == "BLEND" else ():
                result[j] = self("ADD", result.get(j, self.zero), self("CHAIN", self("SUBTRACT", b, c), slope))
            return result
        if operation in ("MIN", "MAX"):
            first = self("LESS", *((a, b) if operation == "MIN" else (b, a)))
            return self._differentiate(y, Instruction("CHOOSE", first, a, b), slopes)
        # CHAIN is a product in which zero wins over infinity, as sqrt(max(x, 0)) needs.
        times = "MULTIPLY" if operation in ("MULTIPLY", "NEGATE") else "CHAIN"
        for operand, rule in zip((a, b), _RULES.get(operation, ()), strict=False):
            factor = rule(self, a, b, y) if slopes[operand] else self.zero
            for j, slope in slopes[operand].items():
                term = slope if factor == self.one else factor if slope == self.one else self(times, factor, slope)
                result[j] = self("ADD", result[j], term) if j in result else term
        return result


def with_directions(
    instructions: Sequence[Instruction], arguments: int, directions: Mapping[int, tuple[int, int]]
) -> tuple[Instruction, ...]:
    """Differentiate a finished program again, by so many ``arguments``, as a `Program` with ``directions`` does."""
    program, result = Program(directions), next(b for operation, _, b, _ in instructions if operation == "OUTPUT")
    for instruction in instructions[: result + 1]:  # They are distinct, so each keeps its position.
        program(*instruction)
    return program.finish(result, arguments)


Rule = Callable[[Program, int, int, int], int]


def _inverse(p: Program, a: int) -> int:
    return p("DIVIDE", p.one, a)


def _square(p: Program, a: int) -> int:
    return p("MULTIPLY", a, a)


def _arcsine(p: Program, a: int, b: int, y: int) -> int:
    return _inverse(p, p("SQRT", p("SUBTRACT", p.one, _square(p, a))))


def _bessel(name: str, combine: str, sign: str = "") -> tuple[Rule]:
    def rule(p: Program, a: int, order: int, y: int) -> int:
        both = p(combine, p(name, a, p("SUBTRACT", order, p.one)), p(name, a, p("ADD", order, p.one)))
        return p("HALF", p(sign, both) if sign else both)

    return (rule,)


# The derivative of y = operation(a, b) by a, and by b. What is not listed is constant between its jumps.
_RULES: dict[str, tuple[Rule, ...]] = {
    "ADD": (lambda p, a, b, y: p.one, lambda p, a, b, y: p.one),
    "SUBTRACT": (lambda p, a, b, y: p.one, lambda p, a, b, y: p("NEGATE", p.one)),
    "RAMP": (lambda p, a, b, y: p("ON_RAMP", a, b),),
    "BOTH": (lambda p, a, b, y: b, lambda p, a, b, y: a),
    "EITHER": (lambda p, a, b, y: p("UNLESS", b), lambda p, a, b, y: p("UNLESS", a)),
    "UNLESS": (lambda p, a, b, y: p("NEGATE", p.one),),
    "NEGATE": (lambda p, a, b, y: p("NEGATE", p.one),),
    "MULTIPLY": (lambda p, a, b, y: b, lambda p, a, b, y: a),
    "DIVIDE": (lambda p, a, b, y: _inverse(p, b), lambda p, a, b, y: p("NEGATE", p("MULTIPLY", y, _inverse(p, b)))),
    "POWER": (
        lambda p, a, b, y: p("CHAIN", p("POWER", a, p("SUBTRACT", b, p.one)), b),
        lambda p, a, b, y: p("CHAIN", p("LN", a), y),
    ),
    "TABLE": (lambda p, a, b, y: p("TABLE_SLOPE", a, b),),
    "ABS": (lambda p, a, b, y: p("SIGN", a),),
    "SQRT": (lambda p, a, b, y: p("HALF", _inverse(p, y)),),
    "EXP": (lambda p, a, b, y: y,),
    "EXPM1": (lambda p, a, b, y: p("ADD", y, p.one),),
    "LN": (lambda p, a, b, y: _inverse(p, a),),
    "SIN": (lambda p, a, b, y: p("COS", a),),
    "COS": (lambda p, a, b, y: p("NEGATE", p("SIN", a)),),
    "TAN": (lambda p, a, b, y: p("ADD", p.one, _square(p, y)),),
    "SINH": (lambda p, a, b, y: p("COSH", a),),
    "COSH": (lambda p, a, b, y: p("SINH", a),),
    "TANH": (lambda p, a, b, y: p("SUBTRACT", p.one, _square(p, y)),),
    "ASIN": (_arcsine,),
    "ACOS": (lambda p, a, b, y: p("NEGATE", _arcsine(p, a, b, y)),),
    "ATAN": (lambda p, a, b, y: _inverse(p, p("ADD", p.one, _square(p, a))),),
    "ATAN2": (
        lambda p, a, b, y: p("DIVIDE", b, p("ADD", _square(p, a), _square(p, b))),
        lambda p, a, b, y: p("DIVIDE", p("NEGATE", a), p("ADD", _square(p, a), _square(p, b))),
    ),
    "ERF": (lambda p, a, b, y: p("GAUSS", a),),
    "BESSELJ": _bessel("BESSELJ", "SUBTRACT"),
    "BESSELY": _bessel("BESSELY", "SUBTRACT"),
    "BESSELI": _bessel("BESSELI", "ADD"),
    "BESSELK": _bessel("BESSELK", "ADD", "NEGATE"),
}
