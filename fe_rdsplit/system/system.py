"""What every method reads of the equation ``M dc/dt = f(t, c)``."""

from typing import NamedTuple

from ..discrete.state import Statistics
from ..network import NoFreeEnergyError
from ..problem import Problem
from ..support.parallel import Array
from .conditions import Conditions
from .equilibria import require_free_species
from .reactions.rates import RateConstants


class Energies(NamedTuple):
    """``U`` for each species, as a number or at the nodes, and the ``imbalance`` that the reactions are left with."""

    internal: list[Array | float]
    imbalance: float


class System:
    """A ``problem`` with its ``rates`` and boundary ``conditions`` as nodal data, and the ``statistics`` of the work.

    Several steppers may share a problem, and each has its own system.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.statistics = problem, Statistics()
        self.rates, self.conditions = RateConstants(problem), Conditions(problem)
        require_free_species(problem, self.conditions)

    def energies(self, t: float) -> Energies:
        """Return the internal energies at time ``t``, potentials included, or raise a `NoFreeEnergyError`."""
        potentials = {}
        for name, (potential, concentrations) in self.problem.potential.items():
            if concentrations:
                raise NoFreeEnergyError(f"the potential of {name} depends on a species")
            potential.at(t)
            potentials[name] = potential.nodal(pointwise=True)
        self.rates.update(t)
        own = self.rates.internal_energies(potentials)
        internal = [own.get(name, 0.0) + potentials.get(name, 0.0) for name in self.problem.species]
        return Energies(internal, self.rates.imbalance)
