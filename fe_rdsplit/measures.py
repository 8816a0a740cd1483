"""What a user measures of a run: amounts, fluxes, rates and the energy, and their derivatives by parameters."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TypeAlias

import firedrake as fd
import numpy as np

from .boundary import BoundaryCondition
from .chemistry.equation import format_sum
from .control.concentrations import Concentrations
from .discrete import diagnostics
from .discrete.state import State
from .methods import balance
from .problem import Problem
from .support.parallel import Array, warn
from .system.sensitivity.parameter import Parameter
from .system.system import System

By: TypeAlias = fd.Constant | str | None

_REPAIRED = 1e-3  # the share of a species' mass whose repair makes its sensitivities err by about as much


class Measures(ABC):
    """The methods of `StrangStepper` that read its present state and change nothing. All ranks must call them."""

    problem: Problem
    parameters: Sequence[Parameter]
    concentrations: Concentrations
    t: float
    _system: System
    _doubted = False

    @property
    @abstractmethod
    def state(self) -> State:
        """The solution and its accounts as arrays."""

    @abstractmethod
    def _balances(self, *, rates: bool) -> list[balance.Balance]:
        """Return the present fluxes, with the ``rates`` if needed, and then their derivatives by each parameter."""

    def free_energy(self) -> float:
        """Return the integral of ``sum_i c_i (ln c_i - 1 + U_i + potential_i)``, which never rises in a closed system.

        Raises
        ------
        NoFreeEnergyError
            If the network lacks detailed balance.
        """
        return diagnostics.free_energy(self.problem.storage, self.state.values, self._system.energies(self.t).internal)

    def sensitivity(self, species: str, parameter: fd.Constant | str) -> fd.Function:
        """Return the present derivative of a species by one of the ``sensitivities``, in a new Function.

        For the derivatives of `totals`, `means`, `crossed`, `fluxes` and `rates`, give those the parameter as ``by``.
        """
        name, index = self.concentrations[species].name(), self._index(parameter)
        values = self.state.sensitivities[index].values[self.problem.species.index(name)]
        return self.problem.space.function(values, self.parameters[index].label(name))

    def _index(self, parameter: fd.Constant | str) -> int:
        for index, known in enumerate(self.parameters):
            if parameter is known.constant or (isinstance(parameter, str) and parameter == known.name):
                self._doubt_repairs()
                return index
        raise ValueError(f"The stepper has no sensitivity to {parameter!r}. Give it that in sensitivities=[...].")

    def _doubt_repairs(self) -> None:
        """Warn once if much mass has been moved to fill negative values, as the sensitivities do not follow that."""
        problem, state = self.problem, self.state
        if self._doubted or not state.repaired.any():
            return
        first, last = (diagnostics.totals(problem.storage, values) for values in (problem.initial, state.values))
        for row in np.flatnonzero(state.repaired > _REPAIRED * np.maximum(abs(first), abs(last)))[:1]:
            self._doubted = True
            warn(
                problem.space.comm,
                f"The sensitivities may be wrong by several per cent, as they leave out the repair that keeps "
                f"{problem.species[row]} from going negative. That comes from obtuse cells or a skewed tensor. Refine "
                "or improve the mesh where that species is steep.",
            )

    def state_or_derivative(self, by: By) -> State:
        """Return the `state`, or its derivative by one of the ``sensitivities``."""
        return self.state if by is None else self.state.sensitivities[self._index(by)]

    def _balance(self, by: By, *, rates: bool = False) -> balance.Balance:
        return self._balances(rates=rates)[0 if by is None else 1 + self._index(by)]

    def totals(self, by: By = None) -> dict[str, float]:
        """Return the integral of each species over its place, with its capacity or its well-mixed volume."""
        values = self.state_or_derivative(by).values
        if by is None:
            amounts = diagnostics.totals(self.problem.storage, values)
        else:
            amounts = self.parameters[self._index(by)].totals(self.state.values, values)
        return self._by_name(amounts / [place.scale for place in self.problem.places])

    def means(self, by: By = None) -> dict[str, float]:
        """Return the mean concentration of each species over its place."""
        places, values = self.problem.places, self.state_or_derivative(by).values
        return self._by_name(diagnostics.totals(places, values) / [p.scale * p.size for p in places])

    def extremes(self) -> dict[str, tuple[float, float]]:
        """Return the lowest and the highest value of each species in its place."""
        pairs = zip(self.problem.places, self.state.values, strict=True)
        rows = (row if place.whole else row[place.present] for place, row in pairs)
        low, high = map(self._by_name, diagnostics.extremes(self.problem.space, rows))
        return {name: (low[name], high[name]) for name in low}

    def invariants(self) -> dict[str, float]:
        """Return the integral of each conserved sum, by a name such as ``"U + V"``."""
        totals = self._by_name(diagnostics.totals(self.problem.storage, self.state.values))
        laws = self.problem.conservation_laws
        return {format_sum(law): math.fsum(w * totals[name] for name, w in law.items()) for law in laws}

    def crossed(self, by: By = None) -> dict[BoundaryCondition, float]:
        """Return the mass that has come in through each boundary condition, in the units of `totals`.

        What left counts as negative.
        """
        return self._by_condition(self.state_or_derivative(by).crossed)

    def fluxes(self, by: By = None) -> dict[BoundaryCondition, float]:
        """Return the amount that now comes in through each boundary condition in unit time: the slope of `crossed`."""
        return self._by_condition(self._balance(by).fluxes) if self.problem.bcs else {}

    def rates(self, by: By = None) -> dict[str, float]:
        """Return each reaction's present net rate, integrated over where it acts. Those of one ``name`` add up."""
        reactions, result = self.problem.network.reactions, dict[str, float]()
        if reactions:
            net, values = self._balance(by, rates=True).rates, self.state_or_derivative(by).values
            derivatives = None if by is None else (self.parameters[self._index(by)].derived, values)
            rates = balance.by_reaction(self.problem, net, self.state.values, derivatives)
            for reaction, rate in zip(reactions, rates, strict=True):
                result[reaction.name] = result.get(reaction.name, 0.0) + rate
        return result

    def _by_condition(self, amounts: Array) -> dict[BoundaryCondition, float]:
        problem = self.problem
        return {
            bc: mass / problem.place(bc.species).scale for bc, mass in zip(problem.bcs, amounts.tolist(), strict=True)
        }

    def repairs(self) -> dict[str, dict[str, float]]:
        """Report, for each species, what diffusion on a mesh with negative weights has needed so far.

        ``"moved"`` is the mass that was moved to fill negative values. ``"blended"`` is the largest share of
        the monotone result that any step took to keep the energy from rising.
        """
        moved, blended = self._by_name(self.state.repaired), self._by_name(self.state.blended)
        return {name: {"moved": moved[name], "blended": blended[name]} for name in moved}

    def _by_name(self, values: Array) -> dict[str, float]:
        return dict(zip(self.problem.species, values.tolist(), strict=True))
