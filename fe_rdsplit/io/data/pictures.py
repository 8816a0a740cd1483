"""The numbers in pictures. TIFF is read by tifffile, and the other formats by Pillow.

A picture may be huge, so only the channels that are needed are made, each in the type of the file.
"""

import logging
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from .options import pick
from .pixels import Refusal, check_count, full_range, native

PICTURES = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp")
_COLOURS, _LUMA = ("red", "green", "blue"), (0.299, 0.587, 0.114)  # ITU-R BT.601
_ORIENTATION = 274  # the tag of TIFF and Exif
_CHUNK = 2**22  # values that are converted at once
_SPLIT = "Save the channel that you want as a grey picture or stack, or as .npy"


class _Picture(NamedTuple):
    """What makes each of the ``channels`` as stored, the Exif ``orientation``, and any unusual black and white."""

    channels: dict[Any, Callable[[], NDArray]]
    orientation: int
    shades: tuple[int, int] | None = None


def load_picture(path: Path, channel: Any) -> tuple[NDArray, tuple[int, int] | None]:
    """Return one channel by row and column as it is shown, or of a stack by page too, and its black and white."""
    with path.open("rb") as file:
        is_tiff = file.read(2) in (b"II", b"MM")
    try:
        picture = _tiff(path) if is_tiff else _by_pillow(path)
    except (MemoryError, Refusal):
        raise
    except Exception as error:  # the libraries meet a damaged file with any kind of exception
        raise ValueError(
            f"it does not read as a picture ({str(error).rstrip('.')}). Check that it was copied whole, or save it "
            "again, in grey with 8, 16 or 32 bits, or as .npy"
        ) from None
    values = native(picture.channels[_choose(picture.channels, channel)]())
    turned, kind = divmod(picture.orientation - 1, 4) if picture.orientation in range(1, 9) else (0, 0)
    values = np.flip(values.swapaxes(-1, -2) if turned else values, [(), (-1,), (-1, -2), (-2,)][kind])
    return values, picture.shades or full_range(values)


def _choose(channels: dict[Any, Callable[[], NDArray]], wanted: Any) -> Any:
    """If none is wanted, a transparency that hides nothing does not count, nor do colours that are all the same."""
    names = list(channels)
    if wanted is None:
        if "alpha" in names and (alpha := channels["alpha"]()).min() == (full_range(alpha) or (0, 1))[1]:
            names.remove("alpha")
        if "red" in names and all(np.array_equal(channels["red"](), channels[other]()) for other in _COLOURS[1:]):
            names = [name for name in names if name in ("grey", "alpha")]
    return pick("channel", "grey" if wanted == "gray" else wanted, names)


def _by_pillow(path: Path) -> _Picture:
    with (
        warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning),  # we have our own limit
        Image.open(path, formats=["PNG", "JPEG", "BMP"]) as image,
    ):
        check_count(image.width * image.height)
        if len(image.getbands()) > 1 and image.format == "PNG" and any(";16" in str(t.args) for t in image.tile):
            raise Refusal(f"it has colour or transparency with 16 bits, of which half would be lost. {_SPLIT}")
        image.load()
        orientation = image.getexif().get(_ORIENTATION, 1)
    if image.mode != "P" and len(image.getbands()) == 1:
        return _Picture(
            {"grey": lambda: np.asarray(image) != 0 if image.mode == "1" else np.asarray(image)}, orientation
        )
    colours = image if image.mode == "RGBA" else image.convert("RGBA")
    channels: dict[Any, Callable[[], NDArray]] = {
        name: partial(lambda i: np.asarray(colours.getchannel(i)), i) for i, name in enumerate([*_COLOURS, "alpha"])
    }
    channels["grey"] = lambda: np.asarray(colours.convert("L"))
    return _Picture(channels | ({"index": partial(np.asarray, image)} if image.mode == "P" else {}), orientation)


@contextmanager
def _raising_logged_errors() -> Iterator[None]:
    """Where a file is cut short or belies its own description, tifffile only logs that, and returns what it has."""
    logger, handler = logging.getLogger("tifffile"), BufferingHandler(10**6)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
    for record in handler.buffer:
        if record.levelno >= logging.ERROR or any(word in record.getMessage() for word in ("series", "missing")):
            raise OSError(record.getMessage())


