"""The three convergence tables of Liu, Wang and Wang, beside the numbers in their paper."""

import math
from itertools import pairwise

import numpy as np
from common import long_steps, paper_problem, periodic_square, say
from firedrake import COMM_WORLD, UnitIntervalMesh
from scipy.signal import resample

from fe_rdsplit import Problem, Reaction, ReactionNetwork, StrangStepper, plot

TABLE_1 = {20: 2.0882e-3, 40: 5.3413e-4, 80: 1.3577e-4, 160: 3.4279e-5, 320: 8.6159e-6, 640: 2.1600e-6}
# For alpha = 1 (Table 2) and 2 (Table 3): the differences in U and V between successive values of 1 / h.
RESOLUTIONS = (20, 30, 40, 50, 60)
DIFFERENCES = {
    1: [(4.1625e-3, 3.6818e-3), (1.5357e-3, 1.3581e-3), (7.3080e-4, 6.4788e-4), (4.0386e-4, 3.5830e-4)],
    2: [(4.4205e-3, 2.6961e-3), (1.4508e-3, 9.4864e-4), (6.1387e-4, 4.3720e-4), (3.1575e-4, 2.4420e-4)],
}


def reaction_errors(counts=tuple(TABLE_1)):
    """The error at t = 1 after n reaction steps, of which a Strang step takes two."""
    network = ReactionNetwork([Reaction("X1 <=> X2", kf=2, kr=1)])
    problem = Problem(UnitIntervalMesh(4), network, {"X1": 0, "X2": 0}, {"X1": 1, "X2": 0.1})
    exact, errors = 1.1 / 3 + (1 - 1.1 / 3) * math.exp(-3), []
    for n in counts:
        stepper = StrangStepper(problem, 2 / n, scheme="paper")
        stepper.run(1)
        errors.append(abs(stepper.totals()["X1"] - exact))
    return errors


@long_steps()
def on_grid(alpha, resolution):
    """U and V at t = 0.2 with h = dt = 1 / resolution, as an array over species, x and y."""
    stepper = StrangStepper(paper_problem(periodic_square(2 * resolution), alpha), 1 / resolution, scheme="paper")
    stepper.run(0.2)
    fields = COMM_WORLD.bcast(plot.snapshot(stepper))
    i, j = np.rint((fields.points + 1) * resolution).astype(int).T % (2 * resolution)
    grid = np.empty((2, 2 * resolution, 2 * resolution))
    grid[:, i, j] = fields.fields["U"], fields.fields["V"]
    return grid


def cauchy_differences(alpha, resolutions=RESOLUTIONS):
    """The largest differences, with the finer solution's trigonometric interpolant at the coarser nodes."""
    differences = []
    for coarse, fine in pairwise(on_grid(alpha, resolution) for resolution in resolutions):
        n, common = coarse.shape[1], math.lcm(coarse.shape[1], fine.shape[1])
        for axis in (1, 2):
            fine = resample(fine, common, axis=axis).take(range(0, common, common // n), axis)
        differences.append(abs(fine - coarse).max(axis=(1, 2)))
    return np.array(differences)


def main(counts=tuple(TABLE_1), resolutions=RESOLUTIONS):
    say("Table 1. The paper gives neither its rate nor its initial values, so only the order compares.")
    say("    dt       error  order       paper  order")
    columns = reaction_errors(counts), list(TABLE_1.values())
    for row, n in enumerate(counts):
        orders = [f"{math.log2(c[row - 1] / c[row]):5.3f}" if row else " " * 5 for c in columns]
        say(f"{f'1/{n}':>6}  {columns[0][row]:.4e}  {orders[0]}  {columns[1][row]:.4e}  {orders[1]}")

    worst = 0.0
    for alpha, published in DIFFERENCES.items():
        say(f"\nTable {alpha + 1}, alpha = {alpha}\n   1/h           U       paper           V       paper")
        rows = zip(pairwise(resolutions), cauchy_differences(alpha, resolutions), published, strict=False)
        for (coarse, fine), ours, theirs in rows:
            say(f"{coarse}, {fine}  {ours[0]:.4e}  {theirs[0]:.4e}  {ours[1]:.4e}  {theirs[1]:.4e}")
            worst = max(worst, *abs(ours / theirs - 1))
    say(f"\nTables 2 and 3 differ from the paper by at most {worst:.3%}.")
    return worst


if __name__ == "__main__":
    main()
