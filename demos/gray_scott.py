"""Gray-Scott patterns on a sphere, with every reaction reversible.

The reservoirs Q and P close the system, so its free energy falls all the while that the pattern grows.
"""

from common import new_folder, say
from firedrake import SpatialCoordinate, UnitIcosahedralSphereMesh, exp, sin

from fe_rdsplit import Problem, Progress, Reaction, ReactionNetwork, StrangStepper, plot, simulate

FEED, KILL, RESERVOIR = 0.037, 0.06, 1e4


def main(output, refinements=6, end=4000):
    mesh = UnitIcosahedralSphereMesh(refinements)
    x, y, z = SpatialCoordinate(mesh)
    network = ReactionNetwork(
        [
            Reaction("U + 2 V <=> 3 V", kf=1, kr=1e-3),
            Reaction("U <=> Q", kf=FEED, kr=FEED / RESERVOIR),
            Reaction("V <=> P", kf=FEED + KILL, kr=1e-6),
        ]
    )
    seeds = exp(-8 * (1 - sin(4 * x + 1) * sin(5 * y + 2) * sin(3 * z + 3)))
    problem = Problem(
        mesh,
        network,
        diffusivity={"U": 3e-4, "V": 1.5e-4, "Q": 0, "P": 0},
        initial={"U": 1 - seeds / 2, "V": seeds / 2, "Q": RESERVOIR, "P": 0},
    )
    stepper = StrangStepper(problem, tolerance=1e-3)
    start = stepper.free_energy()
    simulate(stepper, end, output, every=end / 20, observers=[Progress(end)])
    if fields := plot.snapshot(stepper):
        plot.plot_fields(fields, species=["U", "V"]).savefig(output / "gray_scott.png", dpi=130)
    fall = start - stepper.free_energy()
    say(f"V peaks at {stepper.extremes()['V'][1]:.3f}, and the free energy fell by {fall:.1f}. See {output}.")
    return stepper, fall


if __name__ == "__main__":
    main(new_folder("gray-scott"))
