"""The errors of a failed step, and of a derivative that cannot be taken."""

from firedrake import ConvergenceError


class StepError(ConvergenceError):
    """A step failed. All ranks raise it together, and the stepper is as it was before the step."""


class NoDerivativeError(ValueError):
    """The solution cannot be differentiated by the parameter ``name``, for this ``cause``."""

    def __init__(self, name: str, cause: str) -> None:
        super().__init__(name, cause)
        self.name, self.cause = name, cause

    def __str__(self) -> str:
        return f"There is no sensitivity to {self.name}, as {self.cause}"
