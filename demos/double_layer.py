"""An electrode is put at 100 mV in a salt solution, and ions gather at it until they screen its field.

The units are nanometres, nanoseconds and the salt's concentration, 10 mM. The potential phi is in kT / e, which is
25.7 mV. At rest it is that of Gouy and Chapman.
"""

import numpy as np
from common import new_folder, say
from matplotlib.figure import Figure

from fe_rdsplit import Dirichlet, Problem, Reaction, StrangStepper, concentration, graded_mesh, plot

DEBYE_LENGTH, GAP, VOLTAGE = 3.04, 1e4, 100 / 25.7


def gouy_chapman(x):
    return 4 * np.arctanh(np.tanh(VOLTAGE / 4) * np.exp(-x / DEBYE_LENGTH))


def main(output, cells=40):
    sodium, chloride, phi = map(concentration, ["Na", "Cl", "phi"])
    electrode = Dirichlet("phi", VOLTAGE, on="left")
    reservoir = [Dirichlet(name, value, on="right") for name, value in {"phi": 0, "Na": 1, "Cl": 1}.items()]
    problem = Problem(
        graded_mesh([0, 2, 20, 500, GAP], cells),
        [Reaction("0 -> phi", rate=sodium - chloride)],
        diffusivity={"Na": 1.33, "Cl": 2.03, "phi": 2 * DEBYE_LENGTH**2},
        initial={"Na": 1, "Cl": 1, "phi": 0},
        bcs=[electrode, *reservoir],
        capacity={"phi": 0},
        potential={"Na": phi, "Cl": -phi},
    )
    stepper, charge = StrangStepper(problem, tolerance=1e-4), {}
    stepper.run(1e9, observers=lambda s: charge.update({s.t: s.fluxes()[electrode]}))  # Gauss's law
    error = None
    if fields := plot.snapshot(stepper):
        x, potential = fields.points[:, 0], fields.fields["phi"]
        error, near = abs(potential - gouy_chapman(x)).max() / VOLTAGE, np.linspace(0, 15)
        figure = Figure((9, 3.6), layout="constrained")
        profile, charging = figure.subplots(1, 2)
        profile.plot(near, 25.7 * gouy_chapman(near), label="Gouy and Chapman")
        profile.plot(x[x < 15], 25.7 * potential[x < 15], "o", markersize=3, label="fe_rdsplit")
        profile.set(xlabel="x, nm", ylabel="potential, mV")
        profile.legend()
        charging.semilogx(list(charge)[1:], list(charge.values())[1:], label="fe_rdsplit")
        charging.axhline(4 * DEBYE_LENGTH * np.sinh(VOLTAGE / 2), color="0.5", linestyle=":", label="at rest (Grahame)")
        charging.set(xlabel="t, ns", ylabel="the electrode's charge, in nm of salt")
        charging.legend()
        figure.savefig(output / "double_layer.png", dpi=130)
        say(f"After {stepper.statistics.steps} steps, the potential errs by {error:.2%} at most. See {output}.")
    return stepper, error


if __name__ == "__main__":
    main(new_folder("double_layer"))
