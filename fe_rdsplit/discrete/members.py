"""The cells or facets of which a place consists, and the tagged parts into which it falls."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import tags
from ..support import internals
from .place import Place

MAX_UNNAMED = 20  # a mesh with more tags than this, as of grains, is divided by its names alone
_SAME = 1e-9  # the share by which rounding may part two integrals over one place


def members(place: Place) -> tuple[NDArray, NDArray]:
    """Return indices that pick the place's cells or facets from an array of this rank's cells by their corners.

    A facet between two ranks comes on both. Regions do not restrict a surface here.
    """
    mesh = place.space.mesh
    if not place.surface:
        inside = np.ones(len(internals.cell_nodes(place.space.V)), dtype=bool)
        for region in place.regions:
            inside &= region.dat.data_ro[internals.cell_nodes(region.function_space())[:, 0]] > 0.5
        return np.flatnonzero(inside)[:, None], np.arange(mesh.ufl_cell().num_vertices)[None]
    outer = place.facets == tags.EVERYWHERE
    label, numbers = (internals.OUTER, [1]) if outer else (tags.LABELS["boundary"], place.facets)
    cells, corners = zip(*internals.tagged_corners(mesh, label, numbers, facets=True), strict=True)
    return np.concatenate(cells), np.concatenate(corners)


def subdivisions(place: Place) -> dict[str, Place]:
    """Return the tagged regions or surfaces that lie within a place and are not all of it, by name or number."""
    space, parts = place.space, {}
    kind: tags.Kind = "boundary" if place.surface else "region"
    known: dict[str, Any] = tags.names(space.mesh, kind)
    unnamed = tags.unnamed(space.mesh, kind)
    if len(unnamed) <= MAX_UNNAMED and place.facets != tags.EVERYWHERE:
        known = {str(number): (number,) for number in unnamed} | known
    for name, numbers in sorted(known.items()):
        if not place.surface:
            part = Place(space, regions=[space.indicator(numbers)])
        elif place.facets == tags.EVERYWHERE or set(numbers) < set(place.facets):
            part = Place(space, facets=numbers, scale=place.scale)
        else:
            continue
        if 0 < part.size < (1 - _SAME) * place.size and not space.anywhere(part.mass > (1 + _SAME) * place.mass):
            parts[name] = part
    return parts
