"""The modified Crank-Nicolson step for nonlinear diffusion (section 3.2.2 of Liu, Wang and Wang)."""

import firedrake as fd
import numpy as np
from ufl import conditional, ln

from ...discrete.diagnostics import energy_rise
from ...discrete.forms import Stiffness, diffusion_form
from ...discrete.formula import Formula
from ...discrete.state import State
from ...linalg.newton import Newton, Settings, SolveError, strong_preconditioner
from ...support.internals import Assembly
from ...support.parallel import Array, global_max
from ...symbolic.derivatives import derivative
from ...system.system import System
from ..repair import repair
from .predictor import NonlinearDiffusion

_SERIES_BELOW = 1e-4  # The quotient is 0 / 0 at rest. Up to this relative change, its series is right to rounding.
_MOST_FALL = 20  # of ln c in one update, so that an early iterate cannot underflow
_ENERGY_ROUNDING = 1e-13  # of an `energy_rise`, with what SNES leaves
_OPTIONS = {
    "snes_rtol": 1e-12,
    "snes_stol": 1e-10,
    "snes_max_it": 200,  # a value that starts many decades too low gains only about one in each
    "snes_divergence_tolerance": 1e100,  # and the residual may rise a long way meanwhile
    "ksp_type": "gmres",
}


class CrankNicolson(NonlinearDiffusion):
    """Solve equation (3.41) for the new values ``c``, from the old ones ``a``, by SNES::

        (c - a) / dt = div(mobility grad mu)
        mu = (c ln c - a ln a) / (c - a) - 1 + dt (ln c - ln a)
        mobility = D(m) m,  with m the predicted middle of the step

    The quotient makes the fall in energy exact, and the last term of ``mu`` keeps ``c`` above zero. Both proofs need
    ``mu`` at the nodes, so it is a degree-1 Function. SNES sees the concentration in units of its largest value.
    """

    def __init__(self, system: System, row: int, settings: Settings, strict: bool) -> None:
        super().__init__(system, row, settings, strict)
        space, place = self._space, system.problem.places.whole
        self._mobility = Stiffness(self._diffusivity, self._concentrations, mobility=True)
        self._c, self._a, self._mu, self._dc_dmu = c, a, mu, dc_dmu = [fd.Function(space.V) for _ in range(4)]
        self._dt, self._unit = dt, unit = fd.Constant(1.0), fd.Constant(1.0)
        mobility, dmu, v = self._mobility.coefficient / unit, fd.TrialFunction(space.V), space.test

        s = c / a - 1
        quotient = conditional(abs(s) < _SERIES_BELOW, 1 - s / 2 + s**2 / 3 - s**3 / 4, ln(c / a) / s)
        potential = ln(c) + quotient - 1 + dt * ln(c / a)
        residual = space.lumped((c - a) * v) + dt * diffusion_form(mobility, mu, v, place)
        # The derivative by the nodal values of mu. `_linearise` turns it into that by c.
        jacobian = space.lumped(dc_dmu * dmu * v) + dt * diffusion_form(mobility, dmu, v, place)

        self._potential, self._dmu_dc = (
            Formula(expression, space, system.problem.time, [c, a])
            for expression in (potential, derivative(potential, {c: 1.0}))
        )
        per_volume = fd.Constant(1 / space.volume)
        self._residual, self._jacobian = Assembly(per_volume * residual), Assembly(per_volume * jacobian)
        self._jacobian()
        self._matrix, options = self._jacobian.tensor.petscmat, _OPTIONS | strong_preconditioner(space, "lu")
        self._newton = Newton(
            settings, self._matrix, self._evaluate, options, jacobian=self._linearise, limit=_stay_positive
        )

    def step(self, state: State, t: float, dt: float, inner_tolerance: float) -> None:
        old = state.values[self.rows[0]]
        self._diffusivity.at(t + dt / 2)
        self._freeze(old)
        predicted = self._predict(old, t, dt)
        self._exact.restore(old, predicted)
        try:
            self._mobility.assemble(lambda row: (old + predicted) / 2)  # which sets and checks its coefficient
        except ValueError as error:
            raise SolveError(str(error)) from None

        unit = global_max(self._space.comm, old.max(initial=0))
        self._a.dat.data_wo[:] = old / unit
        self._dt.assign(dt)
        self._unit.assign(unit)
        new = unit * self._newton.solve(predicted / unit)
        repair(self._operator, new, self._operator.components.totals(old))  # removes SNES's tolerance from the totals
        if energy_rise(self._space, old, new) > _ENERGY_ROUNDING:  # the true solution cannot do that
            raise SolveError("SNES stalled short of the solution. Take a shorter dt, or use scheme='robust'.")
        old[:] = new

    def _evaluate(self, c: Array) -> Array:
        self._c.dat.data_wo[:] = c
        self._mu.dat.data_wo[:] = self._potential(None)
        return self._residual()

    def _linearise(self, c: Array) -> None:
        """Assemble the Jacobian by ``mu``, and multiply its columns by ``dmu / dc``."""
        self._c.dat.data_wo[:] = c
        columns = self._matrix.createVecRight()
        columns.array_w[:] = self._dmu_dc(None)
        self._dc_dmu.dat.data_wo[:] = 1 / columns.array_r
        self._jacobian()
        self._matrix.diagonalScale(R=columns)
        columns.destroy()


def _stay_positive(c: Array, update: Array) -> Array:
    """Take a fall as an update of ``ln c``, which agrees with Newton's to first order."""
    return np.where(update < 0, c * np.expm1(np.clip(update / c, -_MOST_FALL, 0)), update)
