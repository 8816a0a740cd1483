"""Pick the diffusion step for each species, and run them."""

from firedrake.petsc import PETSc

from ..discrete.state import State
from ..errors import StepError
from ..operators.newton import Settings, SolveError
from ..problem import Problem
from ..terms.walls import Walls
from .linear import LinearDiffusion, UniformDiffusion
from .nonlinear import NonlinearDiffusion
from .paper import PaperDiffusion


class DiffusionStage:
    """Advance ``dc_i/dt = div(D_i grad c_i)`` for every species."""

    def __init__(self, problem: Problem, scheme: str, settings: Settings) -> None:
        self._species, paper = problem.species, scheme == "paper"
        if paper and problem.bcs:
            raise ValueError("The paper's scheme covers closed systems only. With bcs, use scheme='robust'.")
        self._walls = {name: Walls(problem, name) for name in dict.fromkeys(bc.species for bc in problem.bcs)}
        self._steps: list[UniformDiffusion | LinearDiffusion] = []
        uniform = {}
        for row, (name, (diffusivity, concentration)) in enumerate(problem.diffusivity.items()):
            walls = self._walls.get(name)
            if concentration is not None and paper:
                self._steps.append(PaperDiffusion(problem, row, settings))
            elif concentration is not None:
                self._steps.append(NonlinearDiffusion(problem, row, walls, settings, paper))
            elif walls or not diffusivity.uniform:
                self._steps.append(LinearDiffusion(problem, row, walls, settings, paper))
            elif not diffusivity.always_zero:
                uniform[row] = diffusivity
        if uniform:
            self._steps.append(UniformDiffusion(problem, uniform, settings, paper))

    def impose(self, state: State, t: float) -> None:
        """Set the Dirichlet values for time ``t``."""
        for walls in self._walls.values():
            walls.impose(state, t)

    @PETSc.Log.EventDecorator("RDSplitDiffusion")
    def step(self, state: State, t: float, dt: float) -> None:
        """Advance the state from ``t`` by ``dt``, in place."""
        for step in self._steps:
            try:
                step.step(state, t, dt)
            except SolveError as error:
                names = ", ".join(self._species[row] for row in step.rows)
                raise StepError(f"The diffusion of {names} failed at t = {t:.6g}: {error}") from None
