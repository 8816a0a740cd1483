"""Pictures of fields and histories, drawn by Matplotlib without a screen."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LightSource, ListedColormap, Normalize
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection
from PIL import Image

from .io.files import PathLike
from .io.output.folder import Folder
from .io.output.snapshot import Array, Snapshot
from .support.checks import one_of, suggestion

if TYPE_CHECKING:
    from .stepper import StrangStepper

Cut = tuple[str, float | None]
Limits = tuple[float, float]

MAX_FRAMES = 60
_LOGS = ("", "x", "y", "xy")
_DECADES = 1e-13  # the share of the largest value down to which a field's logarithmic axis reaches
_ELSEWHERE = "0.9"  # the grey of the mesh outside a species' place
_PANELS = {
    "total_": "total amount",
    "total_@": "amount by place",
    "max_": "range",
    "energy": "free energy",
    "probe_": "probes",
    "crossed_": "mass that came in",
    "flux_": "inflow in unit time",
    "rate_": "rates of reactions",
    "d(total_": "sensitivities of the totals",
}


def snapshot(stepper: "StrangStepper") -> Snapshot | None:
    """Collect a stepper's fields for drawing. All ranks call it; rank 0 gets them, and the others None."""
    from .io.output.history import species_fields  # plots of a folder need no Firedrake
    from .io.output.numbering import Numbering

    return Numbering(stepper.problem.space).snapshot(stepper.t, stepper.problem.places.whole, species_fields(stepper))


def draw(axes: Any, fields: Snapshot, species: str, limits: Limits | None = None) -> Any:
    """Draw one species on its own place. Return what a colour bar needs, or None for a graph.

    A 3D volume needs `Snapshot.cut` first, and a surface or curve in space needs 3D axes.
    """
    part = fields.of(*_chosen([species], fields.names))
    if _is_solid(part):
        raise ValueError(
            f"{species} fills a volume. Draw a slice of it, such as fields.cut(2, 0.5), or use plot_fields."
        )
    values, points, cells = part.fields[species], part.points, _simplices(part)
    colours = _colours(*(limits or _range(values)))
    if points.shape[1] == 1:
        gaps, ends = np.full((len(cells), 1), np.nan), (fields.points.min(), fields.points.max())
        x, y = (np.hstack([a[cells], gaps]).ravel() for a in (points[:, 0], values))
        axes.plot(x, y, marker="o" if part.kind == "point" else "")
        axes.update_datalim(list(zip(ends, _padded(*(limits or _range(values))), strict=True)))
        axes.set_xlabel("x")
        return None
    if _in_space(fields):
        _draw_in_space(axes, part, colours.to_rgba(values[cells].mean(axis=1)), part if _is_solid(fields) else fields)
        return colours
    if part is not fields:
        grey = ListedColormap([_ELSEWHERE])
        _shade(axes, fields.points, _simplices(fields), 0 * fields.points[:, 0], cmap=grey)
    if not len(cells):
        axes.text(0.5, 0.5, "not in this slice", ha="center", transform=axes.transAxes)
    elif part.kind == "interval":
        tints = colours.to_rgba(values[cells].mean(axis=1))
        axes.add_collection(LineCollection(points[cells], colors=tints, linewidths=4, capstyle="round"))
    else:
        _shade(axes, points, cells, values, norm=colours.norm, cmap=colours.cmap)
    margin = 0.03 * (part.kind == "interval")
    axes.set(aspect="equal" if axes.transScale.is_affine else "auto", xmargin=margin, ymargin=margin)
    return colours


def _draw_in_space(axes: Any, part: Snapshot, tints: Array, frame: Snapshot) -> None:
    points, box = (np.pad(s.points, [(0, 0), (0, 3 - s.points.shape[1])]) for s in (part, frame))
    corners = points[_simplices(part)]
    if part.kind == "point":
        axes.scatter(*corners[:, 0].T, c=tints, s=60, depthshade=False)
    elif part.kind == "interval":
        axes.add_collection3d(Line3DCollection(corners, colors=tints, linewidths=3))
    else:
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        light = abs(normals @ LightSource(150, 40).direction) / np.linalg.norm(normals, axis=1)
        tints[:, :3] *= 0.7 + 0.3 * light[:, None]
        axes.add_collection3d(Poly3DCollection(corners, facecolors=tints, antialiased=False))
    extent = np.maximum(np.ptp(box, axis=0), 0.05 * np.ptp(box, axis=0).max())
    axes.set(**{f"{n}lim": (x, x + d) for n, x, d in zip("xyz", box.min(axis=0), extent, strict=True)})
    reach = np.linalg.norm(box - box.min(axis=0) - extent / 2, axis=1).max()  # a ball leaves room that a box needs
    axes.set_box_aspect(extent, zoom=min(1.3, 0.47 * np.linalg.norm(extent) / reach))
    axes.set_axis_off()


