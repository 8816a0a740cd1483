"""Describe a network to the C kernels, as tables of integers. No name of the user's reaches the source."""

from collections.abc import Sequence

import numpy as np

from ..network import ReactionNetwork

UNROLL_BELOW = 2500  # table rows; unrolling more takes the compiler longer than it saves
MAX_OPERATIONS = 1_000_000

Entry = tuple[int, int]


def generate(network: ReactionNetwork) -> tuple[str, list[str]]:
    """Return the C tables, and the species in the order in which the tables number them."""
    reactants = network.coefficients(c.reactants for c in network.channels)
    products = network.coefficients(c.products for c in network.channels)
    # One-way steps as (channel, 0 forward or 1 backward).
    steps = [(r, w) for r, c in enumerate(network.channels) for w, k in enumerate((c.forward, c.backward)) if k]
    consumed = np.array([(reactants, products)[way][:, r] for r, way in steps])
    sigma = products - reactants
    coupled = (abs(sigma[:, [r for r, _ in steps]]) @ consumed > 0) | np.eye(len(sigma), dtype=bool)

    order, filled = _markowitz(coupled)
    sigma, consumed, n = sigma[order], consumed[:, order], len(order)
    entries, factor, solve = _elimination(filled[np.ix_(order, order)])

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
    return "\n".join(lines), [network.species[i] for i in order]


def _markowitz(pattern: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Order the pivots so that elimination fills in little. Return the order and the filled pattern."""
    filled, left = pattern.copy(), np.arange(len(pattern))
    order, work = [], 0
    while left.size:
        active = filled[np.ix_(left, left)]
        cost = (active.sum(axis=0) - 1) * (active.sum(axis=1) - 1)
        best = cost.argmin()
        filled[np.ix_(left[active[:, best]], left[active[best]])] = True
        order.append(int(left[best]))
        left, work = np.delete(left, best), work + cost[best]
        if work > MAX_OPERATIONS:
            raise ValueError(
                f"The network is too densely coupled: one Newton step takes over {MAX_OPERATIONS:,} "
                "operations at each node. Use a reduced mechanism."
            )
    return order, filled


def _elimination(filled: np.ndarray) -> tuple[dict[Entry, int], list[Sequence[int]], list[Sequence[int]]]:
    """Write Gaussian elimination as operations on one array, whose last column is the right-hand side.

    ``(t, -1, -1)`` inverts entry ``t``, ``(t, a, -1)`` multiplies it by entry ``a``, and ``(t, a, b)``
    subtracts the product of ``a`` and ``b`` from it.
    """
    n = len(filled)
    places = [*map(tuple, np.argwhere(filled).tolist()), *((i, n) for i in range(n))]
    at = {(i, j): index for index, (i, j) in enumerate(places)}
    factor: list[Sequence[int]] = []
    forward: list[Sequence[int]] = []
    backward: list[Sequence[int]] = []
    for p in range(n):
        right = (p + 1 + np.flatnonzero(filled[p, p + 1 :])).tolist()
        factor.append((at[p, p], -1, -1))
        for i in (p + 1 + np.flatnonzero(filled[p + 1 :, p])).tolist():
            factor += [(at[i, p], at[p, p], -1), *((at[i, j], at[i, p], at[p, j]) for j in right)]
            forward.append((at[i, n], at[i, p], at[p, n]))
        backward[:0] = [*((at[p, n], at[p, j], at[j, n]) for j in right), (at[p, n], at[p, p], -1)]
    return at, factor, forward + backward
