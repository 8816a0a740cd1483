"""Algebraic multigrid for the matrix of an implicit stage, in which all species share their aggregates.

A new step or a new Jacobian changes the blocks alone, and those are summed over the aggregates. So the hierarchy
is built once, and bringing it up to date costs less than a cycle.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ..support.parallel import Array, global_sum
from .aggregation import aggregate
from .direct import Direct
from .layout import Layout
from .level import Level, Pattern
from .stencil import Anchor, Stencil

DIRECT = 1000  # unknowns up to which a problem is factorised whole
_COARSEST = 300  # unknowns
_MILD = 1.03  # the step times K_ii / m_i up to which smoothing needs no coarser level


class Multigrid:
    """V-cycles with one block Jacobi sweep before and after each coarse correction.

    Parameters
    ----------
    stencils
        The finest one of each species. Species may share one.
    anchors
        The Dirichlet values, by the row of their species.
    dimension
        Of the mesh.
    direct
        Whether to factorise the finest level, whatever its size.

    Attributes
    ----------
    fine
        The finest level, whose ``blocks`` the caller sets before `prepare`.
    """

    def __init__(
        self,
        layout: Layout,
        patterns: Sequence[Pattern],
        stencils: Sequence[Stencil],
        anchors: Mapping[int, Anchor],
        dimension: int,
        direct: bool,
    ) -> None:
        self.fine = level = Level(layout, patterns, stencils, np.zeros(len(stencils)))
        self._levels, unknowns = [level], _unknowns(layout)
        while unknowns > (_COARSEST if len(self._levels) > 1 else DIRECT) and dimension > 1 and not direct:
            distinct = list(dict.fromkeys(level.stencils))
            layout, parent, members = aggregate(layout, [stencil.edges for stencil in distinct])
            if _unknowns(layout) > 0.8 * unknowns:
                break
            coarser = {stencil: stencil.coarsen(layout, parent, members) for stencil in distinct}
            coarse = Level(layout, patterns, [coarser[s] for s in level.stencils], level.factors)
            level.link(coarse, parent)
            level, unknowns = coarse, _unknowns(layout)
            self._levels.append(level)
        for row, anchor in anchors.items():
            self.fine.hold(row, anchor.slots)
        self._anchors, self._direct = anchors, Direct(level)
        self._last, self.exact = level, len(self._levels) == 1

    def prepare(self, step: float) -> None:
        """Take new blocks, which hold the mass divided by ``step``."""
        for depth, level in enumerate(self._levels):
            self._last = level
            if level.coarse is None:
                self._direct.factorise()
                return
            mild = step * max(f * s.stiffness for f, s in zip(level.factors, level.stencils, strict=True)) < _MILD
            if not mild:
                level.restrict(level.coarse)
                for row, anchor in self._anchors.items():
                    slots, pull = anchor.pulls[depth]
                    level.coarse.add_to_diagonal(row, slots, level.factors[row] * pull)
            level.factorise()
            if mild:
                return

    def cycle(self, level: Level) -> None:
        """Replace ``level.u`` by an approximation of ``W^-1 u``."""
        if level.coarse is None:
            self._direct.solve()
        else:
            level.relax()
            self._finish(level, level.coarse)

    def product(self, x: Array, scale: Array, out: Array) -> None:
        """Set ``out`` to the cycle's result for ``W x``. Both are in units of each species' ``scale``."""
        fine = self.fine
        if fine.coarse is None:
            out[:] = x
        else:
            fine.rescale(x, scale, fine.x)
            fine.relax_product()
            self._finish(fine, fine.coarse, (1 / scale, out))

    def _finish(self, level: Level, coarse: Level, scaled: tuple[Array, Array] | None = None) -> None:
        if level is self._last:
            level.x[:] = level.u
        else:
            level.descend(coarse)
            self.cycle(coarse)
            level.ascend(coarse)
        level.sweep(scaled)


def _unknowns(layout: Layout) -> int:
    return int(global_sum(layout.comm, layout.counts @ layout.members.sum(axis=1)))
