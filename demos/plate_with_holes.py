"""The main demo: the paper's system, with nonlinear diffusion for U, on a plate with holes."""

from common import MESHES, new_folder, paper_problem, say
from matplotlib.figure import Figure

from fe_rdsplit import Progress, StrangStepper, plot, read_mesh, simulate


def main(output, dt=0.005, end=0.2):
    stepper = StrangStepper(paper_problem(read_mesh(MESHES / "plate.msh"), alpha=2), dt)
    start, energies = stepper.invariants()["U + V"], {}

    def record(stepper):
        energies[stepper.t] = stepper.free_energy()

    simulate(stepper, end, output, every=end / 10, observers=[Progress(end), record])

    if fields := plot.snapshot(stepper):
        figure = Figure((12.5, 3.6), layout="constrained")
        *panels, curve = figure.subplots(1, 3)
        for axes, name in zip(panels, "UV", strict=True):
            figure.colorbar(plot.draw(axes, fields, name), ax=axes)
            axes.set_title(f"{name} at t = {end:g}")
        curve.plot(energies.keys(), energies.values())
        curve.set(title="free energy", xlabel="t")
        figure.savefig(output / "plate.png", dpi=100)

    drift = stepper.invariants()["U + V"] / start - 1
    say(f"The free energy fell from {energies[0]:.5f} to {energies[end]:.5f}; U + V changed by {drift:.1e}.")
    say(f"Open {output / 'plate.png'}, or {output / 'fields.pvd'} in ParaView.")
    return stepper, energies


if __name__ == "__main__":
    main(new_folder("plate"))
