"""The Functions through which the user sees and changes the solution."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import firedrake as fd
import numpy as np

from ..discrete.coefficient import Coefficient
from ..problem import Problem
from ..support import internals
from ..support.checks import suggestion
from ..support.parallel import Array, global_any, global_max


class Concentrations(Mapping[str, fd.Function]):
    """A Function for each species. Assigning to an entry sets the values of that same Function.

    Just before, ``on_assignment`` gets the row of the species, what is assigned, and its nodal values.
    """

    def __init__(self, problem: Problem, *, positive: bool) -> None:
        self._problem, self._positive = problem, positive
        self.on_assignment: Callable[[int, Coefficient, Array], None] | None = None
        space, names = problem.space, problem.species
        storage = np.zeros((len(names), internals.local_size(space.V)))  # so that one operation sees them all
        self._functions = {s: fd.Function(space.V, val=row, name=s) for s, row in zip(names, storage, strict=True)}
        self._own = storage[:, : space.size]
        self.write(problem.initial)

    def __getitem__(self, name: str) -> fd.Function:
        if name not in self._functions:
            raise KeyError(f"There is no species {name!r}.{suggestion(name, self._functions)}")
        return self._functions[name]

    def __setitem__(self, name: str, value: Any) -> None:
        function, given = self[name], self._problem.concentration("concentration", name, value)
        values = self._problem.nodal(name, given)
        if self.on_assignment:
            self.on_assignment(self._problem.species.index(name), given, values)
        function.dat.data_wo[:] = values

    def __iter__(self) -> Iterator[str]:
        return iter(self._functions)

    def __len__(self) -> int:
        return len(self._functions)

    def write(self, values: Array) -> None:
        """Set the values of all species."""
        self._own[:] = values
        for function in self._functions.values():
            internals.note_write(function)

    def differ_from(self, values: Array) -> bool:
        """Whether the user has changed any value, or the mesh."""
        space = self._problem.space
        return global_any(space.comm, space.moved() or np.count_nonzero(self._own != values))

    def read(self) -> Array:
        """Return a copy of the values of all species, checked, as the user may have changed them."""
        space = self._problem.space
        values = np.array([function.dat.data_ro for function in self._functions.values()])
        for place, row in zip(self._problem.places, values, strict=True):
            if not place.whole:
                np.copyto(row, 0, where=~place.present)
        low, high, signed = values.min(axis=1, initial=np.inf), values.max(initial=0), self._problem.signed
        valid = np.where(signed, low > -np.inf, low > 0 if self._positive else low >= 0).all() and high < np.inf
        invalid, moved = global_max(space.comm, [not valid, space.moved()])
        if moved:
            raise ValueError("The mesh has moved since the Problem was made. Move it first, or make a new Problem.")
        if invalid:
            for name, row, free in zip(self, values, signed, strict=True):
                space.require(f"concentration of {name}", row, signed=free)
                if self._positive and not free and space.anywhere(row == 0):
                    raise ValueError(
                        f"The paper's scheme needs values above zero, but {name} is zero at "
                        f"{space.locate(row == 0)}. Use scheme='robust'."
                    )
        for row in np.flatnonzero(self._problem.well_mixed):
            values[row] = self._problem.one_value(f"concentration of {self._problem.species[row]}", values[row])
        return values
