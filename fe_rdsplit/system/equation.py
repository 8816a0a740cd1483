"""The one equation ``M dc/dt = f(t, c)`` for all species at once, with the matrix of an implicit step."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import StepError
from ..linalg.multigrid.cycle import Multigrid, compile_kernels, is_small
from ..linalg.multigrid.level import Pattern, Reactions
from ..support.native import DOUBLE, INTEGER, POINTER, Struct, address, addresses, pointers
from ..support.parallel import TINY, Array, global_max, global_sum
from .boundaries import Boundaries
from .matrices import Matrices
from .reactions.production import Production
from .system import System

_SOURCES = ["system/reactions/term.h", "system/equation.c", "system/transport.c", "system/sensitivity/transport.c"]
_AT_REST = 1e-4  # the share of its terms by which a solve may leave an equilibrium, with a loose tolerance


class Turnover(NamedTuple):
    """For each species: its fastest rate of reaction and of transport at any node, and its sources and sinks.

    Those are the amount that reactions and boundaries bring and take in unit time.
    """

    reaction: Array
    transport: Array
    amount: Array


class Equation:
    """``f = M r(c) - (K + B) c + b``, on vectors in the order of ``layout``. Its kernels are in ``equation.c``.

    ``r`` is what the reactions produce, ``K`` is transport, and ``B`` and ``b`` come from the boundary conditions.

    Parameters
    ----------
    sources
        The C files of the methods, which are compiled with these kernels.
    direct
        Whether to factorise the matrix, however large it is.
    condense
        Whether to leave the immobile species out of the iterations, as they follow from the others at each node.

    Attributes
    ----------
    c, f
        The argument and the result of an evaluation.
    base
        What an implicit step ``M (c - base) = step f`` starts from.
    mass
        ``M``. It is zero in an algebraic equation, and wherever there is no unknown, as at a Dirichlet value.
    algebraic
        Whether any equation is.
    jumps, nonsmooth
        Whether a rate law has a jump, and whether one has a jump or a corner.
    """

    def __init__(self, system: System, sources: Sequence[str], *, direct: bool, condense: bool) -> None:
        self.system, self.problem, self.rates = system, (problem := system.problem), system.rates
        self.kernels = compile_kernels(problem.space.comm, [*_SOURCES, *sources])
        self.transport = transport = Matrices(problem, system.conditions, self.kernels)
        self.layout = layout = transport.layout
        by_zone = self._reactions()
        self._productions = [production for zone in by_zone for production in zone]
        self.jumps, self.nonsmooth = (
            any(getattr(p, kind) for p in self._productions) for kind in ("jumps", "nonsmooth")
        )

        algebraic = np.array([problem.space.anywhere(storage.algebraic) for storage in problem.storage])
        self.algebraic, retained = (
            bool(algebraic.any()),
            transport.mobile | algebraic | problem.well_mixed | (not condense),
        )
        retained[[coupling.source for coupling in transport.derivatives]] = True
        patterns = [self._pattern(*zone, retained) for zone in zip(layout.members, by_zone, strict=True)]
        direct = direct or not transport.mobile.any() or is_small(layout, problem.mesh.topological_dimension)
        self.multigrid = Multigrid(
            layout,
            patterns,
            transport.matrices,
            transport.dirichlet,
            {floating.row: np.flatnonzero(floating.pinned) for floating in transport.floating},
            transport.derivatives,
            transport.crosses,
            direct=direct,
            elliptic=self.algebraic or bool(problem.well_mixed.any()),
        )
        transport.finish(self.multigrid.crosses)
        self._fine = self.multigrid.fine
        self.boundaries = Boundaries(problem, system.conditions, self._fine)
        for zone, productions in enumerate(by_zone):
            self._bind(zone, productions)

        self.c, self.f, self.base = layout.zeros(), layout.zeros(), layout.zeros()
        self.mass, unknown = self._masses()
        self._timed, self._stale = any(coefficient.timed for coefficient in problem.coefficients), True
        self.struct = Struct(
            multigrid=self.multigrid.struct,
            c=self.c,
            f=self.f,
            mass=self.mass,
            unknown=unknown,
            boundaries=self.boundaries.struct,
            term_count=len(self._productions),
            terms=pointers(production.struct for production in self._productions),
            step=1.0,
            broken=0,
            stiff=0,
            growth=0.0,
            source=None,
        )
        function = self.kernels.function
        self._reset = function("reset", POINTER, DOUBLE)
        self._inflows = function("inflows", POINTER, POINTER, INTEGER, POINTER, checked=True)
        self._visible_share = function("visible_share", *[POINTER] * 3, DOUBLE, DOUBLE, POINTER, result=DOUBLE)

    def _reactions(self) -> list[list[Production]]:
        """Return a kernel for each place of reactions in each zone. The instant ones have their own, and come first."""
        problem, layout = self.problem, self.layout
        kinds = [
            (net.instant, site) for net, site in zip(problem.network.net_reactions, self.transport.sites, strict=True)
        ]
        result: list[list[Production]] = [[] for _ in layout.members]
        for instant, site in sorted(dict.fromkeys(kinds), key=lambda kind: not kind[0]):
            reactions = [index for index, kind in enumerate(kinds) if kind == (instant, site)]
            counts = np.bincount(layout.zone[: layout.nodes][site.present], minlength=len(layout.members))
            for zone in np.flatnonzero(global_max(layout.comm, counts)).tolist():
                nodes = layout.nodes_in(zone)
                result[zone].append(Production(problem, self.rates, reactions, nodes, site.mass[nodes]))
        return result

    def _pattern(self, members: NDArray, productions: list[Production], retained: NDArray) -> Pattern:
        changes, partials = list[dict[int, float]](), list[tuple[int, int]]()
        for production in productions:
            partials += [(len(changes) + reaction, row) for reaction, row in production.partials]
            changes += production.changes
        entries = [entry for production in productions for entry in production.entries]
        entries += [pair for pair in self.transport.crosses if members[pair[0]]]
        reactions = Reactions(changes, partials, sum(len(p.changes) for p in productions if p.instant))
        return Pattern(np.flatnonzero(members).tolist(), entries, reactions, retained, self.problem.well_mixed)

    def _masses(self) -> tuple[Array, Array]:
        """Return ``M``, and a vector that is above zero at each unknown."""
        problem, layout = self.problem, self.layout
        mass = layout.from_nodes([storage.mass for storage in problem.storage])
        unknown = layout.from_nodes([place.mass for place in problem.places]) if self.algebraic else mass
        for row, storage in enumerate(problem.storage):
            if storage.volume:  # it is shared among the nodes that keep its value
                part = mass[layout.start[row] :][: layout.length[row]]
                part *= storage.volume / global_sum(layout.comm, part.sum())
            if len(slots := layout.slot[row][np.flatnonzero(storage.algebraic)]):  # a zero would mark it as held
                self._fine.add_to_blocks((row, row), slots, np.ones(len(slots)), np.array([TINY]))
        for row, slots in self._fine.held.items():
            mass[layout.start[row] + slots] = unknown[layout.start[row] + slots] = 0
        return mass, unknown

    def _bind(self, zone: int, productions: list[Production]) -> None:
        blocks, index = self._fine.blocks[zone], self._fine.patterns[zone].index
        partial, rate = 0, sum(len(production.partials) for production in productions)
        for production in productions:
            production.bind(self.layout.segment[zone], lambda entry: blocks[index[entry]], zone, (partial, rate))
            partial, rate = partial + len(production.partials), rate + len(production.changes)

    @property
    def linear(self) -> bool:
        """Whether the equation is linear in the concentrations."""
        problem = self.problem
        sides = [
            side for c in problem.network.net_reactions for side in (c.reactants, c.products)[: 1 + bool(c.backward)]
        ]
        return not (problem.rate_laws or self.transport.nonlinear or any(sum(side.values()) > 1 for side in sides))

    @property
    def negative_weights(self) -> bool:
        """Whether transport has negative weights, so that it is no M-matrix and can take a value below zero."""
        return any(matrix.negative_weights for matrix in self.transport.distinct)

    def refresh(self) -> None:
        """Read all coefficients again at the next `move_to`, as the user may have changed them."""
        for storage in self.problem.storage:
            storage.require_unchanged()
        self._stale = True

    def move_to(self, t: float, step: float) -> None:
        """Prepare an implicit step of this length that ends at the time ``t``."""
        self.t, self.step = t, step
        self._reset(self.struct, step)
        for production in self._productions if self.problem.rate_laws else ():
            production.status.clear()
        if self._timed or self._stale:
            self.rates.update(t)
            for production in self._productions:
                production.constants.refresh()
            self.boundaries.move_to(t)
            if not self.transport.nonlinear:
                self.update_transport()
            self._stale = False

    def update_transport(self, linearise: bool = False) -> None:
        """Bring transport up to date with the time and with ``c``. To ``linearise``, its derivatives too."""
        self.transport.update(self.t, self.c, self._fine.factors, linearise)

    def integrals(self, vector: Array) -> Array:
        """Integrate each species in a vector, without its Dirichlet values."""
        return global_sum(self.layout.comm, np.add.reduceat(self.mass * vector, self.layout.start))

    def inflows(self, base: Array) -> Array:
        """Return the rate at which mass comes in at each node of the boundaries, after a step from ``base``."""
        result = np.empty(len(self.boundaries.nodes))
        self._inflows(self.struct, address(base), bool(self.system.conditions.fixed), address(result))
        return result

    def visible_share(self, states: Sequence[Array], ages: Sequence[float], allowed: Array) -> float:
        """Return the share of the step to ``c`` from past ``states`` that hides no window of a rate law."""
        older, before = ((ages[1] - ages[0]) / ages[0], states[1]) if states[1:] else (0.0, None)
        share = self._visible_share(self.struct, *addresses(states[0], before), older, ages[0], address(allowed))
        return -float(global_max(self.layout.comm, -share))

    def _evaluate(self, t: float) -> None:
        """Set ``f`` and the derivatives of the reactions, without the instant ones."""
        self.move_to(t, 0.0)  # a step of no length makes no zone stiff
        self.update_transport()
        self.kernels.function("evaluate", POINTER, INTEGER, checked=True)(self.struct, True)
        self.require_finite()

    def balance(self, base: Array) -> tuple[Array, Array]:
        """Return the inflow at each node of the boundaries and each net reaction's rate, after a step from ``base``.

        Raise a `StepError` if equilibria disagree.
        """
        reactions = np.array([index for production in self._productions for index in production.reactions], int)
        inflows, found = np.empty(len(self.boundaries.nodes)), np.zeros((3, len(reactions)))
        self.update_transport()
        balance = self.kernels.function("balance", *[POINTER] * 3, INTEGER, POINTER, checked=True)
        balance(self.struct, *addresses(base, inflows), len(reactions), address(found))
        self.require_finite()
        network, (misses, scale) = self.problem.network, global_max(self.layout.comm, found[1:])
        for index in reactions[misses > max(network.balance_tolerance, _AT_REST) * scale][:1]:
            raise StepError(f"At t = {self.t:.6g}, {network.disagreement(index)}")
        return inflows, global_sum(self.layout.comm, np.bincount(reactions, found[0], len(network.net_reactions)))

    def turnover(self, t: float) -> Turnover:
        """Measure how fast things happen in the state ``c`` at the time ``t``."""
        layout, fine, function = self.layout, self._fine, self.kernels.function
        self._evaluate(t)
        function("turnover", POINTER, POINTER)(self.struct, address(found := np.empty((2, len(fine.factors)))))
        found[1] += self.boundaries.by_species(abs(self.inflows(self.c)))
        transport = abs(fine.factors) * [matrix.fastest for matrix in fine.matrices]
        result = Turnover(global_max(layout.comm, found[0]), transport, global_sum(layout.comm, found[1]))
        for row in np.flatnonzero(~np.isfinite(result).all(axis=0)):
            raise StepError(f"The rates of {self.problem.species[row]} overflowed at t = {t:.6g}.")
        return result

    def require_finite(self) -> None:
        """Raise a `StepError` if a law has not been finite since the last `move_to`."""
        for production in self._productions if self.problem.rate_laws else ():
            production.status.require_finite(self.t)

    def review(self) -> None:
        """After a step to ``c`` has been accepted, warn of what is doubtful, and raise a `StepError` if it is wrong."""
        self.transport.check_drift()
        for production in self._productions if self.problem.rate_laws else ():
            production.status.warn(self.t)
        if self.problem.network.dependent_equilibria:
            self.balance(self.c)
        if self.transport.floating:
            self._evaluate(self.t)
            self.kernels.function("gross_sources", POINTER, DOUBLE)(self.struct, 1.0)
        for floating in self.transport.floating:
            net, gross = (self.layout.nodal(vector, floating.row) for vector in (self.f, self._fine.u))
            floating.require_neutral(net, gross, self.t)