def _tiff(path: Path) -> _Picture:
    import tifffile

    with _raising_logged_errors(), tifffile.TiffFile(path) as file:
        series = [one for one in file.series if not one.keyframe.is_reduced] or file.series[:1]
        first, axes, page = series[0], series[0].axes, series[0].keyframe
        if len({(one.shape, one.dtype) for one in series}) > 1:
            raise Refusal("its pages differ in size or colours, or hold several pictures. Save the one that you want")
        stacked = [name for name in axes if name not in "YXSC"] + ["I"] * (len(series) > 1)
        if "T" in axes or len(stacked) > 1 or {"S", "C"} <= set(axes):
            raise Refusal("its pages are several times, or a stack of stacks. Save the one that you want alone")
        samples = math.prod(n for name, n in zip(axes, first.shape, strict=True) if name in "SC")
        check_count(len(series) * first.size // samples * math.ceil(samples * first.dtype.itemsize / 8))
        values = first.asarray() if len(series) == 1 else np.array([one.asarray() for one in series])
        orientation, palette = int(page.tags.valueof(_ORIENTATION, 1)), page.colormap
    axes = "I" * (len(series) > 1) + axes
    values = np.moveaxis(values, axes.index("S" if "S" in axes else "C"), -1) if samples > 1 else values[..., None]
    return _interpreted(values, page, palette, numbered="C" in axes)._replace(orientation=orientation)


def _interpreted(values: NDArray, page: Any, palette: Any, *, numbered: bool) -> _Picture:
    """Name the channels along the last axis, by the TIFF's photometric interpretation."""
    kind, bits, count = getattr(page.photometric, "name", page.photometric), page.bitspersample, values.shape[-1]
    if kind == "YCBCR" and "JPEG" in page.compression.name:  # whose decoder has converted it
        kind = "RGB"
    elif (
        kind in ("SEPARATED", "YCBCR") and bits == 8 and count == len(mode := "CMYK" if kind == "SEPARATED" else "YCC")
    ):
        size = values.shape[-2], values[..., 0].size // values.shape[-2]
        image = Image.frombytes(mode.replace("YCC", "YCbCr"), size, np.ascontiguousarray(values))
        kind, values = "RGB", np.asarray(image.convert("RGB")).reshape(*values.shape[:-1], 3)
    planes: list[Callable[[], NDArray]] = [partial(values.__getitem__, (..., i)) for i in range(values.shape[-1])]
    shades = (0, 2**bits - 1) if values.dtype.kind == "u" else None
    if numbered or (kind in ("MINISBLACK", "MINISWHITE") and count > 1 and page.extrasamples not in [(1,), (2,)]):
        return _Picture(dict(enumerate(planes)), 1, shades)
    if kind == "PALETTE":
        table = palette >> 8 if palette.max() > 255 else palette
        lookups = dict(zip(_COLOURS, table, strict=True)) | {"grey": np.rint(_LUMA @ table)}
        channels = {name: partial(_mapped, row.astype("u1").take, values[..., 0]) for name, row in lookups.items()}
        return _Picture({**channels, "index": planes[0]}, 1)
    if kind == "RGB":
        rounded = np.rint if values.dtype.kind in "iu" else np.asarray
        grey = partial(_mapped, lambda part: rounded(part[..., :3] @ _LUMA).astype(values.dtype), values)
        return _Picture({**dict(zip([*_COLOURS, "alpha"], planes, strict=False)), "grey": grey}, 1, shades)
    if kind not in ("MINISBLACK", "MINISWHITE"):
        raise Refusal(f"its colours are of the kind {kind}. Save it in grey or as RGB")
    if shades and bits < 8:  # as Pillow reads the other formats
        values *= 255 // shades[1]
        shades = None
    if kind == "MINISWHITE" and bits <= 8 and values.dtype.kind in "bu":
        np.invert(values[..., 0], out=values[..., 0])
    elif kind == "MINISWHITE" and shades:  # deeper values are measurements, which stay as they are stored
        shades = shades[1], 0
    return _Picture(dict(zip(["grey", "alpha"], planes, strict=False)), 1, shades)


def _mapped(function: Callable[[NDArray], NDArray], values: NDArray) -> NDArray:
    """Apply a function to some rows or pages at a time, as it works in wider numbers."""
    return np.concatenate(
        [function(part) for part in np.array_split(values, min(len(values), 1 + values.size // _CHUNK))]
    )
