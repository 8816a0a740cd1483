"""A broken wave curls into a spiral, in Barkley's model of an excitable medium.

U fires once it passes a threshold, which the slow V raises for a while afterwards.
"""

import numpy as np
from common import new_folder, say
from firedrake import PointEvaluator, SpatialCoordinate, SquareMesh, conditional

from fe_rdsplit import Problem, Progress, Reaction, ReactionNetwork, StrangStepper, concentration, plot

A, B, EPSILON = 0.75, 0.02, 0.02


def main(output, cells=200, size=50, end=30):
    mesh = SquareMesh(cells, cells, size, quadrilateral=True)
    x, y = SpatialCoordinate(mesh)
    U, V = concentration("U"), concentration("V")
    problem = Problem(
        mesh,
        ReactionNetwork(
            [Reaction("0 -> U", rate=U * (1 - U) * (U - (V + B) / A) / EPSILON), Reaction("0 -> V", rate=U - V)]
        ),
        diffusivity={"U": 1, "V": 0},
        initial={"U": conditional(y > size / 2, 1, 0), "V": conditional(x < size / 2, A / 2, 0)},
    )
    stepper = StrangStepper(problem, tolerance=1e-2)
    probe, trace = PointEvaluator(mesh, [(0.9 * size, 0.1 * size)]), {}

    def record(stepper):
        trace[stepper.t] = probe.evaluate(stepper.concentrations["U"]).item()

    stepper.run(end, every=0.1, observers=[record, Progress(end)])
    times, excited = np.array(list(trace)), np.array(list(trace.values())) > 0.5
    period = np.diff(times[1:][excited[1:] & ~excited[:-1]])[-1]
    if fields := plot.snapshot(stepper):
        plot.plot_fields(fields).savefig(output / "spiral_wave.png", dpi=130)
    say(f"The spiral turns once in {period:.1f} units of time. See {output}.")
    return stepper, period


if __name__ == "__main__":
    main(new_folder("spiral-wave"))
