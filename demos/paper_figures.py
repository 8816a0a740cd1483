"""The two figures of Liu, Wang and Wang: fields and free energy, for linear and nonlinear diffusion."""

from common import long_steps, new_folder, paper_problem, periodic_square, say
from matplotlib.figure import Figure

from fe_rdsplit import StrangStepper, plot

TIMES = (0.2, 0.5, 0.7)


@long_steps()
def solve(alpha, resolution):
    stepper = StrangStepper(paper_problem(periodic_square(2 * resolution), alpha), 1 / resolution, scheme="paper")
    energies, snapshots = {}, []
    for t in TIMES:
        stepper.run(t, observers=lambda stepper: energies.update({stepper.t: stepper.free_energy()}))
        snapshots.append(plot.snapshot(stepper))
    say(f"alpha = {alpha}: the free energy falls from {energies[0]:.4f} to {energies[TIMES[-1]]:.4f}")
    return energies, snapshots


def main(output, resolution=20):
    results = {alpha: solve(alpha, resolution) for alpha in (1, 2)}
    if results[1][1][0]:  # on rank 0
        fields, curves = Figure((11, 12), layout="constrained"), Figure((5.5, 4), layout="constrained")
        panels, axes = iter(fields.subplots(4, 3).flat), curves.subplots()
        for alpha, (energies, snapshots) in results.items():
            axes.plot(energies.keys(), energies.values(), marker=".", label=f"α = {alpha}")
            for name, snapshot in ((name, snapshot) for name in "UV" for snapshot in snapshots):
                panel = next(panels)
                fields.colorbar(plot.draw(panel, snapshot, name), ax=panel)
                panel.set_title(f"{name}, α = {alpha}, t = {snapshot.t:g}")
        axes.set(xlabel="t", ylabel="free energy")
        axes.legend()
        fields.savefig(output / "figure_1.png", dpi=100)
        curves.savefig(output / "figure_2.png", dpi=100)
    say(f"The figures are in {output}.")
    return {alpha: energies for alpha, (energies, _) in results.items()}


if __name__ == "__main__":
    main(new_folder("paper-figures"))
