"""Oxygen diffuses into a cylinder of tissue that takes it up by Michaelis-Menten. None reaches the core.

The units are micrometres, seconds and mmHg.
"""

import math

from common import new_folder, say
from firedrake import UnitDiskMesh, assemble, conditional, dx

from fe_rdsplit import Dirichlet, Problem, Reaction, ReactionNetwork, StrangStepper, concentration, plot

RADIUS, DIFFUSIVITY, OUTSIDE = 300, 2000, 60
UPTAKE, HALF_SATURATION = 15, 0.5


def main(output, refinements=6):
    mesh = UnitDiskMesh(refinements)
    mesh.coordinates.dat.data_with_halos[:] *= RADIUS
    O2 = concentration("O2")
    problem = Problem(
        mesh,
        ReactionNetwork([Reaction("O2 -> 0", rate=UPTAKE * O2 / (HALF_SATURATION + O2))]),
        diffusivity={"O2": DIFFUSIVITY},
        initial={"O2": OUTSIDE},
        bcs=[Dirichlet("O2", OUTSIDE, on="on_boundary")],
    )
    stepper = StrangStepper(problem, tolerance=1e-3)
    stepper.solve_steady()
    starved = conditional(stepper.concentrations["O2"] < HALF_SATURATION, 1, 0)
    core = math.sqrt(assemble(starved * dx(degree=6)) / math.pi)
    if fields := plot.snapshot(stepper):
        plot.plot_fields(fields).savefig(output / "oxygen.png", dpi=130)
    say(f"Within {core:.0f} of the {RADIUS} micrometres, cells get less than half of what they need. See {output}.")
    return stepper, core


if __name__ == "__main__":
    main(new_folder("oxygen"))
