"""The UFL forms of diffusion: ``M dc/dt = -K c + boundary terms``."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl import conditional, dot, inner

from ..support import internals
from ..support.parallel import TINY, Array, warn
from ..symbolic.derivatives import has_gradient
from ..symbolic.expressions import nodes
from .coefficient import Coefficient
from .kirchhoff import Kirchhoff, terms_of, thresholds
from .place import Place
from .space import VERTICES, Space
from .sparse import Sparse

# An invalid diffusivity is assembled as this value. It then shows on the diagonal of the matrix, at the
# right place, and no second pass over the mesh is needed.
_INVALID = -1e200
# A tensor of unit size is valid if it is symmetric to this, and positive definite once this is added to its diagonal.
_TENSOR_ROUNDING = 1e-10
_MINOR_ROUNDING = (
    1e-15  # The determinant of a singular tensor in 3D is then still below its own rounding, which is this.
)
_ROUNDINGS = 1 + 1e-8, 1 - 1e-8  # forgive D = 1 - c where rounding has taken c just past 1

Values = Callable[[int], Array]  # the nodal values of the species in a given row


def diffusion_form(D: Any, u: Any, v: Any, place: Place, like: Any = None) -> ufl.Form:
    """Return ``inner(D * grad(u), grad(v)) * dx`` over a place.

    It takes the vertex rule where that is safe for ``D``, or for the coefficient that it is to be integrated ``like``.
    """
    grad_u, grad_v = place.gradient(u), place.gradient(v)
    if axial := _is_axial(place):
        stretch = _axial_stretch(place.space)
        grad_u, grad_v = ufl.elem_mult(stretch, grad_u), ufl.elem_mult(stretch, grad_v)
    flux = dot(D, grad_u) if D.ufl_shape else D * grad_u
    # A vertex on a jump would take the value of the wrong side.
    inside = place.surface or any(_cuts(node) for node in nodes(D if like is None else like))
    return place.integral(inner(flux, grad_v), weighted=not axial, **({"degree": 2} if inside else VERTICES))


def laplacian(place: Place) -> Sparse:
    """Return the stiffness matrix for ``D = 1``."""
    (assembly := internals.Assembly(_bilinear(fd.Constant(1.0), place)))()
    matrix = Sparse(place.space.comm, *assembly.tensor.petscmat.getValuesCSR())
    assembly.release()
    return matrix


class Stiffness:
    """The matrix ``K`` of the form ``inner(D * grad(u), grad(v)) * dx``.

    Parameters
    ----------
    diffusivity
        ``D``, a scalar or a tensor.
    concentrations
        The Functions that stand for species in ``D``, by their rows.
    mobility
        Whether to put the mobility ``D(c) c`` in the place of a ``D`` that depends on one species.

    Attributes
    ----------
    coefficient
        What stands for ``D`` in the form. `assemble` brings it up to date.
    """

    def __init__(
        self,
        diffusivity: Coefficient,
        concentrations: Mapping[int, fd.Function] | None = None,
        *,
        mobility: bool = False,
    ) -> None:
        self._diffusivity, self._concentrations, self._space = diffusivity, concentrations or {}, diffusivity.space
        functions, place, space = list(self._concentrations.values()), diffusivity.place, diffusivity.space
        self._often = bool(functions) or diffusivity.timed
        D = diffusivity.expression
        self._at_nodes = self._by_cell = self.kirchhoff = None
        fronts = thresholds(D, functions) and not has_gradient(D)
        if fronts and not mobility:
            if terms := terms_of(D, diffusivity):
                self.kirchhoff = Kirchhoff(diffusivity, terms, partial(_bilinear, place=place))
                return
            warn(
                space.comm,
                f"The {diffusivity.label} jumps at a concentration that differs from place to place, in a way that "
                "can lock a front. Give it by region, with one threshold in each, or make the jump smooth.",
            )
        # The vertex rule needs D at the nodes alone, so a kernel need not compute it again in each cell around one.
        if self._often and not (D.ufl_shape or diffusivity.rough or place.surface or space.periodic or has_gradient(D)):
            D = self._at_nodes = fd.Function(space.V)
        elif not diffusivity.uniform:
            D = _guard(D, functions)
        if mobility:
            D = D * functions[0]
        # A vertex on a jump in space would take the value of the wrong side. A front needs the values of both sides.
        if diffusivity.rough and not (place.surface or (fronts and mobility)):
            D, self._by_cell = space.at_centres(D)
        self.coefficient = D
        self._quadratic = space.quadratic if self._often and not (_is_axial(place) or place.surface) else None
        self._assembly = internals.Assembly(self._form(D))
        self._matrix: Sparse | None = None

    def _form(self, D: Any) -> ufl.Form:
        place = self._diffusivity.place
        if not self._quadratic:
            return _bilinear(D, place, self.coefficient)
        hessian = self._quadratic.hessian
        return place.integral(inner(D, hessian) if D.ufl_shape else D * ufl.tr(hessian), **VERTICES)

    def derivative(self, slope: Coefficient) -> Callable[[], Array]:
        """Return a function for the entries of the derivative of ``K``, given that of ``D``. It is linear in that."""
        D, at_nodes, by_cell = slope.expression, None, None
        if self._at_nodes is not None:
            D = at_nodes = fd.Function(self._space.V)
        elif self._by_cell:
            D, by_cell = self._space.at_centres(D)
        assembly, matrix = internals.Assembly(self._form(D)), self._quadratic and self._quadratic.matrix()

        def assemble() -> Array:
            if at_nodes is not None:
                at_nodes.dat.data_wo[:] = slope.formula(internals.value_of(slope.time))
            if by_cell:
                by_cell()
            if not (matrix and self._quadratic):
                return assembly()
            self._quadratic.fill(assembly(), matrix)
            return matrix.data

        return assemble

    def _fill(self) -> Sparse:
        entries = self._assembly()
        if self._quadratic:
            self._matrix = self._matrix or self._quadratic.matrix()
            self._quadratic.fill(entries, self._matrix)
        elif self._matrix:
            self._matrix.data = entries
        else:
            self._matrix = Sparse(self._space.comm, *self._assembly.tensor.petscmat.getValuesCSR())
            if not self._often:
                self._assembly.release()
        self._matrix.stale = True
        return self._matrix

    @PETSc.Log.EventDecorator("RDSplitAssemble")
    def assemble(self, values: Values | None = None) -> Sparse:
        """Assemble ``K``, always into the same matrix. Raise a ValueError if ``D`` is invalid."""
        if self._diffusivity.uniform:
            self._diffusivity.number()
        if values:
            for row, function in self._concentrations.items():
                function.dat.data_wo[:] = values(row)
        if self._at_nodes is not None:
            self._at_nodes.dat.data_wo[:] = self._nodal_values()
        if self._by_cell:
            self._by_cell()
        matrix, diagonal = self.kirchhoff.assemble() if self.kirchhoff else (filled := self._fill(), filled.diagonal())
        # Where D is about to underflow, some terms of a sum can vanish and leave it just below zero.
        invalid = ~((diagonal > -TINY) & (diagonal < np.inf)) & self._diffusivity.place.present
        if self._space.anywhere(invalid):
            tensor = self._diffusivity.expression.ufl_shape
            needs = "symmetric, without a negative eigenvalue" if tensor else "non-negative"
            raise ValueError(
                f"The {self._diffusivity.label} is negative{', asymmetric' * bool(tensor)} or not finite near "
                f"{self._space.locate(invalid)}. It must be finite and {needs}."
            )
        return matrix

    def _nodal_values(self) -> Array:
        """Return ``D`` at the nodes as `_guard` would."""
        formula, t = self._diffusivity.formula, internals.value_of(self._diffusivity.time)
        D = np.asarray(formula(t))
        if not self._space.anywhere(~(D >= 0)):
            return D
        D, forgiven = D.copy(), False
        exact = {function: function.dat.data_ro.copy() for function in self._concentrations.values()}
        for factor in (*_ROUNDINGS, 1):
            for function, values in exact.items():
                function.dat.data_wo[:] = factor * values
            forgiven |= formula(t) >= 0
        return np.where(D >= 0, D, np.where(forgiven, 0, _INVALID))


def _bilinear(D: Any, place: Place, like: Any = None) -> ufl.Form:
    return diffusion_form(D, fd.TrialFunction(place.space.V), place.space.test, place, like)


def _is_axial(place: Place) -> bool:
    return place.space.symmetry == "axial" and not place.surface


def _cuts(node: Any) -> bool:
    """Whether a part of an expression is a condition on the coordinates."""
    return isinstance(node, ufl.classes.Condition) and any(isinstance(n, ufl.SpatialCoordinate) for n in nodes(node))


def _guard(D: Any, concentrations: list[fd.Function]) -> Any:
    """Return ``D`` where it is valid up to rounding, and ``_INVALID`` elsewhere."""
    if D.ufl_shape:
        n = D.ufl_shape[0]
        unit, size = ufl.Identity(n), ufl.sqrt(inner(D, D))
        S = D / conditional(size > 0, size, 1) + _TENSOR_ROUNDING * unit
        valid = inner(ufl.skew(S), ufl.skew(S)) < _TENSOR_ROUNDING**2
        for k in range(1, n + 1):
            minor = ufl.as_matrix([[S[i, j] for j in range(k)] for i in range(k)])
            valid = ufl.And(valid, ufl.det(minor) > (-_MINOR_ROUNDING if k == 3 else 0))
        return conditional(valid, D, _INVALID * unit)
    fallback: Any = _INVALID
    if concentrations:
        above, below = (ufl.replace(D, {c: f * c for c in concentrations}) for f in _ROUNDINGS)
        fallback = conditional(ufl.Or(above >= 0, below >= 0), 0, _INVALID)
    return conditional(D >= 0, D, fallback)


def _axial_stretch(space: Space) -> Any:
    """Return the roots of the weights that stand for ``2 pi r`` in each direction.

    The plain weight would lose a factor ``ln h`` on the axis. With the lumped mass, these make ``r^2`` exact on a
    grid, as the vertex rule does by itself in a sphere.
    """
    mesh, cells = space.mesh, fd.FunctionSpace(space.mesh, "DG", 0)
    r, mean, radial = abs(ufl.SpatialCoordinate(mesh)[0]), fd.Function(cells), fd.Function(cells)
    moments = [space.assemble(r**power * fd.TestFunction(cells) * fd.dx(degree=4)) for power in range(3)]
    mean.dat.data_wo[:], radial.dat.data_wo[:] = moments[1] / moments[0], moments[2] / moments[1]
    others = 3 if mesh.ufl_cell().is_simplex else 2
    weights = [radial, (r + others * mean) / (1 + others)][: mesh.geometric_dimension]
    return ufl.as_vector([ufl.sqrt(2 * np.pi * weight) for weight in weights])