def plot_fields(
    fields: Snapshot,
    *,
    species: Sequence[str] | None = None,
    cut: Cut = ("z", None),
    limits: Mapping[str, Limits] | None = None,
    title: str | None = None,
    log: str = "",
) -> Figure:
    """Return a figure with a panel for each species, and a second one for a surface in a 3D mesh.

    Parameters
    ----------
    fields
        From `snapshot`.
    species
        Those to show; all by default.
    cut
        The axis and position of the slice through a 3D mesh. None is the middle, of the mesh or of a place that
        this would miss.
    limits
        The range of the colours, by species.
    title
        In place of the time.
    log
        The axes of the panels that are logarithmic, to show a thin layer at zero: ``"x"``, ``"y"`` or ``"xy"``.
    """
    one_of("log", log, _LOGS)
    names, title, labels = _chosen(species, fields.names), title or f"t = {fields.t:.6g}", "xyz"
    panels, frame = [(name, name, fields) for name in names], fields
    if _is_solid(fields):
        axis, labels, panels = "xyz".index(cut[0]), labels.replace(cut[0], ""), []
        position = _middle(fields, axis) if cut[1] is None else cut[1]
        frame = fields.cut(axis, position)
        title += f", slice at {cut[0]} = {position + 0:.3g}"
        for name in names:
            part, hit = fields.of(name), len(frame.of(name).cells)
            if not hit and _is_solid(part) and cut[1] is None:
                centre = _middle(part, axis)
                panels.append((name, f"{name}, at {cut[0]} = {centre + 0:.3g}", fields.cut(axis, centre)))
            elif hit or _is_solid(part):
                panels.append((name, name, frame))
            if not _is_solid(part):
                panels.append((name, f"{name}, whole surface", fields))
    flat, count = frame.points.shape[1] == 2 and not _in_space(frame), len(panels)
    shape = float(np.clip(np.ptp(frame.points[:, 1]) / np.ptp(frame.points[:, 0]), 0.25, 1.5)) if flat else 0.85
    if any(_in_space(shown) for *_, shown in panels):
        shape = max(shape, 0.85)
    columns = 1 if shape < 0.5 and count < 5 else count if count < 4 else math.ceil(count**0.5)
    rows, width = math.ceil(count / columns), 6.5 if columns == 1 else 4.3
    figure = Figure((width * columns, ((width - 1.4) * shape + 0.8) * rows + 0.3), layout="compressed")
    figure.suptitle(title)
    for index, (name, heading, shown) in enumerate(panels, start=1):
        axes = figure.add_subplot(rows, columns, index, projection="3d" if _in_space(shown) else None)
        axes.set_title(heading, parse_math=False)
        if not _in_space(shown):
            _stretch(axes, log, shown.points.T if flat else (shown.points[:, 0], shown.of(name).fields[name]))
        # A surface has the same colours in both its panels.
        own = fields if not _is_solid(fields.of(name)) or not len(shown.of(name).cells) else shown
        if colours := draw(axes, shown, name, (limits or {}).get(name) or _range(own.of(name).fields[name])):
            figure.colorbar(colours, ax=axes, shrink=0.7 if _in_space(shown) else 1)
        if flat and not _in_space(shown):
            axes.set(xlabel=labels[0], ylabel=labels[1])
    return figure


def _stretch(axes: Any, log: str, data: Any) -> None:
    """Make axes logarithmic on both sides of zero, from the smallest magnitude of their ``data`` on."""
    for axis, values in zip("xy", data, strict=True):
        if axis in log and np.ptp(values) > (largest := abs(values).max()) / 2:
            least = max(abs(values[values != 0]).min(), _DECADES * largest)
            getattr(axes, f"set_{axis}scale")("symlog", linthresh=10.0 ** math.floor(math.log10(least)))
            getattr(axes, f"set_{axis}lim")(values.min(), values.max())


def _shade(axes: Any, points: Array, cells: Any, values: Array, **colours: Any) -> None:
    """Matplotlib's smooth shading ignores a logarithmic axis, so give it points that are stretched already."""
    if not axes.transScale.is_affine:
        points, colours["transform"] = axes.transScale.transform(points), axes.transLimits + axes.transAxes
    axes.tripcolor(*points.T, cells, values, shading="gouraud", **colours)


