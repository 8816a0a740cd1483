"""A bead takes up a dye from a stirred bath, which runs low as it does.

The units are millimetres and hours. The known answer is in Crank, *The Mathematics of Diffusion*, section 6.3.3.
"""

import numpy as np
from common import new_folder, say
from matplotlib.figure import Figure
from scipy.optimize import brentq

from fe_rdsplit import Problem, Reaction, StrangStepper, graded_mesh

RADIUS, DIFFUSIVITY, PARTITION, BATH = 1, 0.1, 5, 10


def crank(times):
    """Return the share of its first concentration that the bath has left."""
    alpha = BATH / (PARTITION * 4 / 3 * np.pi * RADIUS**3)

    def condition(q):
        return (3 + alpha * q**2) * np.sin(q) - 3 * q * np.cos(q)

    q = np.array([brentq(condition, n * np.pi, (n + 0.5) * np.pi) for n in range(1, 500)])
    decays = np.exp(-DIFFUSIVITY * np.outer(times, q**2) / RADIUS**2)
    taken_up = 1 - decays @ (6 * alpha * (alpha + 1) / (9 + 9 * alpha + q**2 * alpha**2))
    return 1 - taken_up / (1 + alpha)


def main(output, cells=40):
    problem = Problem(
        graded_mesh([0, 0.9 * RADIUS, RADIUS], cells),
        [Reaction("bath <=> dye", K=PARTITION, on="right")],
        diffusivity={"dye": DIFFUSIVITY},
        initial={"bath": 1, "dye": 0},
        well_mixed={"bath": BATH},
        symmetry="spherical",
    )
    stepper, left = StrangStepper(problem, tolerance=1e-4), {}
    for t in np.geomspace(0.01, 5, 25):
        stepper.run(t)
        left[t] = stepper.means()["bath"]
    error = abs(list(left.values()) - crank(list(left))).max()

    if problem.mesh.comm.rank == 0:
        axes = Figure((6, 4), layout="constrained").add_subplot(xlabel="t, hours", ylabel="concentration in the bath")
        axes.semilogx(dense := np.geomspace(0.01, 5), crank(dense), label="Crank's series")
        axes.semilogx(list(left), list(left.values()), "o", markersize=4, label="fe_rdsplit")
        axes.legend()
        axes.figure.savefig(output / "stirred_bath.png", dpi=130)
    say(f"The bath keeps {left[t]:.1%} of its dye, and errs by {error:.2%} at most. See {output}.")
    return stepper, error


if __name__ == "__main__":
    main(new_folder("stirred_bath"))
