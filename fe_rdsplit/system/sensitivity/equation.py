"""The equation ``M ds/dt = J s + df/dp - dM/dp dc/dt`` of the sensitivity ``s = dc/dp``, where ``J = df/dc``."""

import numpy as np

from ...linalg.multigrid.level import Level
from ...support.native import POINTER, addresses, pointers
from ...support.parallel import Array
from ..boundaries import Boundaries
from ..conditions import Condition, Conditions
from ..equation import Equation
from ..system import System
from .parameter import Parameter
from .transport import TransportDerivative


class SensitivityEquation(Equation):
    """The derivative of the ``primal`` equation by a ``parameter``. Its ``c`` is the sensitivity.

    It has the matrix of the primal equation, and uses the factors and the multigrid that the last solve of that has
    left. So it is moved to a step only once the primal ``c`` and ``base`` are those of the same step.

    Attributes
    ----------
    dilution
        ``dM/dp / M`` at the nodes, or None if that is zero.
    """

    boundaries: "_Boundaries"

    def __init__(self, primal: Equation, parameter: Parameter) -> None:
        vars(self).update(vars(primal))
        self.primal, self.parameter, layout = primal, parameter, primal.layout
        self.system, self.problem = System(parameter.derived), parameter.derived
        self.system.statistics, self.rates = primal.system.statistics, self.system.rates
        self.c, self.f, self.base, self._source = (layout.zeros() for _ in range(4))
        self.boundaries = _Boundaries(parameter, self.system.conditions, primal.multigrid.fine, primal)
        self._terms = [production.tangent(primal.c, self.rates) for production in self._productions]

        transports = primal.transport.by_species
        uniform = [row for row, transport in enumerate(transports) if transport.uniform and not transport.immobile]
        slopes = {row: parameter.of(transports[row].diffusivity) for row in uniform}
        self._diffusivities = {row: slope for row, slope in slopes.items() if not slope.always_zero}
        self._factors = np.zeros(len(transports))
        self._weights = [
            (weights, [row for row, own in enumerate(primal.transport.matrices) if own is matrix])
            for matrix in primal.transport.distinct
            if not transports[matrix.row].uniform
            and (weights := TransportDerivative(transports[matrix.row], parameter, layout))
        ]
        self._scaled_transport = self.kernels.function("scaled_transport", *[POINTER] * 3, checked=True)

        self.dilution = _dilution(parameter) if parameter.storage else None
        self._dilution = None if self.dilution is None else layout.from_nodes(self.dilution)
        self.struct = primal.struct.replace(
            c=self.c,
            f=self.f,
            boundaries=self.boundaries.struct,
            terms=pointers(term for term, _ in self._terms),
            source=self._source if self._diffusivities or self._weights else None,
        )

    def move_to(self, t: float, step: float) -> None:
        """Prepare the step that the primal equation has just taken. The term in ``dM/dp`` goes into ``base``."""
        primal, self.t, self.step = self.primal, t, step
        self.struct["step"] = step
        # After a direct solve, nothing is gained by looking at a stiff zone again.
        self.struct["stiff"] = primal.struct["stiff"] * (not self.multigrid.exact)
        if self._timed or self._stale:
            self.rates.update(t)
            for _, slopes in self._terms:
                slopes.refresh()
            for row, slope in self._diffusivities.items():
                slope.at(t)
                self._factors[row] = slope.number()
            self.boundaries.move_to(t)
            self._stale = False
        self.boundaries.follow(t)
        if self._dilution is not None:
            self.base -= self._dilution * (primal.c - primal.base)
        if not self.transport.nonlinear:
            self.update_transport()

    def update_transport(self, linearise: bool = False) -> None:
        """Find what the change of the weights does to the concentrations."""
        if self._diffusivities:
            self._scaled_transport(self.primal.struct, *addresses(self._factors, self._source))
        elif self._weights:
            self._source.fill(0)
        for weights, rows in self._weights:
            weights.update(self.c)
            for row in rows:
                weights.add(self.primal.c, row, self._source)


def _dilution(parameter: Parameter) -> Array:
    result = np.zeros_like(parameter.problem.initial)
    for row, storage in parameter.storage.items():
        mass = parameter.problem.storage[row].mass
        np.divide(storage.mass, mass, out=result[row], where=mass > 0)
    return result


class _Boundaries(Boundaries):
    """The derivative of ``b - B c``, in which the term in ``dB/dp`` is part of the load."""

    def __init__(self, parameter: Parameter, conditions: Conditions, level: Level, primal: Equation) -> None:
        problem, self._primal = parameter.problem, primal
        super().__init__(parameter.derived, conditions, level, primal.boundaries)
        self._transfers = {
            index: Condition(problem, bc := problem.bcs[index], [slope, problem.boundary_values[bc][1]])
            for index, slope in parameter.transfers.items()
        }

    def follow(self, t: float) -> None:
        """Bring that term up to date with the primal ``c``."""
        for index, slope in self._transfers.items():
            own, part = self._conditions[index], self._parts[index]
            gap = slope.value(t) - self._primal.c[self.positions[part]]
            self._load[part] = own.area * (own.transfer(t) * own.value(t) + slope.transfer(t) * gap)
