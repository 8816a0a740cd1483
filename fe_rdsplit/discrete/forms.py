"""The UFL forms of diffusion: ``M dc/dt = -K c + boundary terms``."""

from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl import conditional, dot, grad, inner

from ..support import internals
from ..support.parallel import Array
from ..tags import EVERYWHERE
from .coefficient import Coefficient
from .space import VERTICES, Space

# An invalid diffusivity is assembled as this value. It then shows on the diagonal of the matrix, at the
# right place, and no second pass over the mesh is needed.
_INVALID = -1e200

Values = Callable[[int], Array]  # the nodal values of the species in a given row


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
    """

    def __init__(
        self,
        diffusivity: Coefficient,
        concentrations: Mapping[int, fd.Function] | None = None,
        *,
        mobility: bool = False,
    ) -> None:
        self._diffusivity, self._concentrations, self._space = diffusivity, concentrations or {}, diffusivity.space
        functions = list(self._concentrations.values())
        D = diffusivity.expression if diffusivity.uniform else _guard(diffusivity.expression, functions)
        if mobility:
            D = D * functions[0]
        self._by_cell = None
        if diffusivity.rough:  # a vertex on a jump would take the value of the wrong side
            mesh = self._space.mesh
            cells = (fd.TensorFunctionSpace if D.ufl_shape else fd.FunctionSpace)(mesh, "DG", 0)
            self._by_cell, D = internals.assembler(fd.interpolate(D, cells)), fd.Function(cells)
            self._cell_values = D
        u, v = fd.TrialFunction(self._space.V), self._space.test
        flux = dot(D, grad(u)) if D.ufl_shape else D * grad(u)
        self._assembler = internals.assembler(inner(flux, grad(v)) * fd.dx(**VERTICES), mat_type="aij")
        self._matrix: Any = None

    @PETSc.Log.EventDecorator("RDSplitAssemble")
    def assemble(self, values: Values | None = None) -> PETSc.Mat:
        """Assemble ``K``, always into the same matrix. Raise a ValueError if ``D`` is invalid."""
        if self._diffusivity.uniform:
            self._diffusivity.number()
        if values:
            for row, function in self._concentrations.items():
                function.dat.data_wo[:] = values(row)
        if self._by_cell:
            self._by_cell.assemble(tensor=self._cell_values)
        self._matrix = self._assembler.assemble(tensor=self._matrix)
        diagonal = self._matrix.petscmat.getDiagonal()
        invalid = ~((diagonal.array_r >= 0) & np.isfinite(diagonal.array_r))
        diagonal.destroy()
        if self._space.anywhere(invalid):
            tensor = self._diffusivity.expression.ufl_shape
            needs = "symmetric, without a negative eigenvalue" if tensor else "non-negative"
            raise ValueError(
                f"The {self._diffusivity.label} is negative{', asymmetric' * bool(tensor)} or not finite near "
                f"{self._space.place(invalid)}. It must be finite and {needs}."
            )
        return self._matrix.petscmat


def _guard(D: Any, concentrations: list[fd.Function]) -> Any:
    """Return ``D`` where it is valid up to rounding, and ``_INVALID`` elsewhere."""
    if D.ufl_shape:
        n = D.ufl_shape[0]
        unit, size = ufl.Identity(n), ufl.sqrt(inner(D, D))
        S = D / conditional(size > 0, size, 1) + 1e-10 * unit
        valid = inner(ufl.skew(S), ufl.skew(S)) < 1e-20
        for k in range(1, n + 1):
            minor = ufl.as_matrix([[S[i, j] for j in range(k)] for i in range(k)])
            valid = ufl.And(valid, ufl.det(minor) > (-1e-15 if k == 3 else 0))
        return conditional(valid, D, _INVALID * unit)
    fallback: Any = _INVALID
    if concentrations:  # forgive 1 - c where rounding has taken c just past 1
        above, below = (ufl.replace(D, {c: f * c for c in concentrations}) for f in (1 + 1e-8, 1 - 1e-8))
        fallback = conditional(ufl.Or(above >= 0, below >= 0), 0, _INVALID)
    return conditional(D >= 0, D, fallback)


def surface_integrals(space: Space, tags: Any, value: Any = 1) -> Array:
    """Integrate ``value`` against each basis function over a tagged boundary."""
    return space.assemble(value * space.test * fd.ds("everywhere" if tags == EVERYWHERE else tags, degree=4))
