"""Sensitivities by the staggered corrector method of CVODES (Hindmarsh et al. 2005, doi:10.1145/1089014.1089020).

Once a step has been solved, each sensitivity takes the same step of the same formula. Its equation is linear, and has
the matrix that Newton's method has just used.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..discrete.state import State
from ..errors import StepError
from ..support.parallel import TINY, Array
from ..system.sensitivity.equation import SensitivityEquation
from ..system.sensitivity.parameter import Parameter
from .bdf import BDF, Allowed, Past, Trial
from .implicit import Implicit, check_parameters

# By how much the error of a sensitivity in one step may exceed that of its concentration, and the tolerance. Its
# higher derivatives are larger, and a run ends far within the tolerance, so tighter bounds would only add steps.
_INHERITED, _OWN = 8, 4


def sensitivity_weights(reach: Array | float, primal: Array, relative: float, size: Array) -> Array:
    """Return the error that a sensitivity may have, which is about the ``relative`` share of its ``size``.

    But as in CVODES, the parameter times the sensitivity need be no more accurate than the concentration, which may
    have the ``primal`` error and passes that on. ``reach`` is that of the `Parameter`.
    """
    return np.maximum(_INHERITED * reach * primal, _OWN * relative * size + TINY)


class Sensitivity(BDF):
    """The steps of one sensitivity.

    Attributes
    ----------
    crossed
        The derivative of the mass that has crossed each boundary, after the last attempt.
    """

    equation: SensitivityEquation

    def __init__(self, primal: Implicit, parameter: Parameter, prefix: str) -> None:
        equation = SensitivityEquation(primal.equation, parameter)
        super().__init__(Implicit(equation, check_parameters({}, prefix), prefix, frozen=True))
        self.parameter, self.crossed, self._noise = parameter, np.zeros(len(parameter.problem.bcs)), primal.noise

    def follow(self, primal: Trial, order: int, t: float, allowed: Array, share: float, **options: Any) -> Trial:
        """Take the ``primal`` step, in which the concentrations were ``allowed`` these errors.

        Its solve may leave that ``share`` of its own size.
        """
        reach, implicit = self.parameter.reach, self.implicit

        def own(size: Array, _: Array) -> Array:
            found = sensitivity_weights(reach, allowed, share, size)
            if self.equation.algebraic:
                found += self._noise * np.maximum(reach, size / (primal.size + TINY))
            return found

        if len(self.past) == 1:  # such a step says little about the next
            implicit.estimates = 1, 1
        try:
            trial = self.attempt(order, primal.step, t, own, share, **options)
        except StepError as error:
            implicit.estimates = 1, 1
            raise StepError(f"In the sensitivity to {self.parameter.name}: {error}") from None
        self.crossed = trial.crossed
        return trial


class Staggered(BDF):
    """Whatever happens to its past states happens to those of its ``sensitivities``, one for each parameter."""

    sensitivities: Sequence[Sensitivity]

    def __init__(self, implicit: Implicit, parameters: Sequence[Parameter], prefix: str) -> None:
        super().__init__(implicit)
        self.sensitivities = [Sensitivity(implicit, parameter, f"{prefix}sensitivity_") for parameter in parameters]

    def remember(self, crossed: Array, step: float) -> None:
        super().remember(crossed, step)
        for sensitivity in self.sensitivities:
            sensitivity.remember(sensitivity.crossed, step)

    def forget(self, which: slice = slice(None)) -> None:
        super().forget(which)
        for sensitivity in self.sensitivities:
            sensitivity.forget(which)

    def set_aside(self) -> None:
        super().set_aside()
        for sensitivity in self.sensitivities:
            sensitivity.set_aside()

    def write(self, state: State) -> None:
        super().write(state)
        for sensitivity, own in zip(self.sensitivities, state.sensitivities, strict=True):
            sensitivity.write(own)
            own.crossed = sensitivity.past[0].crossed

    def begin(self, state: State, t: float, *, settle: bool) -> None:
        before = state.values.copy()
        self.equation.system.conditions.impose(state, t)
        for sensitivity, own in zip(self.sensitivities, state.sensitivities, strict=True):
            if (dilution := sensitivity.equation.dilution) is not None:  # so that the mass which this took counts
                own.values -= dilution * (state.values - before)
            sensitivity.begin(own, t, settle=False)
            sensitivity.crossed = own.crossed
        super().begin(state, t, settle=settle)

    def _settle(self, state: State, t: float, size: Array) -> bool:
        """The sensitivities may have to move even if the state does not."""
        moved = super()._settle(state, t, size)
        for sensitivity, own in zip(self.sensitivities, state.sensitivities, strict=True):
            own.values = sensitivity.values(Past(sensitivity.equation.c, sensitivity.crossed, 0.0))
            own.crossed = sensitivity.crossed
            sensitivity.begin(own, t, settle=False)
        return moved

    def attempt(self, order: int, step: float, t: float, allowed: Allowed, of_change: float, **options: Any) -> Trial:
        trial = super().attempt(order, step, t, allowed, of_change, **options)
        given = trial, order, t, allowed(trial.size, trial.change), options.get("relative") or of_change
        return trial._replace(sensitivities=[s.follow(*given, **options) for s in self.sensitivities])
