"""Calcium enters a 3D cell through a pore, meets a fast buffer, and is pumped out again.

The units are micrometres, milliseconds and micromolar.
"""

from common import MESHES, new_folder, say
from firedrake import COMM_WORLD

from fe_rdsplit import (
    Flux,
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

REST, BUFFER, ON, OFF = 0.1, 100.0, 0.4, 0.8
INFLOW, OPEN_FOR = 10.0, 5.0


def main(output, end=20):
    bound = BUFFER * REST / (REST + OFF / ON)
    pore = Flux("Ca2+", lambda t: INFLOW if t < OPEN_FOR else 0.0, on="pore")
    pump = Robin("Ca2+", transfer=0.5, ambient=REST, on="membrane")
    problem = Problem(
        read_mesh(MESHES / "cell.msh"),
        ReactionNetwork([Reaction("Ca2+ + B <=> CaB", kf=ON, kr=OFF)]),
        diffusivity={"Ca2+": {"cytosol": 0.22, "nucleus": 0.1}, "B": 0.05, "CaB": 0.05},
        initial={"Ca2+": REST, "B": BUFFER - bound, "CaB": bound},
        bcs=[pore, pump],
    )
    stepper = StrangStepper(problem, tolerance=1e-3)
    before = stepper.totals()
    simulate(stepper, end, output, every=end / 40, probes={"depth 1": [-4, 0, 0]}, observers=[Progress(end)])
    if COMM_WORLD.rank == 0:
        plot.plot_results(output, t=min(OPEN_FOR, end))

    crossed, after = stepper.crossed(), stepper.totals()
    gained = sum(after[name] - before[name] for name in ("Ca2+", "CaB"))
    say(f"{crossed[pore]:.6f} came in, {-crossed[pump]:.6f} was pumped out, and the cell gained {gained:.6f}.")
    say(f"See {output}.")
    return crossed[pore], crossed[pump], gained


if __name__ == "__main__":
    main(new_folder("calcium"))
