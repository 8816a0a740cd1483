"""How much of a species its concentration stands for."""

from typing import Any

import numpy as np

from ..support.parallel import Array
from .coefficient import Coefficient
from .place import Place


class Storage:
    """What multiplies ``dc/dt``: a ``capacity`` in the species' ``place``, or the ``volume`` of a well-mixed species.

    Attributes
    ----------
    factor
        The capacity or the volume, if there is one.
    mass
        The lumped mass. ``mass @ c`` is the amount of the species.
    algebraic
        The nodes of the place that store nothing, so that their equations have no time derivative.
    """

    def __init__(self, place: Place, capacity: Coefficient | None = None, volume: Coefficient | None = None) -> None:
        self.place, self.space, self.capacity, self.factor = place, place.space, capacity, capacity or volume
        self.volume = volume.number() if volume else None
        if volume and volume.timed:
            raise ValueError(f"The {volume.label} may not change in time. Give a number.")
        if capacity:
            if capacity.timed:
                raise ValueError(f"The {capacity.label} may vary in space, but not in time.")
            capacity.nodal()  # which checks it
            self._stamp = capacity.at(0)
        self.mass = self.within(place)
        self.algebraic: Any = place.present & (self.mass == 0)

    def within(self, part: Place) -> Array:
        """Return the lumped mass of a part of the place."""
        if self.volume is not None:
            return part.mass * (self.volume / self.space.volume)
        if not self.capacity:
            return part.mass
        if self.capacity.uniform:
            return part.mass * self.capacity.number()
        return np.maximum(part.integrate(self.capacity.expression), -np.inf if self.capacity.signed else 0)

    def derivative(self, slope: Coefficient) -> "Storage":
        """Return the derivative, given that of the ``factor``."""
        return Storage(self.place, volume=slope) if self.volume else Storage(self.place, slope)

    def require_unchanged(self) -> None:
        """Raise a ValueError if the user has changed the ``factor``, as that would make or destroy mass."""
        if self.volume and self.factor and self.factor.number() != self.volume:
            raise ValueError(f"The {self.factor.label} has changed since the Problem was made. Make a new one.")
        if self.capacity and (stamp := self.capacity.at(0)) != self._stamp:
            if self.space.anywhere(self.within(self.place) != self.mass):
                raise ValueError(f"The {self.capacity.label} has changed since the Problem was made. Make a new one.")
            self._stamp = stamp
