"""An acid leaks into a Stokes flow ahead of a pillar, and the base that the flow brings neutralises its plume."""

import firedrake as fd
from common import MESHES, new_folder, say

from fe_rdsplit import Dirichlet, Outflow, PointSource, Problem, Reaction, StrangStepper, plot, read_mesh

INLET, OUTLET, WALLS, PILLAR = 1, 2, 3, 4
LEAK = 0.5


def stokes(mesh):
    """Return the velocity, by Taylor-Hood elements."""
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    (u, p), (v, q) = fd.split(flow := fd.Function(space)), fd.TestFunctions(space)
    inflow = fd.as_vector([1 - 4 * fd.SpatialCoordinate(mesh)[1] ** 2, 0])
    bcs = [fd.DirichletBC(space.sub(0), inflow, INLET), fd.DirichletBC(space.sub(0), 0, (WALLS, PILLAR))]
    fd.solve((fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) - q * fd.div(u)) * fd.dx == 0, flow, bcs=bcs)
    return flow.subfunctions[0]


def main(output, refinements=2, diffusivity=0.018):
    mesh = fd.MeshHierarchy(read_mesh(MESHES / "channel.msh"), refinements)[-1]
    species, velocity = ("acid", "base", "salt"), stokes(mesh)
    outlets = [Outflow(name, on=OUTLET) for name in species]
    problem = Problem(
        mesh,
        [Reaction("acid + base -> salt", kf=50)],
        diffusivity=dict.fromkeys(species, diffusivity),
        initial={"acid": 0, "base": 1, "salt": 0},
        velocity=dict.fromkeys(species, velocity),
        bcs=[PointSource("acid", LEAK, at=(0.4, 0)), Dirichlet("base", 1, on=INLET), *outlets],
    )
    stepper = StrangStepper(problem)
    stepper.solve_steady()
    acid, salt = (fd.assemble(stepper.concentrations[name] * velocity[0] * fd.ds(OUTLET)) for name in ("acid", "salt"))
    if fields := plot.snapshot(stepper):
        figure = plot.plot_fields(fields)
        figure.suptitle("steady state")
        figure.savefig(output / "plume.png", dpi=130)
    say(f"Of the leak, {acid / LEAK:.1%} leaves as acid and {salt / LEAK:.1%} as salt. See {output}.")
    return stepper, acid, salt


if __name__ == "__main__":
    main(new_folder("plume"))
