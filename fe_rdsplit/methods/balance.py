"""What crosses each boundary and what each reaction turns over, in the present state. Its kernel is ``balance.c``.

The inflow at a Dirichlet value is the residual of the held nodes' own equations, which is conservative. A fast rate is
a small difference of large terms, and an instant one has no formula at all. So these too are taken from the equations
of the species that they change, which needs the state's derivative in time.

Each function returns a `Balance` for the state, and then its derivative for each sensitivity.
"""

import math
from typing import NamedTuple

import numpy as np

from ..discrete.state import State
from ..problem import Problem
from ..support.parallel import TINY, Array, global_sum
from .bdf import BDF

_SHORT = 1e-6, 1e-9  # A step that finds the derivative, as a share of the fastest process, and at least of the time
_SOLVED = 1e-6  # the share of its change to which that step is solved
_ENDLESS = 1e100  # the step after which a steady state has not changed


class Balance(NamedTuple):
    """The ``fluxes`` by boundary condition and the ``rates`` by net reaction, counted as in the volumes."""

    fluxes: Array
    rates: Array


def after_steps(bdf: BDF, order: int, t: float) -> list[Balance]:
    """Measure the newest past state, with the derivative of its polynomial of this ``order``."""
    steps = [own.differentiate(order) for own in _family(bdf)]
    return _measure(bdf, t, steps[0])


def at_rest(bdf: BDF, state: State, t: float) -> list[Balance]:
    """Measure a steady state."""
    bdf.begin(state.copy(), t, settle=False)
    bdf.forget()
    for own in _family(bdf):
        own.equation.base[:] = own.equation.c
    return _measure(bdf, t, _ENDLESS)


def without_past(bdf: BDF, state: State, t: float, *, backward: bool) -> list[Balance]:
    """Measure any state. Where its derivative matters, two very short steps find it.

    They see the coefficients just after the time ``t``, or if ``backward`` just before, which avoids a jump there.

    A split step leaves errors that are large beside the differences across a tiny cell, and that spoil the flux there.
    Those steps even them out, so on such a mesh their result is measured.
    """
    equation, problem = bdf.equation, bdf.equation.problem
    try:
        bdf.begin(state.copy(), t, settle=problem.constrained)
        now, turnover = [own.equation.c.copy() for own in _family(bdf)], equation.turnover(t)
        changes = [np.zeros(len(values)) for values in now]
        fastest = max(turnover.reaction.max(), turnover.transport.max())
        step = max(_SHORT[0] / fastest if fastest > TINY else _SHORT[1], _SHORT[1] * abs(t))
        smooth = backward and bool(problem.bcs) and step * turnover.transport.max() > 1
        if (
            smooth
            or problem.constrained
            or any(c.holds and c.coefficients[0].timed for c in equation.system.conditions)
        ):
            step = (t + step) - t
            for time in (t - step, t) if backward else (t + step, t + 2 * step):
                bdf.implicit.estimates = 1, 1
                trial = bdf.attempt(1, step, time, lambda size, _: 0 * size, _SOLVED)
                changes = [own.equation.c - own.past[0].state for own in _family(bdf)]
                bdf.forget()
                bdf.remember(trial.crossed, 0.0)
        if smooth:
            now = [own.equation.c.copy() for own in _family(bdf)]
    finally:
        bdf.forget()
    for own, values, change in zip(_family(bdf), now, changes, strict=True):
        own.equation.c[:], own.equation.base[:] = values, values - change
    return _measure(bdf, t, step)


def _family(bdf: BDF) -> list[BDF]:
    return [bdf, *bdf.sensitivities]


def _measure(bdf: BDF, t: float, step: float) -> list[Balance]:
    results = []
    for equation in (own.equation for own in _family(bdf)):
        equation.move_to(t, step)
        inflows, rates = equation.balance(equation.base)
        boundaries, comm = equation.boundaries, equation.layout.comm
        inflows += boundaries.stored(equation.base, equation.c) / step
        fluxes = global_sum(comm, np.bincount(boundaries.condition, inflows, len(boundaries.rows)))
        results.append(Balance(fluxes, rates))
    return results


def by_reaction(
    problem: Problem, rates: Array, values: Array, derivatives: tuple[Problem, Array] | None = None
) -> list[float]:
    """Return the rate of each of the user's reactions from those of the net ones, in the units of its place.

    Reactions between the same two sides make one net reaction, so their rates are found from the ``values``. For
    the derivatives of the rates by a parameter, give the ``derivatives`` of the problem and of the values too.
    """
    nets = problem.network.net_reactions
    found = {
        id(constant): (index, way, position)
        for index, net in enumerate(nets)
        for way, constants in enumerate((net.forward, net.backward))
        for position, constant in enumerate(constants)
    }

    def one_way(index: int, way: int, position: int) -> float:
        side, site = (nets[index].reactants, nets[index].products)[way], problem.sites[index]
        orders = {problem.species.index(name): float(order) for name, order in side.items()}
        factors = [problem.rates[index][way][position].nodal(), *(values[row] ** n for row, n in orders.items())]
        rate = math.prod(factors)
        if derivatives:
            with np.errstate(all="ignore"):  # a root has no slope at zero
                slopes = [
                    np.nan_to_num(n * values[row] ** (n - 1), posinf=0) * derivatives[1][row]
                    for row, n in orders.items()
                ]
            slopes.insert(0, derivatives[0].rates[index][way][position].nodal())
            rate = sum(math.prod([*factors[:i], slope, *factors[i + 1 :]]) for i, slope in enumerate(slopes))
        return float(global_sum(site.space.comm, site.mass @ rate))

    results = []
    for own in problem.network.unmerged:
        ways = [(sign, *found[id(k)]) for sign, constants in ((1, own.forward), (-1, own.backward)) for k in constants]
        index = ways[0][1]
        alone = len(ways) == len(nets[index].forward) + len(nets[index].backward)
        rate = rates[index] if alone else sum(sign * one_way(*way) for sign, *way in ways)
        results.append(float(rate) / problem.sites[index].scale)
    return results
