"""The columns of ``history.csv``."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ...boundary import BoundaryCondition
from ...discrete import diagnostics
from ...discrete.members import subdivisions
from ...discrete.place import Place
from ...discrete.pointwise import Pointwise
from ...network import NoFreeEnergyError
from ...stepper import StrangStepper
from ...support.parallel import Array, global_sum, warn
from ...symbolic.expressions import symbols
from .probes import Probes

MEASURED = ("mean_", "flux_", "rate_")  # the kinds of column that a resumed history may gain

Fields = dict[str, tuple[Array, Place]]


class History:
    """Measures one row at a time. The columns are fixed by the stepper as it is at the start."""

    def __init__(
        self, stepper: StrangStepper, probes: Mapping[str, Sequence[float]], derived: Mapping[str, Any] | None = None
    ) -> None:
        problem, derived = stepper.problem, derived or {}
        self._stepper, space = stepper, problem.space
        for name in derived:
            if name in problem.species or not isinstance(name, str) or not name:
                raise ValueError(f"A derived value needs a name that no species has, not {name!r}.")
        self._places = {name: self._common_place(name, value) for name, value in derived.items()}
        self._derived = [
            Pointwise(space, problem.time, problem.species, {n: derived[n] for n in self._names_in(place)}, place)
            for place in dict.fromkeys(self._places.values())
        ]
        divided = not all(place.whole for place in problem.places)
        parts = {place: subdivisions(place) if divided else {} for place in dict.fromkeys(problem.places)}
        self._parts = [  # the lumped masses, in the units of the totals
            {tag: storage.within(part) / part.scale for tag, part in parts[storage.place].items() if not storage.volume}
            for storage in problem.storage
        ]
        self._named = list(dict.fromkeys(r.name for r in problem.network.reactions if r.name != r.equation))
        self._probes = Probes(space, probes)
        self.columns = list(self._measure())

    def _names_in(self, place: Place | None) -> list[str]:
        return [name for name, own in self._places.items() if own is place]

    def _common_place(self, name: str, value: Any) -> Place | None:
        problem = self._stepper.problem
        used = {s for part in (value.values() if isinstance(value, Mapping) else [value]) for s in symbols(part)}
        species = [s for s in problem.species if s in used]
        with suppress(ValueError):
            return problem.places.meeting(species, None, name)
        where = ", ".join(f"{s} lives {problem.place(s).label}" for s in species)
        warn(problem.space.comm, f"The derived value {name} is not written, as its species never meet: {where}.")
        return None

    def row(self) -> list[float | str]:
        """Return the values for the present time. One that does not exist, such as a lost energy, is blank."""
        values = self._measure()
        return [values.get(column, "") for column in self.columns]

    def fields(self) -> Fields:
        """Return the present nodal values and the places of the species, and then of what is derived from them."""
        return species_fields(self._stepper) | self._derived_fields()

    def _derived_fields(self) -> Fields:
        values, t = self._stepper.state.values, self._stepper.t
        found = {name: row for pointwise in self._derived for name, row in pointwise(values, t).items()}
        return {name: (found[name], place) for name, place in self._places.items() if place}

    def _measure_derived(self) -> dict[str, Any]:
        space, row = self._stepper.problem.space, dict[str, Any]()
        for name, (values, place) in self._derived_fields().items():
            with np.errstate(all="ignore"):
                (total,) = diagnostics.totals([place], [np.where(place.present, values, 0)]) / place.scale
            (low,), (high,) = diagnostics.extremes(space, values[None, place.present])
            found = {f"total_{name}": total, f"min_{name}": low, f"max_{name}": high}
            row |= {column: float(np.nan if np.isnan(total) else value) for column, value in found.items()}
            row |= self._probes.columns(name, values, place)
        return row

    def _measure(self) -> dict[str, Any]:
        stepper, problem, fields = self._stepper, self._stepper.problem, species_fields(self._stepper)
        row: dict[str, Any] = {"t": stepper.t} | {f"total_{name}": total for name, total in stepper.totals().items()}
        for (name, (values, _)), parts in zip(fields.items(), self._parts, strict=True):
            row |= {
                f"total_{name}@{tag}": float(global_sum(problem.space.comm, mass @ values))
                for tag, mass in parts.items()
            }
        for name, (low, high) in stepper.extremes().items():
            row |= {f"min_{name}": low, f"max_{name}": high}
        with suppress(NoFreeEnergyError):
            row["energy"] = stepper.free_energy()
        row |= _by_boundary("crossed", stepper.crossed())
        for (name, (values, place)), signed in zip(fields.items(), problem.signed, strict=True):
            row |= self._probes.columns(name, values, place, -np.inf if signed else 0)
        row |= {f"repaired_{name}": repairs["moved"] for name, repairs in stepper.repairs().items()}
        row |= self._measure_derived() | {"steps": stepper.statistics.steps}
        row |= {f"mean_{name}": mean for name, mean in stepper.means().items()} | _by_boundary("flux", stepper.fluxes())
        rates = stepper.rates() if self._named else {}
        return row | {f"rate_{name}": rates[name] for name in self._named}


def _by_boundary(kind: str, amounts: Mapping[BoundaryCondition, float]) -> dict[str, float]:
    """Name the columns. The conditions of one species on the same tags add up."""
    columns: dict[str, float] = {}
    for bc, amount in amounts.items():
        tags = [bc.on] if isinstance(bc.on, str) or np.isscalar(bc.on) else bc.on
        column = f"{kind}_{bc.species}@{'+'.join(map(str, tags))}"  # type: ignore[arg-type]
        columns[column] = columns.get(column, 0.0) + amount
    return columns


def species_fields(stepper: StrangStepper) -> Fields:
    """Return the present nodal values and the place of each species."""
    problem = stepper.problem
    return dict(zip(problem.species, zip(stepper.state.values, problem.places, strict=True), strict=True))
