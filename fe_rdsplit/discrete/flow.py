"""The UFL forms of advection, as flows along the edges, and how well the cells resolve a flow or a drift."""

from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import dot, inner
from ufl.classes import Zero

from ..support import internals
from ..support.parallel import Array, global_any, global_max
from ..symbolic.derivatives import Directions, defined, derivative
from .coefficient import Coefficient
from .edges import EdgeEntries, suits
from .place import Place

RESOLVED = 2.0  # the Peclet number of a cell up to which a flow or a drift is of second order
_SERIES_BELOW = 0.02  # up to which two terms of its series give coth(x) - 1 / x to nine digits
_INFINITE = 1e12  # the Peclet number without diffusion
_LEAST_EIGENVALUE = 1e-6  # of a tensor, beside their mean. With less, rounding would swamp its inverse in 3D.


class Peclet:
    """The length of a cell along a ``drift``, times that drift, over a scalar diffusivity ``D``.

    Calling it returns the largest value, and brings the UFL ``number`` up to date.
    """

    def __init__(self, place: Place, drift: Any, D: Any = 1) -> None:
        self._space, self._comm, mesh = place.space, place.space.comm, place.space.mesh
        # The rate at which the drift crosses a cell, in a form that favours none of its corners.
        speeds = dot(ufl.JacobianInverse(mesh), drift := place.along(drift))
        others = sum(speeds) ** 2 if mesh.ufl_cell().is_simplex else dot(speeds, speeds)
        crossing, square = ufl.sqrt((dot(speeds, speeds) + others) / 2), dot(drift, drift)
        number = square / ufl.max_value(crossing * D, ufl.max_value(square / _INFINITE, 1e-300))
        self._measure: Callable[[], Array]
        if place.surface:
            self.number, self._measure, self._expression = number, place.averager(number), None
            return
        for region in place.regions:
            number = ufl.conditional(region > 0.5, number, 0)
        self._expression = number
        self.number, self._measure = place.space.at_centres(number)

    def derivative(self, directions: Directions) -> tuple[Directions, Callable[[], Any]]:
        """Return the ``directions`` with that of the ``number``, and a function that brings it up to date."""
        if self._expression is None or isinstance(slope := derivative(self._expression, directions), Zero):
            return directions, lambda: None
        cells, refresh = self._space.at_centres(defined(slope))
        return {**directions, self.number: cells}, refresh

    def __call__(self) -> float:
        largest = float(global_max(self._comm, np.fmax.reduce(self._measure(), initial=0)))
        return largest if largest < _INFINITE / 10 else np.inf


def is_unresolved(peclet: float) -> bool:
    """Whether a Peclet number is above `RESOLVED` in the three digits that a message shows."""
    return peclet > 1.001 * RESOLVED


def drift_peclet(potential: Coefficient) -> Callable[[], float]:
    """Return what measures the Peclet number of the drift in a potential. A jump has none, as it is met exactly."""
    return (lambda: 0.0) if potential.uniform else Peclet(potential.place, ufl.grad(potential.expression))


