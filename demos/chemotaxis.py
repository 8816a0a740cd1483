"""Keller and Segel's aggregation: cells climb the gradient of a signal that they secrete, and gather in clumps.

The secretion saturates, which keeps the clumps from collapsing to points.
"""

from common import new_folder, say
from firedrake import SpatialCoordinate, SquareMesh, cos

from fe_rdsplit import Problem, Progress, Reaction, StrangStepper, concentration, plot

ATTRACTION = 6  # above 2, the uniform state of a large dish is unstable


def main(output, cells=80, size=25, end=30):
    mesh = SquareMesh(cells, cells, size, quadrilateral=True)
    x, y = SpatialCoordinate(mesh)
    density, signal = concentration("cells"), concentration("signal")
    problem = Problem(
        mesh,
        [Reaction("0 -> signal", rate=2 * density / (1 + density)), Reaction("signal -> 0", kf=1)],
        diffusivity={"cells": 1, "signal": 1},
        initial={"cells": 1 + 0.01 * cos(x + 2 * cos(0.4 * y)) * cos(y + 2 * cos(0.3 * x)), "signal": 1},
        potential={"cells": -ATTRACTION * signal},
    )
    stepper = StrangStepper(problem, tolerance=1e-3)
    stepper.run(end, observers=Progress(end))
    if fields := plot.snapshot(stepper):
        plot.plot_fields(fields).savefig(output / "chemotaxis.png", dpi=130)
    say("The density began within 1% of 1, and now spans {:.3f} to {:.1f}.".format(*stepper.extremes()["cells"]))
    say(f"See {output}.")
    return stepper


if __name__ == "__main__":
    main(new_folder("chemotaxis"))
