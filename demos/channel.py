"""A channel with an inlet, an outlet and a patch of catalyst. It is the script form of channel.toml."""

from common import MESHES, new_folder, say
from firedrake import COMM_WORLD, Constant, exp

from fe_rdsplit import (
    Dirichlet,
    Problem,
    Progress,
    Reaction,
    ReactionNetwork,
    Robin,
    StrangStepper,
    plot,
    read_mesh,
    simulate,
)


def main(output, end=5):
    t = Constant(0)
    inlet = Dirichlet("fuel", 1 - exp(-5 * t), on="inlet")
    outlet = Robin("product", transfer=2, on="outlet")
    problem = Problem(
        read_mesh(MESHES / "channel.msh"),
        ReactionNetwork([Reaction("2 fuel -> product", kf={"catalyst": 20})]),
        diffusivity={"fuel": 0.5, "product": 0.25},
        initial={"fuel": 0, "product": 0},
        bcs=[inlet, outlet],
        time=t,
    )
    stepper = StrangStepper(problem, dt=0.01)
    simulate(stepper, end, output, every=0.25, probes={"patch": [1.7, 0.1]}, observers=[Progress(end)])
    if COMM_WORLD.rank == 0:
        plot.plot_results(output)

    crossed, held = stepper.crossed(), stepper.invariants()["fuel + 2 product"]
    say(f"{crossed[inlet]:.6f} of fuel came in, {-2 * crossed[outlet]:.6f} left as product, {held:.6f} stayed.")
    say(f"See {output}.")
    return stepper


if __name__ == "__main__":
    main(new_folder("channel"))
