"""The errors of a failed step."""

from firedrake import ConvergenceError


class StepError(ConvergenceError):
    """A step failed. All ranks raise it together, and the stepper is as it was before the step."""


class TooStiffError(StepError):
    """Rounding would hide the mass in the matrix of a coupled step that is longer than ``longest``."""

    def __init__(self, message: str, longest: float = 0.0) -> None:
        super().__init__(message)
        self.longest = longest
