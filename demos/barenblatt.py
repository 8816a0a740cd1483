"""Barenblatt's solution of dc/dt = Laplace(c^2), which spreads into exact zeros at a finite speed."""

import math

from common import new_folder, say
from firedrake import IntervalMesh, SpatialCoordinate, assemble, dot, dx, max_value
from matplotlib.figure import Figure

from fe_rdsplit import Problem, StrangStepper, plot

START, END = 0.01, 0.05


def exact(mesh, t):
    x, d = SpatialCoordinate(mesh), mesh.geometric_dimension
    width = 0.75 * (t / END) ** (1 / (d + 2))
    return max_value(width**2 - dot(x, x), 0) / (4 * (d + 2) * t)


def solve(mesh, steps):
    """Return the stepper at the end, and its relative L1 error."""
    problem = Problem(mesh, None, diffusivity={"c": lambda c: 2 * c}, initial={"c": exact(mesh, START)})
    stepper = StrangStepper(problem, (END - START) / steps, t=START)
    stepper.run(END)
    error = assemble(abs(stepper.concentrations["c"] - exact(mesh, END)) * dx(degree=6))
    return stepper, error / stepper.totals()["c"]


def main(output, cells=(50, 100, 200, 400, 800)):
    figure, errors = Figure((6, 4), layout="constrained"), []
    axes = figure.subplots()
    for n in cells:
        stepper, error = solve(IntervalMesh(n, -1, 1), steps=n // 5)
        say(f"{n:4} cells: L1 error {error:.3e}, lowest value {stepper.extremes()['c'][0]:g}")
        errors.append(error)
        if fields := plot.snapshot(stepper):
            plot.draw(axes, fields, "c")
    order = math.log(errors[0] / errors[-1]) / math.log(cells[-1] / cells[0])
    if fields:
        axes.legend([f"{n} cells" for n in cells])
        axes.set_title(f"c at t = {END}")
        figure.savefig(output / "barenblatt.png", dpi=100)
    say(f"The order is {order:.2f}. See {output}.")
    return order


if __name__ == "__main__":
    main(new_folder("barenblatt"))