class Flow:
    """The flow ``q_ij = integral of v . (phi_i grad phi_j - phi_j grad phi_i)`` from each node to its neighbours.

    It is antisymmetric, so it conserves mass. Its sum at a node is the integral of ``phi_i div v``, so a velocity
    that is free of divergence, if only weakly as a Stokes solver's is, leaves a uniform concentration as it is.

    Attributes
    ----------
    peclet
        Measures the largest Peclet number of a cell, which is that of the drift ``D^-1 v``.
    """

    def __init__(self, velocity: Coefficient, diffusivity: Coefficient) -> None:
        place, v, D = velocity.place, velocity.expression, diffusivity.expression
        self._space, self._label, space = place.space, velocity.label, place.space
        drift, D, isotropy = _anisotropic(place, v, D) if D.ufl_shape else (v, D, None)
        self.peclet = Peclet(place, drift, D)
        half = self.peclet.number / 2
        share = ufl.conditional(half < _SERIES_BELOW, half / 3 - half**3 / 45, 1 / ufl.tanh(half) - 1 / half)
        if isotropy is not None:
            # Upwinding spreads across the flow as much as along it, which would swamp a weak transverse diffusion.
            # So it is cut down to that, until the cells cease to resolve the flow.
            share *= isotropy + (1 - isotropy) * ufl.min_value(2 * half / RESOLVED, 1) ** 4

        self._often = velocity.timed or diffusivity.timed or bool(diffusivity.changing)
        self._place, self._velocities, self._edges = place, (v, share * v), None
        if self._often and suits(space.mesh) and space.mesh.topological_dimension > 1 and not place.surface:
            self._element = element = fd.FiniteElement("N1curl", space.mesh.ufl_cell(), 1, variant="point")
            self._edges = EdgeEntries(space.V, space.size, fd.FunctionSpace(space.mesh, element), directed=True)
        self._assemblers = self._prepare(self._velocities)

    def _prepare(self, velocities: Sequence[Any]) -> list[internals.Assembly]:
        place, space = self._place, self._space
        if self._edges:
            tests = fd.TestFunction(fd.VectorFunctionSpace(space.mesh, self._element, dim=2))
            integrands = [sum(dot(tests[i, :], v) for i, v in enumerate(velocities))]
        else:
            u, test = fd.TrialFunction(space.V), space.test
            integrands = [dot(v, test * place.gradient(u) - u * place.gradient(test)) for v in velocities]
        return [internals.Assembly(place.integral(part, degree=4 if space.symmetry else 3)) for part in integrands]

    def _entries(self, assemblers: list[internals.Assembly]) -> list[Array]:
        entries = [assembly() for assembly in assemblers]
        return [self._edges.read(np.ascontiguousarray(vector)) for vector in entries[0].T] if self._edges else entries

    def derivative(self, directions: Directions) -> Callable[[], list[Array]]:
        """Return a function for the derivative of what `assemble` has last returned."""
        directions, refresh = self.peclet.derivative(directions)
        slopes = (defined(derivative(v, directions)) for v in self._velocities)
        assemblers = self._prepare([fd.Constant(np.zeros(v.ufl_shape)) if isinstance(v, Zero) else v for v in slopes])

        def assemble() -> list[Array]:
            refresh()
            return self._entries(assemblers)

        return assemble

    def assemble(self) -> list[Array]:
        """After `peclet`, return the entries of ``q``, and of ``q`` with Scharfetter and Gummel's upwind share."""
        entries = self._entries(self._assemblers)
        if global_any(self._space.comm, not all(np.isfinite(part).all() for part in entries)):
            matrix = self._edges.matrix().petsc if self._edges else self._assemblers[0].tensor.petscmat
            invalid = ~np.isfinite(np.add.reduceat(entries[0] + entries[1], matrix.getValuesCSR()[0][:-1]))
            raise ValueError(f"The {self._label} is not finite near {self._space.locate(invalid)}.")
        for assembly in () if self._often else self._assemblers:
            assembly.release()
        return entries


def _anisotropic(place: Place, v: Any, D: Any) -> tuple[Any, Any, Any]:
    """Return a vector and a scalar whose quotient is ``D^-1 v``, and the least diffusivity over that along ``v``."""
    n, v = D.ufl_shape[0], place.along(v)
    unit, mean = ufl.Identity(n), ufl.tr(D) / n
    shape = D / ufl.max_value(mean, 1e-300) - unit
    shape = place.along(place.along(shape).T)  # so that the normal of a surface plays no part
    inverse = ufl.inv(unit + (1 - _LEAST_EIGENVALUE) * shape)
    drift = dot(inverse, v)
    isotropy = ufl.sqrt(n * dot(drift, drift) / ufl.max_value(inner(inverse, inverse) * dot(v, v), 1e-300))
    return drift, mean, ufl.min_value(isotropy, 1)