def plot_history(history: Mapping[str, Array], *, species: Sequence[str] | None = None) -> Figure:
    """Return a figure of the totals, ranges, energy, probes, boundary accounts and rates in a history's columns.

    A history of one time, as of a steady state, gets bars.
    """
    totals = [column.removeprefix("total_") for column in history if column.startswith("total_")]
    shares = {s for s in totals if f"min_{s}" not in history and s.startswith(tuple(f"{name}@" for name in totals))}
    names, t = _chosen(species, [name for name in totals if name not in shares]), history["t"]
    still = t[0] == t[-1]

    def shown(column: str, prefix: str) -> bool:
        if np.isnan(history[column]).all() or (still and prefix in ("energy", "crossed_")):
            return False
        if prefix == "total_@":
            return column[6:] in shares and column.startswith(tuple(f"total_{name}@" for name in names))
        if prefix == "d(total_":
            return column.startswith(tuple(f"{prefix}{name})/" for name in names))
        if prefix in ("probe_", "crossed_", "flux_"):
            return column.startswith(tuple(f"{prefix}{name}@" for name in names))
        return column.startswith(prefix) and (prefix == "rate_" or column.removeprefix(prefix) in ("", *names))

    panels = {prefix: columns for prefix in _PANELS if (columns := [c for c in history if shown(c, prefix)])}
    if not panels:
        raise ValueError("The history has no column to draw. A run with --resume restores it.")
    across = 2 if len(panels) == 4 else min(len(panels), 3)
    down = math.ceil(len(panels) / across)
    figure = Figure((4.3 * across, 3.2 * down), layout="constrained")
    for index, (prefix, columns) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(down, across, index, title=_PANELS[prefix])
        labels = [
            column.replace(prefix.rstrip("@"), "d(" * prefix.startswith("d("), 1).replace("$", r"\$")
            for column in columns
        ]
        highs = [history[column] for column in columns]
        lows = [history.get(f"min{column[3:]}", history[column]) for column in columns] if prefix == "max_" else []
        if still:
            _draw_bars(axes, labels, [low[-1] for low in lows], [high[-1] for high in highs])
            continue
        lines = [axes.plot(t, high, marker="." if len(t) < 30 else "")[0] for high in highs]
        for low, high, line in zip(lows, highs, lines, strict=False):
            axes.fill_between(t, low, high, color=line.get_color(), alpha=0.2)
        axes.set_xlabel("t")
        axes.locator_params("x", nbins=6)
        if prefix != "energy":
            axes.legend(lines, labels, fontsize="small", ncols=1 + len(lines) // 9)
    return figure


def plot_columns(
    history: Mapping[str, Array],
    y: Sequence[str] | str,
    x: str = "t",
    *,
    log: str = "",
    model: str | None = None,
    values: Mapping[str, Any] | None = None,
) -> Figure:
    """Return a figure of some columns of a history against another.

    Parameters
    ----------
    history
        The columns by name.
    y, x
        Each is the name of a column, or an expression of such names in brackets, as in ``"-[flux_H@right]"``.
    log
        The axes that are logarithmic: ``"x"``, ``"y"`` or ``"xy"``.
    model, values
        The content of a model file, whose parameters the expressions may use, and those that were set otherwise.
    """

    def column(text: str) -> Array:
        if text in history:
            return history[text]
        from .io.model.columns import evaluate  # which needs Firedrake

        return evaluate(text, history, model, values)

    one_of("log", log, _LOGS)
    names, figure = [y] if isinstance(y, str) else list(y), Figure((6, 4), layout="constrained")
    axes, along = figure.add_subplot(), column(x)
    lines = [axes.plot(along, column(name), marker="." if len(along) < 30 else "")[0] for name in names]
    for axis in log:
        if not any((getattr(line, f"get_{axis}data")() > 0).any() for line in lines):
            raise ValueError(f"No value of {axis} is above zero, so that axis cannot be logarithmic. Change its sign.")
        getattr(axes, f"set_{axis}scale")("log", nonpositive="mask")
    axes.set_xlabel(x, parse_math=False)
    if len(names) == 1:
        axes.set_ylabel(names[0], parse_math=False)
    else:
        axes.legend(lines, [name.replace("$", r"\$") for name in names], fontsize="small")
    return figure


def _draw_bars(axes: Any, labels: list[str], lows: list[float], highs: list[float]) -> None:
    texts = [f"{a:.4g} to {b:.4g}" for a, b in zip(lows, highs, strict=False)] or [f"{b:.4g}" for b in highs]
    left, right, rows = (
        np.nan_to_num(lows or 0, posinf=0, neginf=0),
        np.nan_to_num(highs, posinf=0, neginf=0),
        range(len(highs)),
    )
    axes.use_sticky_edges = not lows
    axes.barh(rows, right - left, left=left, height=0.6, edgecolor="C0")
    axes.set_yticks(rows, [f"{label}: {text}" for label, text in zip(labels, texts, strict=True)], fontsize="small")
    axes.invert_yaxis()


def plot_results(
    output: PathLike,
    *,
    t: float | None = None,
    species: Sequence[str] | None = None,
    cut: Cut = ("z", None),
    gif: bool = False,
    y: Sequence[str] | str | None = None,
    x: str = "t",
    log: str = "",
) -> list[Path]:
    """Draw ``fields.png`` and ``history.png``, and with ``gif`` also ``fields.gif``, into an output folder.

    ``t`` picks the nearest output time, and is the last by default. With ``y``, draw only ``columns.png``, as
    `plot_columns` does. Otherwise ``log`` is for the fields. Return the files that were written.
    """
    folder = Folder(output)
    history = folder.history()
    if y:
        stated = {key: folder.last_run().get(key) for key in ("model", "values")}
        plot_columns(history, y, x, log=log, **stated).savefig(file := folder.path / "columns.png", dpi=130)
        return [file]
    if x != "t":
        raise ValueError("x is for a plot of columns. Give those as y.")
    times = folder.times()
    if t is not None and not times[0] <= t <= times[-1]:
        raise ValueError(f"The results span t = {times[0]:g} to {times[-1]:g}, which does not include {t:g}.")
    row, title = len(times) - 1 if t is None else int(abs(times - t).argmin()), None
    with suppress(ValueError, IndexError):  # a plot does not need the record
        title = "steady state" if row == len(times) - 1 and folder.runs()[-1].get("steady") else None
    (fields,) = folder.snapshots([row])
    files = [folder.path / name for name in ("fields.png", "history.png", "fields.gif")[: 2 + gif]]
    plot_fields(fields, species=species, cut=cut, title=title, log=log).savefig(files[0], dpi=130)
    plot_history(history, species=species).savefig(files[1], dpi=130)
    if gif:
        rows = np.linspace(0, len(times) - 1, min(len(times), MAX_FRAMES)).round().astype(int).tolist()
        ranges = np.array([[_range(f.of(n).fields[n]) for n in fields.names] for f in folder.snapshots(rows)])
        limits = {name: _range(ranges[:, i]) for i, name in enumerate(fields.names)}
        frames = (
            plot_fields(f, species=species, cut=cut, limits=limits, title=None if rows[1:] else title, log=log)
            for f in folder.snapshots(rows)
        )
        first, *rest = map(_image, frames)
        first.save(files[2], save_all=True, append_images=rest, duration=max(3000 // len(rows), 80), loop=0)
    return files


def _range(values: Array) -> Limits:
    finite = values[np.isfinite(values)]
    return (finite.min(), finite.max()) if finite.size else (0.0, 0.0)


def _padded(low: float, high: float) -> Limits:
    """Widen the range of a uniform field, so that rounding shows no pattern."""
    size = max(abs(low), abs(high))
    if high - low > 1e-9 * size:
        return low, high
    return (low - 0.05 * size, high + 0.05 * size) if size else (0, 1)


def _colours(low: float, high: float) -> ScalarMappable:
    """A field of both signs is white at zero."""
    if min(-low, high) > 1e-3 * (high - low):
        return ScalarMappable(Normalize(min(low, -high), max(-low, high)), "RdBu_r")
    return ScalarMappable(Normalize(*_padded(low, high)), "viridis")


def _middle(fields: Snapshot, axis: int) -> float:
    low, high = _range(fields.points[:, axis])
    return (low + high) / 2 * (abs(low + high) > 2e-3 * (high - low))


def _simplices(fields: Snapshot) -> Any:
    cells = fields.cells
    return np.vstack([cells[:, :3], cells[:, [0, 2, 3]]]) if fields.kind == "quadrilateral" else cells


def _is_solid(fields: Snapshot) -> bool:
    return fields.kind in ("tetrahedron", "hexahedron")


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
