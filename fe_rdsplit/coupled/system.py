"""The lumped equation ``M dc/dt = f(t, c)`` for all species at once, and the matrix of an implicit stage."""

from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ..discrete.state import State
from ..errors import StepError
from ..problem import Problem
from ..support.parallel import Array, global_max, global_sum
from ..terms.production import Production
from ..terms.rates import RateConstants
from .borders import Borders
from .couplings import Couplings
from .level import Pattern
from .multigrid import Multigrid, is_small


class Pace(NamedTuple):
    """The fastest rate at which a species ``decays`` on average, and the fastest at which one ``grows`` anywhere."""

    decays: float
    grows: float


class System:
    """``f = M r(c) - (K + B) c + b``, on vectors in the order of ``layout``.

    Attributes
    ----------
    c, f
        The argument and the result of `evaluate`.
    ramps
        If there are laws, the values below which one may be stopped from using a species up.
    mass
        ``M``. It is zero wherever there is no unknown, as at a Dirichlet value.
    """

    def __init__(self, problem: Problem, rates: RateConstants, *, direct: bool) -> None:
        self.problem, self._rates, self.borders = problem, rates, Borders(problem)
        self.couplings = Couplings(problem, self.borders.fixed)
        self.layout = layout = self.couplings.layout
        self._productions = self._reactions()
        direct = direct or is_small(layout, problem.mesh.topological_dimension)
        moving = self.couplings.mobile | direct | (not self.couplings.mobile.any())
        patterns = []
        for zone, members in enumerate(layout.members):
            entries = (entry for z, production in self._productions if z == zone for entry in production.entries)
            patterns.append(Pattern(np.flatnonzero(members).tolist(), entries, moving))
        self.multigrid = Multigrid(layout, patterns, self.couplings.stencils, self.couplings.anchors, direct)
        self.couplings.finish()
        self._fine = fine = self.multigrid.fine
        self.borders.attach(fine)

        self.c, self.f = layout.zeros(), layout.zeros()
        self.mass = layout.pack([place.mass for place in problem.places])
        self.borders.clear(self.mass)
        self._amounts = np.array([place.size * place.scale for place in problem.places])
        self._supplies = {
            row: np.zeros(layout.length[row])
            for channel, site in zip(problem.network.channels, problem.sites, strict=True)
            for row in map(problem.species.index, channel.species)
            if site.surface and not problem.places[row].surface
        }
        for zone, production in self._productions:
            self._bind(zone, production)

    def _bind(self, zone: int, production: Production) -> None:
        starts, within, index = self.layout.segment[zone], self.layout.within[zone], self._fine.patterns[zone].index
        production.bind(
            lambda row: self.c[starts[row] :],
            lambda row: self.f[starts[row] :],
            lambda entry: self._fine.blocks[zone][index[entry]],
            lambda row: self._supplies[row][within[row] :] if row in self._supplies else None,
        )

    @property
    def linear(self) -> bool:
        """Whether the equation is linear in the concentrations."""
        problem = self.problem
        sides = [side for c in problem.network.channels for side in (c.reactants, c.products)[: 1 + bool(c.backward)]]
        return not (problem.laws or self.couplings.nonlinear or any(sum(side.values()) > 1 for side in sides))

    def _reactions(self) -> list[tuple[int, Production]]:
        """Return a kernel for each place of reactions in each of its zones."""
        problem, layout, result = self.problem, self.layout, []
        for site in dict.fromkeys(problem.sites):
            channels = [index for index, place in enumerate(problem.sites) if place is site]
            counts = np.bincount(layout.zone[: layout.nodes][site.present], minlength=len(layout.members))
            for zone in np.flatnonzero(global_max(layout.comm, counts)).tolist():
                nodes = layout.nodes_in(zone)
                result.append((zone, Production(problem, self._rates, channels, nodes, site.mass[nodes])))
        return result

    def move_to(self, t: float, step: float) -> None:
        """Go to a stage at the time ``t``, and give ``c`` the Dirichlet values of that time."""
        self.t, self.step = t, step
        self._rates.update(t)
        self.borders.move_to(t, self.c)

    def update(self) -> bool:
        """Bring transport up to date with the time and with ``c``. Return whether its weights have changed."""
        changed, fine = self.couplings.update(self.t, self.c, self._fine.factors), self._fine
        for row, supply in self._supplies.items():
            spreading = fine.factors[row] * fine.stencils[row].diagonal
            supply[:] = (spreading + self.layout.part(self.mass, row) / self.step) * (spreading > 0)
        return changed

    @PETSc.Log.EventDecorator("RDSplitResidual")
    def evaluate(self, *, jacobian: bool = False) -> None:
        """Set ``f``. With ``jacobian``, also start the matrix, which `linearise` must then finish."""
        self.f.fill(0)
        for block in self._fine.blocks if jacobian else ():
            block.fill(0)
        for _, production in self._productions:
            production.add(self.t, jacobian=jacobian)
        self._fine.diffuse(self.c, self.f)
        self.borders.add(self.c, self.f)

    def residual(self, base: Array, out: Array) -> None:
        """Set ``out`` to ``M (c - base) / step - f``."""
        self._fine.residual(self.c, base, self.mass, 1 / self.step, self.f, out)
        self.borders.clear(out)

    def resize(self, state: State) -> None:
        """Give the laws the species' sizes at the start of a step."""
        self._rates.resize(state.values, state.peak)
        if self.problem.laws:
            self.ramps = np.repeat(self._rates.ramp_widths(), np.diff([*self.layout.start, self.layout.size]))

    def warn(self) -> None:
        """Warn of the laws that were stopped at zero in the last evaluation."""
        for _, production in self._productions:
            production.findings.warn(self.t)

    def pace(self) -> Pace:
        """Measure the rates that limit a step, between `evaluate` with the Jacobian and `linearise`."""
        layout, fine, grows = self.layout, self._fine, 0.0
        decays = fine.factors * [stencil.total for stencil in fine.stencils]
        for row, parts in enumerate(fine.diagonals):
            for losses, start in parts:
                decays[row] += abs(losses).sum()
                if losses.min(initial=0) < 0:
                    mass, c, f = (layout.part(v, row)[start : start + len(losses)] for v in (self.mass, self.c, self.f))
                    rising = (losses < 0) & (mass * c > 1e-290)
                    grows = max(grows, (np.minimum(-losses, f / c)[rising] / mass[rising]).max(initial=0))
        decays = global_sum(layout.comm, decays) / self._amounts
        if not np.isfinite(decays).all():
            raise StepError(f"The rates overflowed in the step from t = {self.t:.6g}.")
        return Pace(float(decays.max()), float(global_max(layout.comm, grows)))

    def turnover(self) -> float:
        """Return the largest share of a species that transport brings to or takes from the nodes in unit time."""
        self.f.fill(0)
        self._fine.diffuse(self.c, self.f)
        carried = self.layout.zeros()  # what a flow or a drift brings and takes may cancel exactly
        for row, (factor, stencil) in enumerate(zip(self._fine.factors, self._fine.stencils, strict=True)):
            self.layout.part(carried, row)[:] = 1e-2 * factor * stencil.diagonal * stencil.directed
        sums: Any = [np.add.reduceat(abs(v), self.layout.start) for v in (self.f, carried * self.c, self.mass * self.c)]
        diffused, flowed, present = global_sum(self.layout.comm, sums)
        return float(((diffused + flowed) / np.where(present > 0, present, np.inf)).max())

    @PETSc.Log.EventDecorator("RDSplitLinearise")
    def linearise(self) -> None:
        """Prepare the multigrid cycle for ``W = M / step - df/dc``, less the change of ``K`` with ``c``."""
        self._fine.add_to_diagonals(self.mass, 1 / self.step)
        self.borders.linearise()
        self.multigrid.prepare(self.step)
