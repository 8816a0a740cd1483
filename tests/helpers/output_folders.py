"""A small run to write, and its history as an array."""

import firedrake as fd
import numpy as np
import pytest
from support import WORLD, network

from fe_rdsplit import Problem, Robin, StrangStepper
from fe_rdsplit.io.output.folder import Folder


def make(kf=1.0, cells=6, comm=WORLD, **options):
    mesh = fd.UnitSquareMesh(cells, 5, comm=comm)
    x, y = fd.SpatialCoordinate(mesh)
    net = network(("α <=> 2 B", kf * (1 + x), 1 + x))
    problem = Problem(mesh, net, {"α": lambda a: a, "B": 0.3}, {"α": 1 + x + 2 * y, "B": 0}, bcs=[Robin("B", 1, on=1)])
    return StrangStepper(problem, 0.03, **options)


def table(folder):
    return np.array(list(Folder(folder).history().values()))


def assert_goes_on_alike(old, new, tolerance):
    """A stored history has two rows. Any means and fluxes that it has gained stay blank there."""
    resumed, expected = table(old), table(new)
    gained = np.array([name.startswith(("mean_", "flux_")) for name in Folder(new).history()])
    expected[gained & np.isnan(resumed[:, 0]), :2] = np.nan
    assert resumed == pytest.approx(expected, abs=tolerance, nan_ok=True)
