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

_DIRECT = 1000  # unknowns up to which a problem is factorised whole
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
    direct
        Whether to factorise the finest level, and have no other.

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
        direct: bool,
    ) -> None:
        self.fine = level = Level(layout, patterns, stencils, np.zeros(len(stencils)))
        self._levels, unknowns = [level], _unknowns(layout)
        while not direct and (unknowns > _COARSEST or level is self.fine):
            distinct = list(dict.fromkeys(level.stencils))
            layout, parent, members = aggregate(layout, [stencil.edges for stencil in distinct])
            if _unknowns(layout) > 0.8 * unknowns and level is not self.fine:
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

    def cycle(self, level: Level, whole: bool = True) -> None:
        """Replace ``level.u`` by an approximation of ``W^-1 u``, as a ``whole`` or for the moving species."""
        if level.coarse is None:
            self._direct.solve()
        else:
            level.relax(whole)
            self._finish(level, level.coarse, whole)

    def product(self, x: Array, scale: Array, out: Array) -> None:
        """Set ``out`` to the cycle's result for ``W x``. Both are packed, and in units of each species' ``scale``."""
        fine = self.fine
        if fine.coarse is None:
            out[:] = x
        else:
            fine.unpack(x, scale)
            fine.relax_product()
            self._finish(fine, fine.coarse, False, (1 / scale, out))

    def _finish(self, level: Level, coarse: Level, whole: bool, scaled: tuple[Array, Array] | None = None) -> None:
        if level is self._last:
            level.x[:] = level.u
        else:
            level.descend(coarse)
            self.cycle(coarse, whole=False)
            level.ascend(coarse)
        level.sweep(whole, scaled)


def is_small(layout: Layout, dimension: int) -> bool:
    """Whether a factorisation of the whole matrix is the fastest solver."""
    return dimension == 1 or _unknowns(layout) <= _DIRECT


def _unknowns(layout: Layout) -> int:
    return int(global_sum(layout.comm, layout.counts @ layout.members.sum(axis=1)))
