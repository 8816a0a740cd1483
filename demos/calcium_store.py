"""A puff of calcium opens the channels of a store inside a 3D cell. What they release opens more, until all are spent.

A buffer takes up most of it, and pumps bring it back. The units are micrometres, seconds and micromolar, and
molecules on the membrane. docs/tutorial-membranes.md explains the model.
"""

from common import MESHES, new_folder, say
from firedrake import COMM_WORLD, SpatialCoordinate, exp

from fe_rdsplit import Problem, Progress, Reaction, StrangStepper, concentration, plot, read_mesh, simulate

MOLECULES = 602.214076  # in a cubic micrometre, at one micromolar
CHANNELS = ("Shut", "Open", "Spent")


def main(output, end=0.5):
    mesh = read_mesh(MESHES / "store.msh")
    x, y, z = SpatialCoordinate(mesh)
    puff = 60 * exp(-((x + 1.5) ** 2 + y**2 + z**2) / 0.7**2)
    Ca, Stored, Shut, Open = map(concentration, ("Ca", "Stored", "Shut", "Open"))
    reactions = [
        Reaction("Ca + B <=> CaB", kf=20, kr=20),
        Reaction("Shut -> Open", rate=300 * Shut * Ca**4 / (1 + Ca**4)),
        Reaction("Open -> Spent", kf=50),
        Reaction("Stored -> Ca", rate=1000 * Open * (Stored - Ca), on="membrane"),
        Reaction("Ca -> Stored", rate=2e5 * Ca**2 / (0.4**2 + Ca**2), on="membrane"),
    ]
    problem = Problem(
        mesh,
        reactions,
        diffusivity={"Ca": 220, "B": 20, "CaB": 20, "Stored": 100} | dict.fromkeys(CHANNELS, 0),
        initial={"Ca": 0.05 + puff, "B": 100, "CaB": 5, "Stored": 400, "Shut": 10, "Open": 0, "Spent": 0},
        inside={"Ca": "cytosol", "B": "cytosol", "CaB": "cytosol", "Stored": "store"},
        on=dict.fromkeys(CHANNELS, "membrane"),
        surface_factor=MOLECULES,
    )
    stepper, stored = StrangStepper(problem, tolerance=1e-3, absolute_tolerance=1e-4), {}

    def record(stepper):
        stored[stepper.t] = stepper.totals()["Stored"] / problem.place("Stored").size

    simulate(stepper, end, output, every=0.01, observers=[record, Progress(end)])
    if COMM_WORLD.rank == 0:
        plot.plot_results(output, t=0.01, species=["Ca", "Stored", "Open"])
    emptiest = min(stored, key=stored.get)
    say(f"The store fell from 400 to {stored[emptiest]:.0f} at t = {emptiest:.3f}, and ends at {stored[end]:.0f}.")
    say(f"See {output}.")
    return stepper, stored


if __name__ == "__main__":
    main(new_folder("calcium-store"))
