"""What moves a species between the nodes: diffusion, drift and flow, as weights on the edges."""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..discrete.coefficient import Coefficient
from ..discrete.flow import Flow
from ..discrete.forms import Stiffness, Values
from ..discrete.halo import Halo
from ..problem import Problem
from ..support.parallel import Array

RESOLVED = 2.0  # the Peclet number of a cell up to which the flow is of second order


class Weights(NamedTuple):
    """Along each edge from node i to node j, the net flux is ``outward * c_i - inward * c_j``.

    Diffusion alone has the same weight both ways, ``-K_ij``, and then ``outward`` is None.
    """

    inward: Array
    outward: Array | None = None


class Transport:
    """The term ``-K c`` of one species, as a factor times the weights.

    Attributes
    ----------
    uniform
        Whether there is just diffusion, with one number for ``D``. That is then the factor.
    immobile
        Whether ``K`` is always zero.
    nonlinear
        Whether ``K`` depends on the concentrations.
    kind
        What is equal for species that have the same weights.
    rows, columns
        After `connect`: the own node and the global node at the ends of each edge.
    """

    def __init__(self, problem: Problem, row: int) -> None:
        self._problem, self._name, self._place = problem, problem.species[row], problem.places[row]
        self._diffusivity, self._concentrations = problem.diffusivity[self._name]
        self._velocity = problem.velocity.get(self._name)
        drift = problem.potential.get(self._name)
        self._potential = drift.coefficient if drift else None
        self._charges = drift.concentrations if drift else None
        point = self._place.surface and problem.mesh.topological_dimension == 1
        self.immobile = point or (self._diffusivity.always_zero and not self._velocity)
        self.uniform = self.immobile or (self._diffusivity.uniform and not self._velocity and not self._potential)
        self.nonlinear = not self.immobile and bool(self._concentrations or self._charges)
        parts = () if self.uniform else (self._diffusivity, self._velocity, self._potential)
        self.kind = self._place, self.immobile, self.nonlinear and row + 1, [part and part.identity for part in parts]
        self._stamps: list[tuple | None] = [None] * 3
        self._warned = False

    def connect(self) -> Weights:
        """Find the edges, and return their weights at the problem's start."""
        problem, space, place = self._problem, self._problem.space, self._place
        if self.immobile:
            self.rows = self.columns = np.empty(0, np.int32)
            return Weights(np.empty(0))
        self._diffusivity.at(problem.start)
        unit = Coefficient("unit diffusivity", 1.0, space, problem.time, place=place)
        stiffness = Stiffness(unit if self.uniform else self._diffusivity, self._concentrations)
        matrix = stiffness.assemble(problem.initial.__getitem__)
        rows, columns, data = matrix.rows(), matrix.indices, matrix.data
        self._halo = halo = Halo(space.comm, space.size, columns)
        entries: NDArray[np.bool_] = (columns != rows + halo.first) & ((data != 0) | (not self.uniform))
        if not place.whole:
            entries &= place.present[rows] & halo.with_ghosts(place.present)[halo.local(columns)]
        self.rows, self.columns = rows[entries], columns[entries]
        if self.uniform:
            return Weights(-data[entries])
        self._stiffness, self._entries, self._ends = stiffness, entries, halo.local(self.columns)
        self._flow = self._velocity and Flow(self._velocity, self._diffusivity)
        return self.weights(problem.start, problem.initial.__getitem__) or Weights(np.empty(0))

    def factor(self, t: float) -> float:
        """Return the factor at time ``t``."""
        if self.immobile or not self.uniform:
            return float(not self.immobile)
        self._diffusivity.at(t)
        return self._diffusivity.number()

    def weights(self, t: float, values: Values) -> Weights | None:
        """Return the weights, or None if they are those of the last call. An invalid coefficient is a ValueError."""
        stamps = [c.at(t) if c else () for c in (self._diffusivity, self._velocity, self._potential)]
        return None if stamps == self._stamps and not self.nonlinear else self._weights(values, stamps)

    def _weights(self, values: Values, stamps: list) -> Weights:
        known, self._stamps = self._stamps, [None] * 3  # stays so if an assembly fails
        if diffusion_changed := bool(self._concentrations) or stamps[0] != known[0]:
            self._diffusion = -self._stiffness.assemble(values).data[self._entries]
        if self._flow and (diffusion_changed or stamps[1] != known[1]):
            self._check_resolution(self._flow.peclet())
            self._flows = [entries[self._entries] for entries in self._flow.assemble()]
        result = self._drifting(values) if self._potential else Weights(self._diffusion)
        self._stamps = stamps
        return self._carried(result) if self._flow else result

    def _drifting(self, values: Values) -> Weights:
        """Exponential fitting, which has no flux where ``c exp(potential)`` is the same at both ends."""
        assert self._potential
        for row, function in (self._charges or {}).items():
            function.dat.data_wo[:] = values(row)
        potential = self._halo.with_ghosts(self._potential.nodal(pointwise=True))
        drop = potential[self.rows] - potential[self._ends]
        return Weights(self._diffusion * _bernoulli(drop), self._diffusion * _bernoulli(-drop))

    def _carried(self, weights: Weights) -> Weights:
        """Add the central flux, and diffusion that grows from second order to upwinding with the Peclet number.

        Once the cells no longer resolve the flow, no weight is left negative.
        """
        (flow, upwind), inward = self._flows, weights.inward
        outward = inward if weights.outward is None else weights.outward
        inward, outward = inward + (abs(upwind) - flow) / 2, outward + (abs(upwind) + flow) / 2
        unresolved = np.minimum(abs(upwind) / (0.313 * abs(flow) + 1e-300), 1) ** 2  # 0.313 at a Peclet number of 2
        lift = unresolved * np.maximum(-np.minimum(inward, outward), 0)
        return Weights(inward + lift, outward + lift)

    def _check_resolution(self, peclet: float) -> None:
        if peclet > RESOLVED * 1.001 and not self._warned:
            self._warned = True
            if not self._problem.space.comm.rank:
                warnings.warn(
                    f"The mesh does not resolve the flow of {self._name}: the Peclet number of a cell reaches "
                    f"{peclet:.3g}. Above {RESOLVED:g}, numerical diffusion of up to half the speed times the cell's "
                    "length smears sharp features. Refine the mesh there.",
                    stacklevel=2,
                )


def _bernoulli(x: Array) -> Array:
    """Return ``x / (exp(x) - 1)``."""
    return np.divide(x, np.expm1(np.minimum(x, 700)), out=np.ones_like(x), where=x != 0)
