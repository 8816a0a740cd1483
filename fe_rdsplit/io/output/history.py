"""The columns of ``history.csv``."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import firedrake as fd
import numpy as np

from ...discrete import diagnostics
from ...discrete.pointwise import Pointwise
from ...network import NoFreeEnergyError
from ...stepper import StrangStepper
from ...support.parallel import Array


class History:
    """Measures one row at a time. The columns are fixed by the stepper as it is at the start."""

    def __init__(
        self, stepper: StrangStepper, probes: Mapping[str, Sequence[float]], derived: Mapping[str, Any] | None = None
    ) -> None:
        problem, derived = stepper.problem, derived or {}
        self._stepper, self._probes, mesh = stepper, list(probes), problem.mesh
        for name in derived:
            if name in problem.species or not isinstance(name, str) or not name:
                raise ValueError(f"A derived value needs a name that no species has, not {name!r}.")
        self._derived = Pointwise(problem.space, problem.time, problem.species, derived)
        self._scratch = fd.Function(problem.space.V)
        for name, point in probes.items():
            if np.size(point) != mesh.geometric_dimension or not np.isfinite(point).all():
                raise ValueError(f"The probe {name!r} needs {mesh.geometric_dimension} coordinates, not {point}.")
        if probes:
            points = np.array([np.ravel(point) for point in probes.values()], dtype=float)
            # A tenth of a cell forgives a point on a curved wall, which the straight cells just miss.
            self._evaluator = fd.PointEvaluator(mesh, points, tolerance=0.1, missing_points_behaviour="ignore")
            found = self._evaluator.evaluate(next(iter(stepper.concentrations.values())))
            for name, value in zip(probes, np.ravel(found), strict=True):
                if np.isnan(value):
                    raise ValueError(f"The probe {name!r} at {probes[name]} is outside the mesh.")
        self.columns = list(self._measure())

    def row(self) -> list[float | str]:
        """Return the values for the present time. One that has ceased to exist, the energy, is blank."""
        values = self._measure()
        return [values.get(column, "") for column in self.columns]

    def fields(self) -> dict[str, Array]:
        """Return the present nodal values of the species, and then of what is derived from them."""
        values = self._stepper.state.values
        return dict(zip(self._stepper.problem.species, values, strict=True)) | self._derived(values, self._stepper.t)

    def _measure_derived(self) -> dict[str, float]:
        space, row = self._stepper.problem.space, dict[str, float]()
        for name, values in self._derived(self._stepper.state.values, self._stepper.t).items():
            with np.errstate(all="ignore"):
                total = diagnostics.totals(space, values)
            (low,), (high,) = diagnostics.extremes(space, values[None])
            found = {f"total_{name}": total, f"min_{name}": low, f"max_{name}": high}
            row |= {column: float(np.nan if np.isnan(total) else value) for column, value in found.items()}
            if self._probes:
                self._scratch.dat.data_wo[:] = values
                probed = np.ravel(self._evaluator.evaluate(self._scratch)).tolist()
                row |= {f"probe_{name}@{probe}": value for probe, value in zip(self._probes, probed, strict=True)}
        return row

    def _measure(self) -> dict[str, float]:
        stepper = self._stepper
        row = {"t": stepper.t} | {f"total_{name}": total for name, total in stepper.totals().items()}
        for name, (low, high) in stepper.extremes().items():
            row |= {f"min_{name}": low, f"max_{name}": high}
        with suppress(NoFreeEnergyError):
            row["energy"] = stepper.free_energy()
        for bc, mass in stepper.crossed().items():
            tags = [bc.on] if isinstance(bc.on, str) or np.isscalar(bc.on) else bc.on
            column = f"crossed_{bc.species}@{'+'.join(map(str, tags))}"  # type: ignore[arg-type]
            row[column] = row.get(column, 0.0) + mass
        for name, concentration in stepper.concentrations.items() if self._probes else ():
            lowest = -np.inf if stepper.problem.signed[stepper.problem.species.index(name)] else 0
            values = np.maximum(np.ravel(self._evaluator.evaluate(concentration)), lowest).tolist()
            row |= {f"probe_{name}@{probe}": value for probe, value in zip(self._probes, values, strict=True)}
        row |= {f"repaired_{name}": repairs["moved"] for name, repairs in stepper.repairs().items()}
        return row | self._measure_derived() | {"steps": stepper.statistics.steps}
