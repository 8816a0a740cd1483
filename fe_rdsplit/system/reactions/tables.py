"""Describe a problem's reactions to the C kernels, as tables of numbers. No name of the user's reaches the source."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ...chemistry.rate_law import RateLaw
from ...chemistry.stoichiometry import changes
from ...linalg.elimination import elimination, markowitz
from ...problem import Problem
from ...symbolic.discontinuities import Regularised, regularise
from ...symbolic.program import Instruction, with_directions

UNROLL_BELOW = 2500  # table rows; unrolling more takes the compiler longer than it saves
STRAIGHT_BELOW = 300  # instructions of distinct laws; more are interpreted, which compiles in no time
MANY_NODES = 250  # on fewer, a step spends its time elsewhere, so only what compiles quickly is worth it

SOURCES = [
    "system/reactions/network.h",
    "support/lanes.h",
    "system/reactions/operations.h",
    "system/reactions/rate_laws.h",
    "system/reactions/kinetics.h",
]


class Tables(NamedTuple):
    """The C ``source``, the ``species`` in its order, and the row and column of each of its matrix ``entries``.

    Attributes
    ----------
    arguments
        For each argument of the ``rate_laws``: the number of its law, and the name of the species.
    flags
        For the compiler.
    changes, partials
        The species and the coefficients of each net reaction, and the reaction and the species of each derivative.
    switches
        For each switching function of the laws, whether it marks a jump.
    """

    source: str
    species: list[str]
    entries: list[tuple[int, int]]
    arguments: list[tuple[int, str]]
    flags: list[str]
    rate_laws: list[RateLaw]
    changes: list[list[tuple[int, float]]]
    partials: list[tuple[int, int]]
    switches: list[bool]


def generate(
    problem: Problem, chosen: Sequence[int] | None = None, *, regularised: bool = False, tangent: bool = False
) -> Tables:
    """Write the tables that ``network.h`` and ``rate_laws.h`` list, for the ``chosen`` net reactions or for all.

    Laws that are ``regularised`` have ramps in place of their jumps. For a ``tangent``, each law gets a last argument,
    which stands for a parameter. The derivatives of all inputs by that follow the inputs.
    """
    reactions, present, laws = problem.chemistry(chosen)
    signed = {name for name, free in zip(problem.species, problem.signed, strict=True) if free}
    sigma = [changes(c.reactants, c.products) for c in reactions]
    # One-way steps of mass action as (net reaction, 0 forward or 1 backward), and their reactants with repeats.
    taken = {(law.reaction, law.way) for law in laws}
    steps = [(r, w) for r, c in enumerate(reactions) for w, k in enumerate((c.forward, c.backward)) if k]
    steps = [step for step in steps if step not in taken]
    sides = [(reactions[r].reactants, reactions[r].products)[way] for r, way in steps]
    # Stopping a law makes it depend on each species that it can use up.
    arguments = [
        [*dict.fromkeys([*law.law.species, *(s for s in sigma[law.reaction] if s not in signed)])] for law in laws
    ]

    number = {name: i for i, name in enumerate(present)}
    coupled = np.eye(len(number), dtype=bool)
    for r, names in zip(
        [r for r, _ in steps] + [law.reaction for law in laws], [*map(list, sides), *arguments], strict=True
    ):
        coupled[[[number[s]] for s in sigma[r]], [number[s] for s in names]] = True
    order, filled = markowitz(coupled)
    entries, factor, solve = elimination(filled[np.ix_(order, order)])
    species, n = [present[i] for i in order], len(order)
    number = {name: i for i, name in enumerate(species)}

    slots = [sorted(number[name] for name, count in side.items() for _ in range(int(count))) for side in sides]
    degree = max([1, *map(len, slots)])
    slots = [row + [n] * (degree - len(row)) for row in slots]
    partials = [(*step, j) for step, row in zip(steps, slots, strict=True) for j in row]
    columns = [[number[s] for s in names] + [n] * tangent for names in arguments]
    partials += [(law.reaction, law.way, j) for law, own in zip(laws, columns, strict=True) for j in own]
    column = [sorted((number[name], float(change)) for name, change in net.items()) for net in sigma]
    nonzero = sorted((i, r, change) for r, net in enumerate(column) for i, change in net)
    terms = [
        (entries[i, j], p, (1 - 2 * way) * change)
        for p, (r, way, j) in enumerate(partials)
        for i, change in column[r]
        if j < n
    ]
    forms = [
        regularise(law.instructions, [name in signed for name in law.species])
        if regularised
        else Regularised(law.instructions, (), 0, 0)
        for law in (bound.law for bound in laws)
    ]
    if tangent:
        total = sum(len(law.inputs) for law in laws)
        forms = [_tangent(law.law, len(names), total) for law, names in zip(laws, arguments, strict=True)]
    switches = [[True] * form.jumps + [False] * form.corners for form in forms]
    distinct = [form.rate for form in forms] + [form.switches for form in forms if form.jumps + form.corners]
    programs = {program: i for i, program in enumerate(dict.fromkeys(distinct))}
    starts = np.cumsum(
        [(0, 0, 0), *zip(map(len, columns), (len(law.inputs) for law in laws), map(len, switches), strict=True)], 0
    )
    tables: dict[str, tuple[int, Sequence[Sequence[Any]]]] = {
        "STEP": (2, steps),
        "REACTANT": (degree, slots),
        "PARTIAL": (3, partials if laws else []),
        "CHANGE": (2, [change[:2] for change in nonzero]),
        "TERM": (2, [term[:2] for term in terms]),
        "ENTRY": (2, [entry for entry in entries if entry[1] < n]),
        "DIAGONAL": (1, [(entries[i, i],) for i in range(n)]),
        "OPERATION": (3, factor + solve),
    }
    rolled = sum(len(rows) for _, rows in tables.values()) + len(steps) * degree**2
    quick = problem.space.V.dim() < MANY_NODES
    small = not quick and rolled + 3 * sum(len(law.law.instructions) for law in laws) < UNROLL_BELOW
    uses = [
        [
            (number[s], (s not in signed) * (2 * law.way - 1) * np.sign(float(sigma[law.reaction].get(s, 0))))
            for s in names
        ]
        for law, names in zip(laws, arguments, strict=True)
    ]
    tables |= {
        "PARTIAL": (3, partials),
        "KIND": (2, [(name in signed, i) for name, i in zip(species, order, strict=True)]),
        "LAW": (
            9,
            [
                (
                    *(law.reaction, law.way, programs[form.rate], first, len(own), inputs, law.law.jumps),
                    *(programs.get(form.switches, -1), switch),
                )
                for law, form, own, (first, inputs, switch) in zip(laws, forms, columns, starts, strict=False)
            ],
        ),
        "SWITCH": (1, [(jump,) for own in switches for jump in own]),
        "ARGUMENT": (2, [row for own in uses for row in own + [(0, 0)] * tangent]),
    }
    numbers = {
        "SPECIES": n,
        "REACTIONS": len(sigma),
        "ORDER": degree,
        "FACTOR_OPERATIONS": len(factor),
        "ARITY": max([1, *map(len, columns)]),
        "INPUTS": starts[-1, 1],
        "JUMPS": any(law.law.jumps for law in laws),
        "INSTANT": (instant := any(reaction.instant for reaction in reactions)),
        "SIZED": bool(laws or instant or signed & set(species)),
        "REGULARISED": regularised,
        "SMALL": small,
    }
    lines = [f"#define {name} {int(value)}" for name, value in numbers.items()]
    lines += [_table(name, *table) for name, table in tables.items()]
    for name, rows in (("CHANGE", nonzero), ("TERM", terms)):
        lines.append(f"static const double {name}_WEIGHT[] = {{{','.join(repr(float(row[2])) for row in rows)}}};")
    straight = sum(map(len, programs)) < (1 if quick else STRAIGHT_BELOW)
    lines += (_straight if straight else _interpreted)(list(programs))
    flags = ["-fno-math-errno", *["-O1"] * quick]  # without errno, square roots are taken on vectors
    named = [(law, name) for law, names in enumerate(arguments) for name in names]
    return Tables(
        "\n".join(lines),
        species,
        [entry for entry in entries if entry[1] < n],
        named,
        flags,
        [law.law for law in laws],
        column,
        [(r, j) for r, _, j in partials if j < n],
        [jump for own in switches for jump in own],
    )


def _tangent(law: RateLaw, parameter: int, inputs: int) -> Regularised:
    """Return the program of a law whose argument number ``parameter`` moves its inputs, of which all have so many."""
    directions = {a: (parameter, inputs + a) for a, value in enumerate(law.inputs) if not isinstance(value, float)}
    return Regularised(with_directions(law.instructions, parameter + 1, directions), (), 0, 0)


def _table(name: str, width: int, rows: Sequence[Sequence[Any]]) -> str:
    body = ",\n".join("{" + ",".join(str(int(x)) for x in row) + "}" for row in rows or [[0]])
    return f"#define N_{name} {len(rows)}\nstatic const int {name}[][{width}] = {{{body}}};"


def _straight(programs: list[tuple[Instruction, ...]]) -> list[str]:
    forms = {
        "ZERO": "const vec r{n} = all(0);",
        "ARGUMENT": "const vec r{n} = x[{a}];",
        "INPUT": "const vec r{n} = input[{a}];",
        "SIZE": "const vec r{n} = SIZE(k, SPECIES_OF(l, {a}));",
        "OUTPUT": "f[{a}] = r{b};",
    }
    lines = ["#define PROGRAMS"]
    for number, program in enumerate(programs):
        lines.append(f"case {number}: {{")
        for n, (name, a, b, c) in enumerate(program):
            form = forms.get(name, "const vec r{n} = do_{name}(r{a}, r{b}, r{c});")
            lines.append(form.format(n=n, name=name, a=a, b=b, c=c))
        lines.append("} break;")
    return [" \\\n".join(lines)]


def _interpreted(programs: list[tuple[Instruction, ...]]) -> list[str]:
    instructions = [instruction for program in programs for instruction in program]
    names = dict.fromkeys(
        ["ARGUMENT", "INPUT", "OUTPUT", "SIZE", *(instruction.operation for instruction in instructions)]
    )
    codes = {name: code for code, name in enumerate(names)}
    ends = np.cumsum([0, *map(len, programs)])
    return [
        f"#define LONGEST {max(map(len, programs))}",
        "#define OPERATIONS(CASE) " + " ".join(f"CASE({code}, {name})" for name, code in codes.items() if code > 3),
        _table("INSTRUCTION", 4, [(codes[name], *operands) for name, *operands in instructions]),
        _table("SPAN", 2, list(pairwise(ends))),
    ]
