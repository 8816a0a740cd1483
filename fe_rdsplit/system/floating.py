"""An algebraic species whose level nothing fixes, such as a potential without a Dirichlet value.

Its equation has a solution only if its sources add up to zero, and any constant may then be added. So the direct
solver holds it at one node, and after a step it is shifted back to the mean that it had.
"""

import numpy as np
from numpy.typing import NDArray

from ..chemistry.stoichiometry import changes
from ..errors import StepError
from ..linalg.components import Components
from ..linalg.multigrid.layout import Layout
from ..problem import Problem
from ..support.parallel import TINY, Array, global_max, warn
from .conditions import Conditions

_NEUTRAL = 1e-6  # the share of all charges by which they may fail to cancel, as a solve leaves about that much
_UNSEEN = 1e-3  # and the share of the held node's part of them, as it makes up for the rest
_ROUNDING = 1e-14  # of a sum of charges


def anchors(problem: Problem, conditions: Conditions, row: int) -> NDArray[np.bool_]:
    """Return the nodes at which something fixes the level of a species."""
    name, result = problem.species[row], ~problem.storage[row].algebraic & problem.places[row].present
    for condition in conditions:
        if condition.row == row and (condition.holds or condition.exchanges):
            result[condition.nodes] = True
    for reaction, site in zip(problem.network.net_reactions, problem.sites, strict=True):
        changed = [problem.species.index(other) for other in changes(reaction.reactants, reaction.products)]
        if name in reaction.arguments and (reaction.instant or row in changed or problem.algebraic[changed].any()):
            result |= site.present
    return result


class Floating:
    """The ``components`` of the species in ``row`` that have no ``anchored`` node. It is false if there are none.

    Attributes
    ----------
    pinned
        One node of each, as flags.
    """

    def __init__(self, problem: Problem, row: int, components: Components, anchored: NDArray[np.bool_]) -> None:
        self.row, self._problem, self._components, space = row, problem, components, problem.space
        self._loose = components.totals(anchored.astype(float)) == 0
        numbers = space.comm.exscan(space.size) or 0
        last = np.full(components.count + 1, -1.0)
        np.maximum.at(last, components.label, nodes := numbers + np.arange(space.size))
        self.pinned = np.isin(nodes, global_max(space.comm, last)[:-1][self._loose])
        self._warned = False

    def __bool__(self) -> bool:
        return bool(self._loose.any())

    def keep_mean(self, layout: Layout, c: Array, last: Array) -> None:
        """Shift the species in ``c`` to the mean that it has in ``last``."""
        components, slots = self._components, layout.slot[self.row][: layout.nodes]
        shift = self._loose * components.totals(layout.nodal(last - c, self.row)) / components.volumes
        c[layout.start[self.row] + slots[slots >= 0]] += np.append(shift, 0)[components.label][slots >= 0]

    def require_neutral(self, net: Array, gross: Array, t: float) -> None:
        """Raise a `StepError` unless the ``net`` sources at the nodes add up to little beside the ``gross`` ones.

        Warn if that little is much for the held node.
        """
        problem, components = self._problem, self._components
        mass, name = np.maximum(problem.places[self.row].mass, TINY), problem.species[self.row]
        total, scale = (components.totals(amounts / mass) for amounts in (net, gross + abs(net)))

        def fault(index: int) -> str:
            where = problem.space.locate(components.label == index)
            return (
                f"The charge is not neutral at t = {t:.6g}: the sources of {name} add up to {total[index]:.3g}"
                f"{f' in the part with {where}' * (components.count > 1)}. As {name} has a capacity of zero and no "
                "Dirichlet value, they must add up to zero. Balance them, or give it a Dirichlet value."
            )

        for index in np.flatnonzero(self._loose & (abs(total) > _NEUTRAL * scale))[:1]:
            raise StepError(fault(index))
        share = components.totals(self.pinned.astype(float)) / components.volumes
        seen = self._loose & (abs(total) > (_UNSEEN * share + _ROUNDING) * scale)
        for index in np.flatnonzero(seen & (not self._warned))[:1]:
            self._warned, where = True, problem.space.locate(self.pinned & (components.label == index))
            warn(problem.space.comm, f"{fault(index)} The run goes on as if the opposite charge lay at {where}.")
