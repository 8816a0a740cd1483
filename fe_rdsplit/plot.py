"""Pictures of fields and histories, drawn by Matplotlib without a screen."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LightSource, Normalize
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection
from PIL import Image

from .io.files import PathLike
from .io.output.folder import Folder
from .io.output.snapshot import Array, Snapshot
from .support.checks import suggestion

if TYPE_CHECKING:
    from .stepper import StrangStepper

Cut = tuple[str, float | None]
Limits = tuple[float, float]

MAX_FRAMES = 60
_PANELS = {
    "total_": "total amount",
    "max_": "range",
    "energy": "free energy",
    "probe_": "probes",
    "crossed_": "mass that came in",
}


def snapshot(stepper: "StrangStepper") -> Snapshot | None:
    """Collect a stepper's fields for drawing. All ranks call it; rank 0 gets them, and the others None."""
    from .io.output.gather import Gatherer  # plots of a folder need no Firedrake

    gatherer = Gatherer(stepper.problem.space)
    whole = gatherer.gather(stepper.state.values)
    return None if whole is None else gatherer.snapshot(stepper.t, stepper.problem.species, whole)


def draw(axes: Any, fields: Snapshot, species: str, limits: Limits | None = None) -> Any:
    """Draw one species of a 1D, 2D or surface mesh. Return what a colour bar needs, or None for a graph."""
    values, points, cells = fields.fields[species], fields.points, fields.cells
    low, high = limits or (values.min(), values.max())
    margin = max(1e-9 * high - (high - low), 0) or float(high == 0)  # so that rounding shows no pattern
    colours = ScalarMappable(Normalize(low, high + margin), "viridis")
    if points.shape[1] == 1:
        gaps = np.full((len(cells), 1), np.nan)
        axes.plot(np.hstack([points[cells, 0], gaps]).ravel(), np.hstack([values[cells], gaps]).ravel())
        axes.update_datalim([(points.min(), low), (points.max(), high + margin)])
        axes.set_xlabel("x")
        return None
    if fields.kind == "quadrilateral":
        cells = np.vstack([cells[:, :3], cells[:, [0, 2, 3]]])
    if not _in_space(fields):
        axes.tripcolor(*points.T, cells, values, shading="gouraud", norm=colours.norm, cmap=colours.cmap)
        axes.set(aspect="equal", xmargin=0, ymargin=0)
        return colours
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    tints = colours.to_rgba(values[cells].mean(axis=1))
    if fields.kind == "interval":
        axes.add_collection3d(Line3DCollection(points[cells], colors=tints, linewidths=3))
    else:
        normals = np.cross(points[cells[:, 1]] - points[cells[:, 0]], points[cells[:, 2]] - points[cells[:, 0]])
        light = abs(normals @ LightSource(150, 40).direction) / np.linalg.norm(normals, axis=1)
        tints[:, :3] *= 0.7 + 0.3 * light[:, None]
        axes.add_collection3d(Poly3DCollection(points[cells], facecolors=tints, antialiased=False))
    extent = np.maximum(np.ptp(points, axis=0), 0.05 * np.ptp(points, axis=0).max())
    axes.set(**{f"{n}lim": (x, x + d) for n, x, d in zip("xyz", points.min(axis=0), extent, strict=True)})
    axes.set_box_aspect(extent, zoom=1.3)
    axes.set_axis_off()
    return colours


def plot_fields(
    fields: Snapshot,
    *,
    species: Sequence[str] | None = None,
    cut: Cut = ("z", None),
    limits: Mapping[str, Limits] | None = None,
) -> Figure:
    """Return a figure with a panel for each species.

    Parameters
    ----------
    fields
        From `snapshot`.
    species
        Those to show; all by default.
    cut
        The axis and position of the slice through a 3D mesh. None is the middle.
    limits
        The range of the colours, by species.
    """
    names, title, labels = _chosen(species, list(fields.fields)), f"t = {fields.t:.6g}", "xyz"
    if fields.kind in ("tetrahedron", "hexahedron"):
        axis, position = "xyz".index(cut[0]), cut[1]
        if position is None:
            position = (fields.points[:, axis].min() + fields.points[:, axis].max()) / 2
            position *= abs(position) > 1e-3 * np.ptp(fields.points[:, axis])
        fields, labels = fields.cut(axis, position), labels.replace(cut[0], "")
        title += f", slice at {cut[0]} = {position + 0:.3g}"
    flat = fields.points.shape[1] == 2 and not _in_space(fields)
    shape = float(np.clip(np.ptp(fields.points[:, 1]) / np.ptp(fields.points[:, 0]), 0.25, 1.5)) if flat else 0.85
    columns = 1 if shape < 0.5 and len(names) < 5 else len(names) if len(names) < 4 else math.ceil(len(names) ** 0.5)
    rows, width = math.ceil(len(names) / columns), 6.5 if columns == 1 else 4.3
    figure = Figure((width * columns, ((width - 1.4) * shape + 0.8) * rows + 0.3), layout="compressed")
    figure.suptitle(title)
    for index, name in enumerate(names, start=1):
        axes = figure.add_subplot(rows, columns, index, projection="3d" if _in_space(fields) else None)
        axes.set_title(name, parse_math=False)
        if colours := draw(axes, fields, name, limits[name] if limits else None):
            figure.colorbar(colours, ax=axes, shrink=1 if flat else 0.7)
        if flat:
            axes.set(xlabel=labels[0], ylabel=labels[1])
    return figure


