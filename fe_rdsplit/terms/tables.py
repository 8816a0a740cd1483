"""Describe a network to the C kernels, as tables of integers. No name of the user's reaches the source."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..network import ReactionNetwork
from ..operators.elimination import elimination, markowitz

UNROLL_BELOW = 2500  # table rows; unrolling more takes the compiler longer than it saves


class Tables(NamedTuple):
    """The C ``source``, the ``species`` in its order, and the row and column of each of its matrix ``entries``."""

    source: str
    species: list[str]
    entries: list[tuple[int, int]]


def generate(network: ReactionNetwork) -> Tables:
    """Write the tables that ``network.h`` lists."""
    reactants = network.coefficients(c.reactants for c in network.channels)
    products = network.coefficients(c.products for c in network.channels)
    # One-way steps as (channel, 0 forward or 1 backward).
    steps = [(r, w) for r, c in enumerate(network.channels) for w, k in enumerate((c.forward, c.backward)) if k]
    consumed = np.array([(reactants, products)[way][:, r] for r, way in steps])
    sigma = products - reactants
    coupled = (abs(sigma[:, [r for r, _ in steps]]) @ consumed > 0) | np.eye(len(sigma), dtype=bool)

    order, filled = markowitz(coupled)
    sigma, consumed, n = sigma[order], consumed[:, order], len(order)
    entries, factor, solve = elimination(filled[np.ix_(order, order)])

    degree = max(1, consumed.sum(axis=1).max())
    slots = [[*np.repeat(np.arange(n), row), *[n] * (degree - row.sum())] for row in consumed]
    terms = [
        (entries[i, j], s * degree + o, (1 - 2 * way) * sigma[i, r])
        for s, (r, way) in enumerate(steps)
        for o, j in enumerate(slots[s])
        for i in np.flatnonzero(sigma[:, r]).tolist()
        if j < n
    ]
    tables: dict[str, Sequence[Sequence[int]]] = {
        "STEP": steps,
        "REACTANT": slots,
        "CHANGE": [(i, r, sigma[i, r]) for i, r in zip(*np.nonzero(sigma), strict=True)],
        "TERM": terms or [(0, 0, 0)],
        "ENTRY": [entry for entry in entries if entry[1] < n],
        "DIAGONAL": [(entries[i, i],) for i in range(n)],
        "OPERATION": factor + solve,
    }
    small = sum(map(len, tables.values())) + len(steps) * degree**2 < UNROLL_BELOW
    numbers = {"SPECIES": n, "CHANNELS": sigma.shape[1], "ORDER": degree, "FACTOR_OPERATIONS": len(factor)}
    lines = [f"#define {name} {value}" for name, value in {**numbers, "SMALL": int(small)}.items()]
    for name, rows in tables.items():
        body = ",\n".join("{" + ",".join(str(int(x)) for x in row) + "}" for row in rows)
        lines += [f"#define N_{name} {len(rows)}", f"static const int {name}[][{len(rows[0])}] = {{{body}}};"]
    return Tables("\n".join(lines), [network.species[i] for i in order], [e for e in entries if e[1] < n])
