"""A tungsten foil with trapped deuterium is heated, and the flux that leaves it is drawn against the temperature.

The units are metres, seconds and kelvin. The traps are far from full and exchange quickly, so they only slow diffusion
by the factor 1 + trapped / mobile (Oriani). A series then gives the spectrum.
"""

import numpy as np
from common import new_folder, say
from firedrake import Constant, exp
from matplotlib.figure import Figure
from scipy.integrate import cumulative_trapezoid

from fe_rdsplit import Dirichlet, Problem, Reaction, StrangStepper, graded_mesh

HALF_WIDTH, TRAPPED = 2e-5, 1e22  # m, and atoms per m³ at the start
START, HEATING, END = 300, 2, 300  # K, K/s and s
BOLTZMANN = 8.617e-5  # eV/K


def constants(T, exp):
    """Return the diffusivity, and the rates of capture and release."""
    diffusivity = 2.9e-7 * exp(-0.39 / (BOLTZMANN * T))
    return diffusivity, 1.4e16 * diffusivity, 1e13 * exp(-1.0 / (BOLTZMANN * T))


def oriani(times):
    diffusivity, capture, release = constants(START + HEATING * times, np.exp)
    pace = diffusivity / (1 + capture / release) / HALF_WIDTH**2
    decays = np.exp(-np.outer(cumulative_trapezoid(pace, times, initial=0), (np.pi * (np.arange(5000) + 0.5)) ** 2))
    return 2 * TRAPPED * HALF_WIDTH * pace * decays.sum(axis=1)


def main(output, cells=40):
    t = Constant(0)
    diffusivity, capture, release = constants(START + HEATING * t, exp)
    surface = Dirichlet("mobile", 0, on="left")
    problem = Problem(
        graded_mesh([0, HALF_WIDTH / 100, HALF_WIDTH / 10, HALF_WIDTH], cells),
        [Reaction("mobile <=> trapped", kf=capture, kr=release)],
        diffusivity={"mobile": diffusivity, "trapped": 0},
        initial={"mobile": 0, "trapped": TRAPPED},
        bcs=[surface],
        time=t,
    )
    stepper, spectrum = StrangStepper(problem, tolerance=1e-4), {}
    stepper.run(END, every=5, observers=lambda s: spectrum.update({s.t: -s.fluxes()[surface]}))
    times, flux, dense = np.array(list(spectrum)), np.array(list(spectrum.values())), np.linspace(0, END, 1201)
    exact = oriani(dense)
    error = abs(flux - np.interp(times, dense, exact)).max() / exact.max()

    if problem.mesh.comm.rank == 0:
        axes = Figure((6, 4), layout="constrained").add_subplot(xlabel="temperature, K", ylabel="flux, atoms / (m² s)")
        axes.plot(START + HEATING * dense, exact, label="Oriani's limit")
        axes.plot(START + HEATING * times, flux, "o", markersize=4, label="fe_rdsplit")
        axes.legend()
        axes.figure.savefig(output / "desorption_spectrum.png", dpi=130)
    say(
        f"The peak is at {START + HEATING * times[flux.argmax()]:.0f} K, and errs by {error:.2%} at most. See {output}."
    )
    return stepper, error


if __name__ == "__main__":
    main(new_folder("desorption_spectrum"))
