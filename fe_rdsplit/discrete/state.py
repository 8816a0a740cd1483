"""What a step changes, and what it costs."""

from dataclasses import dataclass

import numpy as np

from ..support.parallel import Array


@dataclass
class State:
    """The solution with its accounts. A step works on a copy, so a failed one leaves no trace."""

    values: Array  # one row for each species, over the nodes that this rank owns
    crossed: Array  # the mass that came in through each boundary condition
    repaired: Array  # the mass of each species that was moved to fill negative values
    blended: Array  # the largest share of the monotone result in any step, for each species
    peak: Array  # the largest value that step control has seen, for each species
    sensitivities: tuple["State", ...] = ()  # its derivative by each parameter

    @classmethod
    def starting(cls, values: Array, conditions: int, sizes: Array) -> "State":
        """Return values of these ``sizes`` with empty accounts, for so many boundary ``conditions``."""
        return cls(values, np.zeros(conditions), np.zeros(len(values)), np.zeros(len(values)), sizes)

    def copy(self) -> "State":
        result = self.with_values(self.values.copy())
        for sensitivity in result.sensitivities:
            sensitivity.values = sensitivity.values.copy()
        return result

    def with_values(self, values: Array) -> "State":
        """Return these values with a copy of the accounts."""
        accounts = self.crossed.copy(), self.repaired.copy(), self.blended.copy(), self.peak.copy()
        return State(values, *accounts, tuple([own.with_values(own.values) for own in self.sensitivities]))


@dataclass
class Statistics:
    """The work that a stepper has done, rejected steps included. It is the same on all ranks.

    Attributes
    ----------
    steps, rejected_steps
        Steps taken, and adaptive steps or substeps thrown away.
    coupled_steps
        Those of the steps that were coupled. The others were split.
    substeps
        The parts into which fixed steps were divided. A step that was taken whole has none.
    probes
        Split steps that were taken again in two halves, to measure their error.
    reaction_iterations, reaction_halvings
        Newton iterations and halvings of the step in the reaction stage, summed over the nodes.
    matrix_products
        Products with a diffusion matrix. Species that share one count once.
    snes_iterations, ksp_iterations
        Iterations of PETSc's nonlinear and linear solvers.
    multigrid_cycles
        Cycles or direct solves in coupled steps.
    """

    steps: int = 0
    rejected_steps: int = 0
    reaction_iterations: int = 0
    reaction_halvings: int = 0
    matrix_products: int = 0
    snes_iterations: int = 0
    ksp_iterations: int = 0
    coupled_steps: int = 0
    substeps: int = 0
    probes: int = 0
    multigrid_cycles: int = 0

    def summary(self) -> str:
        """Say how many steps of each kind were taken, as in ``20 steps (16 split, 4 coupled; 31 substeps)``."""
        kinds = {"split": self.steps - self.coupled_steps, "coupled": self.coupled_steps}
        parts = f"; {self.substeps} substeps" if self.substeps else ""
        listed = ", ".join(f"{count} {kind}" for kind, count in kinds.items() if count)
        return f"{self.steps} steps" + (f" ({listed}{parts})" if listed else "")
