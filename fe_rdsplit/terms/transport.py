"""The matrices that move each species between the nodes, at a given time and state."""

from functools import cached_property

from firedrake.petsc import PETSc

from ..discrete.coefficient import Coefficient
from ..discrete.forms import Stiffness, Values
from ..problem import Problem


class Transport:
    """The term ``-K c`` of one species, as ``K = factor * matrix``.

    Attributes
    ----------
    uniform
        Whether ``D`` is one number. It is then the factor, and the matrix is that of ``D = 1``.
    immobile
        Whether ``K`` is always zero.
    nonlinear
        Whether ``K`` depends on the concentrations.
    """

    def __init__(self, problem: Problem, row: int) -> None:
        self._problem = problem
        self._diffusivity, self._concentrations = problem.diffusivity[problem.species[row]]
        self.uniform, self.immobile = self._diffusivity.uniform, self._diffusivity.always_zero
        self.nonlinear = self._concentrations is not None
        self._stamp: tuple | None = None

    @cached_property
    def _stiffness(self) -> Stiffness:
        if self.uniform:
            return Stiffness(Coefficient("unit diffusivity", 1.0, self._problem.space, self._problem.time))
        return Stiffness(self._diffusivity, self._concentrations)

    def factor(self, t: float) -> float:
        """Return the factor at time ``t``."""
        if not self.uniform:
            return 1.0
        self._diffusivity.at(t)
        return self._diffusivity.number()

    def matrix(self, t: float, values: Values) -> PETSc.Mat | None:
        """Return the matrix, or None if it is the same as at the last call. An invalid ``D`` is a ValueError."""
        stamp = () if self.uniform else self._diffusivity.at(t)
        if stamp == self._stamp and not self.nonlinear:
            return None
        self._stamp = None  # stays so if the assembly fails
        matrix = self._stiffness.assemble(values)
        self._stamp = stamp
        return matrix
