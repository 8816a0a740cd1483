"""The lumped equation ``M dc/dt = f(t, c)`` for all species at once, and the matrix of an implicit stage."""

from typing import Any, NamedTuple

import numpy as np

from ..discrete.state import State
from ..errors import StepError
from ..problem import Problem
from ..support.native import DOUBLE, INTEGER, POINTER, Struct, address, addresses, pointers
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
    """``f = M r(c) - (K + B) c + b``, on vectors in the order of ``layout``. Its kernels are in ``system.c``.

    Attributes
    ----------
    c, f
        The argument and the result of `evaluate`.
    ramps
        For each species, the value below which a law may be stopped from using it up.
    timed
        Whether any coefficient depends on the time.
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

        self.c, self.f, self.ramps = layout.zeros(), layout.zeros(), np.zeros(len(problem.species))
        self.mass = layout.from_nodes([place.mass for place in problem.places])
        self.mass[self.borders.places[self.borders.held > 0]] = 0
        self.timed = any(coefficient.timed for coefficient in problem.coefficients)
        self._amounts = np.array([place.size * place.scale for place in problem.places])
        self._supplies: list[tuple[int, slice, Array]] = []
        for zone, production in self._productions:
            self._bind(zone, production)
        self.struct = Struct(
            multigrid=self.multigrid.struct,
            c=self.c,
            f=self.f,
            mass=self.mass,
            borders=self.borders.struct,
            term_count=len(self._productions),
            terms=pointers(production.struct for _, production in self._productions),
            step=1.0,
            broken=0,
        )
        function = layout.kernels.function
        self._evaluate = function("evaluate", POINTER, INTEGER, checked=True)
        self._diffuse, self._pace = (
            function("diffuse", *[POINTER] * 3, checked=True),
            function("pace", POINTER, POINTER),
        )
        self._add_inflows = function("add_inflows", POINTER, DOUBLE, POINTER)

    def _bind(self, zone: int, production: Production) -> None:
        layout, index = self.layout, self._fine.patterns[zone].index

        def supply(row: int) -> Array | None:
            if not production.surface or self.problem.places[row].surface:
                return None
            start, count = layout.within[zone, row], layout.padded[zone]
            self._supplies.append((row, slice(start, start + count), np.zeros(count)))
            return self._supplies[-1][-1]

        production.bind(
            lambda row: self.c[layout.segment[zone, row] :],
            lambda row: self.f[layout.segment[zone, row] :],
            lambda entry: self._fine.blocks[zone][index[entry]],
            supply,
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

    def start(self, state: State, t: float, step: float) -> None:
        """Begin a step from a state, which is also in ``c``, with stages of the length ``step``."""
        self.step = self.struct["step"] = float(step)
        self.struct["broken"] = 0
        for _, production in self._productions:
            production.findings.clear()
        self._rates.resize(state.values, state.peak)
        if self.problem.laws:
            self.ramps[:] = self._rates.ramp_widths()
        self._read_coefficients(t)

    def move_to(self, t: float) -> None:
        """Go to a stage at the time ``t``, with a new ``c``."""
        if self.timed or self.couplings.nonlinear:
            self._read_coefficients(t)
        self.t = t

    def _read_coefficients(self, t: float) -> None:
        self.t = t
        self._rates.update(t)
        for _, production in self._productions:
            production.rates.refresh()
        self.borders.move_to(t)
        self.update()

    def update(self) -> None:
        """Bring transport up to date with the time and with ``c``."""
        fine = self._fine
        if self.couplings.nonlinear:
            self.borders.hold(self.c)
        self.couplings.update(self.t, self.c, fine.factors)
        for row, slots, supply in self._supplies:
            spreading = fine.factors[row] * fine.stencils[row].diagonal[slots]
            supply[:] = (spreading + self.layout.part(self.mass, row)[slots] / self.step) * (spreading > 0)

    def evaluate(self, *, jacobian: bool = False) -> None:
        """Give ``c`` its Dirichlet values, and set ``f``. With ``jacobian``, also start the matrix of a stage."""
        self._evaluate(self.struct, jacobian)

    def add_inflows(self, factor: float, sums: Array) -> None:
        """Add a multiple of the rate at which mass comes in, for the present ``c``, at each node of the borders."""
        if self.borders.fixed:
            self.evaluate()
        self._add_inflows(self.struct, factor, address(sums))

    def require_finite(self) -> None:
        """Raise a `StepError` if a law has not been finite since the `start`."""
        for _, production in self._productions:
            production.findings.require_finite(self.t)

    def warn(self) -> None:
        """Warn of the laws that were stopped at zero in the last evaluation."""
        for _, production in self._productions:
            production.findings.warn(self.t)

    def pace(self) -> Pace:
        """Measure the rates that limit a step, right after `evaluate` with the Jacobian."""
        comm, fine, found = self.layout.comm, self._fine, np.empty(len(self._amounts) + 1)
        self._pace(self.struct, address(found))
        decays = found[:-1] + fine.factors * [stencil.total for stencil in fine.stencils]
        decays = float((global_sum(comm, decays) / self._amounts).max())
        if not decays < np.inf:
            self.require_finite()
            raise StepError(f"The rates overflowed in the step from t = {self.t:.6g}.")
        return Pace(decays, float(global_max(comm, found[-1])))

    def fastest_reaction(self) -> float:
        """Return the largest derivative of any species' rate, right after `evaluate` with the Jacobian."""
        layout, largest = self.layout, 0.0
        for block, pattern, starts in zip(self._fine.blocks, self._fine.patterns, layout.segment, strict=True):
            for (row, _), entry in pattern.index.items():
                mass = self.mass[starts[row] : starts[row] + block.shape[1]]
                largest = max(largest, (abs(block[entry]) / np.where(mass > 0, mass, np.inf)).max(initial=0))
        return float(global_max(layout.comm, largest))

    def turnover(self) -> float:
        """Return the largest share of a species that transport brings to or takes from the nodes in unit time."""
        self._diffuse(self._fine.struct, *addresses(self.c, self.f))
        carried = self.layout.zeros()  # what a flow or a drift brings and takes may cancel exactly
        for row, (factor, stencil) in enumerate(zip(self._fine.factors, self._fine.stencils, strict=True)):
            self.layout.part(carried, row)[:] = 1e-2 * factor * stencil.diagonal * stencil.directed
        mass = self.layout.from_nodes([place.mass for place in self.problem.places])  # of Dirichlet values too
        sums: Any = [np.add.reduceat(abs(v), self.layout.start) for v in (self.f, carried * self.c, mass * self.c)]
        diffused, flowed, present = global_sum(self.layout.comm, sums)
        return float(((diffused + flowed) / np.where(present > 0, present, np.inf)).max())
