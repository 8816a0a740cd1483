"""Positive, conservative, energy-stable Strang splitting for reaction-diffusion systems in Firedrake."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .support.version import __version__ as __version__

if TYPE_CHECKING:
    from .boundary import Dirichlet, Flux, Outflow, PointSource, Robin
    from .chemistry.symbols import ceiling, concentration, floor
    from .errors import StepError
    from .fit import Fit, fit_model
    from .io.data import read_field, read_series
    from .io.mesh import graded_mesh, read_mesh, refine, write_mesh
    from .io.model import read_model
    from .io.sbml import read_sbml
    from .network import NoFreeEnergyError, Reaction, ReactionNetwork
    from .problem import Problem
    from .progress import Progress
    from .simulation import simulate
    from .stepper import StrangStepper
    from .sweep import sweep_model
    from .tags import name_tags

# Each name loads on first use, so that `fe-rdsplit --help` does not wait for Firedrake.
_HOMES = {
    "Dirichlet": "boundary",
    "Fit": "fit",
    "Flux": "boundary",
    "NoFreeEnergyError": "network",
    "Outflow": "boundary",
    "PointSource": "boundary",
    "Problem": "problem",
    "Progress": "progress",
    "Reaction": "network",
    "ReactionNetwork": "network",
    "Robin": "boundary",
    "StepError": "errors",
    "StrangStepper": "stepper",
    "ceiling": "chemistry.symbols",
    "concentration": "chemistry.symbols",
    "fit_model": "fit",
    "floor": "chemistry.symbols",
    "graded_mesh": "io.mesh",
    "name_tags": "tags",
    "read_field": "io.data",
    "read_mesh": "io.mesh",
    "read_model": "io.model",
    "read_sbml": "io.sbml",
    "read_series": "io.data",
    "refine": "io.mesh",
    "simulate": "simulation",
    "sweep_model": "sweep",
    "write_mesh": "io.mesh",
}
__all__ = [
    "Dirichlet",
    "Fit",
    "Flux",
    "NoFreeEnergyError",
    "Outflow",
    "PointSource",
    "Problem",
    "Progress",
    "Reaction",
    "ReactionNetwork",
    "Robin",
    "StepError",
    "StrangStepper",
    "ceiling",
    "concentration",
    "fit_model",
    "floor",
    "graded_mesh",
    "name_tags",
    "read_field",
    "read_mesh",
    "read_model",
    "read_sbml",
    "read_series",
    "refine",
    "simulate",
    "sweep_model",
    "write_mesh",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
