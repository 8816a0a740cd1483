"""Read a TOML model file into the objects that a script would build."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ...boundary import BoundaryCondition, Dirichlet, Flux, Robin
from ...network import Reaction, ReactionNetwork
from ...problem import Problem
from ...stepper import StrangStepper
from ...support.checks import optional_positive
from ...support.parallel import on_root
from ..files import PathLike, decode, read_bytes
from ..sbml import read_sbml
from .scope import Scope
from .shapes import build_mesh, locate
from .table import Table, load


@dataclass(frozen=True)
class Model:
    """A model file, ready to run.

    Attributes
    ----------
    stepper
        At the start time, with the file's options. Its ``problem`` holds the rest.
    end, every, steady, probes
        As `simulate` takes them.
    text
        The content of the file.
    """

    stepper: StrangStepper
    end: float
    every: float | None
    steady: float | None
    probes: dict[str, list[float]]
    text: str


def read_model(path: PathLike, *, comm: MPI.Comm = MPI.COMM_WORLD) -> Model:
    """Read a model file, with the mesh and the SBML file that it names.

    Raises
    ------
    ValueError
        On every rank, for any fault in these files.
    """
    path = Path(path)
    text = on_root(comm, lambda: decode(read_bytes(path, "model file")))
    try:
        return _build(text, path.parent, comm)
    except ValueError as error:
        message = str(error)
        raise ValueError(f"{path}: {message}{'' if message.endswith(('.', '?')) else '.'}") from None


def _build(text: str, folder: Path, comm: MPI.Comm) -> Model:
    file = Table("the file", load(text), "parameters mesh sbml species reactions boundaries time solver output")
    time = file.table("time", "start end step tolerance absolute_tolerance max_step steady")
    solver = file.table("solver", "scheme diffusion_tolerance balance_tolerance options_prefix parameters")
    output = file.table("output", "every probes")
    sbml = file.table("sbml", "file diffusivity")
    reactions = list(file.tables("reactions", "equation kf kr"))
    boundaries = list(file.tables("boundaries", "on species value flux transfer ambient"))
    species = {s: Table(f"[species.{s}]", t, "diffusivity initial") for s, t in file.get("species", dict, {}).items()}

    imported = on_root(comm, lambda: read_sbml(locate(folder, sbml))) if "sbml" in file else None
    initial: dict[str, Any] = dict(imported.initial) if imported else {}
    names = list(dict.fromkeys([*initial, *species]))
    if not names:
        raise ValueError("it has no species. Add a table [species.NAME] for each")
    scope = Scope(file.get("parameters", dict, {}), names)
    start, end = (scope.number(f"{k} in [time]", time.get(k, object, *d)) for k, *d in (("start", 0), ("end",)))
    if end <= start:
        raise ValueError(f"end in [time] must be after the start, {start:g}, but is {end:g}")
    if "step" not in time and "tolerance" not in time:
        raise ValueError("[time] needs a step, or a tolerance for adaptive steps")
    scope.time.assign(start)
    mesh = build_mesh(file.get("mesh", dict), folder, scope, comm)
    scope.add_mesh(mesh)

    diffusivity = {}
    for name in names:
        table = species.get(name) or Table(f"[species.{name}]", {}, "")
        shared = name in initial and "diffusivity" not in table and "diffusivity" in sbml
        diffusivity[name] = scope.field(sbml if shared else table, "diffusivity", name)
        if "initial" in table or name not in initial:
            initial[name] = scope.field(table, "initial")
    network = ReactionNetwork(
        [
            *(imported.network.reactions if imported else ()),
            *(_reaction(table, scope) for table in reactions),
        ],
        **scope.numbers(solver, balance_tolerance="balance_tolerance"),
    )
    bcs = [_boundary(table, scope) for table in boundaries]
    stepper = StrangStepper(
        Problem(mesh, network, diffusivity, initial, bcs=bcs, time=scope.time),
        scheme=solver.get("scheme", str, "robust"),
        solver_parameters=solver.get("parameters", dict, {}),
        options_prefix=solver.get("options_prefix", str, ""),
        **scope.numbers(solver, diffusion_tolerance="diffusion_tolerance"),
        **scope.numbers(time, dt="step", max_dt="max_step", tolerance="tolerance"),
        **scope.numbers(time, absolute_tolerance="absolute_tolerance"),
    )
    pace = scope.numbers(output, every="every") | scope.numbers(time, steady="steady")
    every, steady = (optional_positive(key, pace.get(key)) for key in ("every", "steady"))
    probes = {
        name: [scope.number(f"the probe {name}", x) for x in (point if isinstance(point, list) else [point])]
        for name, point in output.get("probes", dict, {}).items()
    }
    return Model(stepper, end, every, steady, probes, text)


def _reaction(table: Table, scope: Scope) -> Reaction:
    kr = scope.field(table, "kr") if "kr" in table else None
    return Reaction(table.get("equation", str), scope.field(table, "kf"), kr)


def _boundary(table: Table, scope: Scope) -> BoundaryCondition:
    species, on = table.get("species", str), table.get("on")
    match {key: scope.field(table, key) for key in ("value", "flux", "transfer", "ambient") if key in table}:
        case {"value": value, **rest} if not rest:
            return Dirichlet(species, value, on=on)
        case {"flux": flux, **rest} if not rest:
            return Flux(species, flux, on=on)
        case {"transfer": transfer, **rest} if rest.keys() <= {"ambient"}:
            return Robin(species, transfer, rest.get("ambient", 0.0), on=on)
    raise ValueError(f"{table.name} needs exactly one of: value, flux, or transfer with an optional ambient")