def plot_history(history: Mapping[str, Array], *, species: Sequence[str] | None = None) -> Figure:
    """Return a figure of the totals, ranges, energy, probes and boundary accounts in a history's columns."""
    names = _chosen(species, [column.removeprefix("total_") for column in history if column.startswith("total_")])

    def shown(column: str, prefix: str) -> bool:
        if prefix in ("probe_", "crossed_"):
            return column.startswith(tuple(f"{prefix}{name}@" for name in names))
        return column.startswith(prefix) and column.removeprefix(prefix) in ("", *names)

    panels = {prefix: columns for prefix in _PANELS if (columns := [c for c in history if shown(c, prefix)])}
    if not panels:
        raise ValueError("The history has no column to draw. A run with --resume restores it.")
    across = 2 if len(panels) == 4 else min(len(panels), 3)
    down = math.ceil(len(panels) / across)
    figure, t = Figure((4.3 * across, 3.2 * down), layout="constrained"), history["t"]
    for index, (prefix, columns) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(down, across, index, title=_PANELS[prefix], xlabel="t")
        labels = [column.removeprefix(prefix).replace("$", r"\$") for column in columns]
        lines = [axes.plot(t, history[column], marker="." if len(t) < 30 else "")[0] for column in columns]
        for column, line in zip(columns, lines, strict=True) if prefix == "max_" else ():
            low = history.get(f"min{column[3:]}", history[column])
            axes.fill_between(t, low, history[column], color=line.get_color(), alpha=0.2)
        if prefix != "energy":
            axes.legend(lines, labels, fontsize="small", ncols=1 + len(lines) // 9)
    return figure


def plot_results(
    output: PathLike,
    *,
    t: float | None = None,
    species: Sequence[str] | None = None,
    cut: Cut = ("z", None),
    gif: bool = False,
) -> list[Path]:
    """Draw ``fields.png`` and ``history.png``, and with ``gif`` also ``fields.gif``, into an output folder.

    ``t`` picks the nearest output time, and is the last by default. Return the files that were written.
    """
    folder = Folder(output)
    history = folder.history()
    times = folder.times()
    if t is not None and not times[0] <= t <= times[-1]:
        raise ValueError(f"The results span t = {times[0]:g} to {times[-1]:g}, which does not include {t:g}.")
    (fields,) = folder.snapshots([len(times) - 1 if t is None else int(abs(times - t).argmin())])
    files = [folder.path / name for name in ("fields.png", "history.png", "fields.gif")[: 2 + gif]]
    plot_fields(fields, species=species, cut=cut).savefig(files[0], dpi=130)
    plot_history(history, species=species).savefig(files[1], dpi=130)
    if gif:
        rows = np.linspace(0, len(times) - 1, min(len(times), MAX_FRAMES)).round().astype(int).tolist()
        ranges = np.array([[(c.min(), c.max()) for c in f.fields.values()] for f in folder.snapshots(rows)])
        limits = {name: (ranges[:, i].min(), ranges[:, i].max()) for i, name in enumerate(fields.fields)}
        first, *rest = (_image(plot_fields(f, species=species, cut=cut, limits=limits)) for f in folder.snapshots(rows))
        first.save(files[2], save_all=True, append_images=rest, duration=max(3000 // len(rows), 80), loop=0)
    return files


def _in_space(fields: Snapshot) -> bool:
    return fields.points.shape[1] == 3 or (fields.kind == "interval" and fields.points.shape[1] == 2)


def _chosen(wanted: Sequence[str] | None, species: list[str]) -> list[str]:
    names = [wanted] if isinstance(wanted, str) else list(wanted or species)
    for name in names:
        if name not in species:
            raise ValueError(
                f"There is no species {name!r}.{suggestion(name, species)} There are: {', '.join(species)}."
            )
    return names


def _image(figure: Figure) -> Image.Image:
    figure.set_dpi(80)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
