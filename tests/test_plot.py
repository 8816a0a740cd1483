"""Pictures of fields and histories."""

import firedrake as fd
import numpy as np
import pytest
from PIL import Image
from support import diffusing, project_mesh

from fe_rdsplit import graded_mesh, plot, simulate


def test_a_slice_shows_the_field_on_its_plane():
    mesh = project_mesh("cell")
    x, y, z = fd.SpatialCoordinate(mesh)
    cut = plot.snapshot(diffusing(mesh, 0, 30 + x + 2 * y + 3 * z, 1)).cut(1, 3)
    assert cut.fields["c"] == pytest.approx(36 + cut.points @ [1, 3])
    assert np.hypot(*cut.points.T).max() == pytest.approx(4, abs=0.05)


def test_a_logarithmic_axis_shows_a_thin_layer():
    fields = plot.snapshot(diffusing(graded_mesh([0, 1e-6, 1e-3, 1]), 0, 1e25, 1))
    (axes,) = plot.plot_fields(fields, log="xy").axes
    start, layer, end = axes.xaxis.get_transform().transform([0, 1e-3, 1])
    assert 0.4 < (layer - start) / (end - start) < 0.7


@pytest.mark.parametrize(
    "shape",
    [
        lambda: fd.UnitIntervalMesh(5),
        lambda: fd.CircleManifoldMesh(9),
        lambda: fd.UnitSquareMesh(3, 3, quadrilateral=True),
        lambda: fd.UnitIcosahedralSphereMesh(1),
        lambda: fd.UnitCubeMesh(2, 2, 2, hexahedral=True),
    ],
)
def test_plots_of_every_shape(folder, shape):
    mesh = shape()
    simulate(diffusing(mesh, 1, 2 + fd.SpatialCoordinate(mesh)[0], 0.1), 0.2, folder, every=0.1)
    fields, _, gif = plot.plot_results(folder, gif=True)
    pixels = np.asarray(Image.open(fields).convert("RGB"), dtype=int)
    assert (np.ptp(pixels, axis=2) > 40).sum() > 500  # coloured, so more than axes and text
    assert Image.open(gif).n_frames == 3
