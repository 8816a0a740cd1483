"""How transport changes with a parameter, and with the concentrations on which its coefficients depend."""

import firedrake as fd
import numpy as np

from ...linalg.multigrid.layout import Layout
from ...support.native import INTEGER, POINTER, addresses
from ...support.parallel import Array
from ..transport import Transport
from .parameter import Parameter


class TransportDerivative:
    """The derivatives of the weights of a ``transport`` that is not uniform. It is false if they are always zero."""

    def __init__(self, transport: Transport, parameter: Parameter, layout: Layout) -> None:
        self._transport, self._layout, self._stamps = transport, layout, list[tuple | None]()
        functions = [*(transport.concentrations or {}).items(), *(transport.charges or {}).items()]
        self._sensitivities = {row: fd.Function(function.function_space()) for row, function in functions}
        directions = {**parameter.directions, **{function: self._sensitivities[row] for row, function in functions}}
        diffusivity, velocity, potential = (
            None if not part or (slope := part.derivative(directions, parameter.name)).always_zero else slope
            for part in (transport.diffusivity, transport.velocity, transport.potential)
        )
        self._diffusion = diffusivity and transport.stiffness.derivative(diffusivity)
        self._flows = transport.flow.derivative(directions) if transport.flow and (diffusivity or velocity) else None
        self._potential = potential

    def __bool__(self) -> bool:
        return bool(self._diffusion or self._flows or self._potential)

    def update(self, sensitivities: Array) -> None:
        """Follow the last weights of the transport, for a vector of ``sensitivities``."""
        transport = self._transport
        if transport.stamps == self._stamps and not transport.nonlinear:
            return
        for row, function in self._sensitivities.items():
            function.dat.data_wo[:] = self._layout.nodal(sensitivities, row)
        inward = -self._diffusion().take(transport.entries) if self._diffusion else np.zeros(len(transport.entries))
        self._weights = self._drifting(inward) if transport.potential else (inward, inward.copy())
        if transport.flow:
            slopes = [part.take(transport.entries) for part in self._flows()] if self._flows else [0 * inward] * 2
            before = transport.without_flow()
            pointers = addresses(*transport.flows, *before, *slopes, *self._weights)
            self._layout.kernels.function("d_carry", INTEGER, *[POINTER] * len(pointers))(len(inward), *pointers)
        self._stamps = transport.stamps

    def _drifting(self, inward: Array) -> tuple[Array, Array]:
        transport, energy, with_ghosts = self._transport, self._transport.energy, self._transport.halo.with_ghosts
        slope = with_ghosts(self._potential.nodal(pointwise=True)) if self._potential else np.zeros(len(energy))
        if (steep := transport.faded) is not None:
            transport.on_edges("d_steepness", energy, slope, steep, moved := np.empty(self._layout.nodes))
            transport.on_edges("d_fade", transport.plain, steep, with_ghosts(moved), inward)
        transport.on_edges("d_drift", energy, slope, inward, outward := inward.copy())
        return inward, outward

    def add(self, c: Array, row: int, result: Array) -> None:
        """Add what these weights make of a species in ``c`` to the same species in the ``result``."""
        transport, layout = self._transport, self._layout
        values = transport.halo.with_ghosts(layout.nodal(c, row))
        transport.on_edges("add_flows", *self._weights, values, layout.slot[row], result[layout.start[row] :])
