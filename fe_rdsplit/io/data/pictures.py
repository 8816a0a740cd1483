"""The numbers in pictures and NumPy files."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps, ImageSequence

from ...support.checks import number
from .options import pick

PICTURES = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp")
MAX_VALUES = 150_000_000

_DESCRIPTION, _BITS, _SAMPLE_FORMAT = 270, 258, 339  # TIFF's tags
_SPLIT = "Save the channel that you want as a grey picture or stack, or as .npy"


def load_array(source: Any, channel: Any, dimension: int) -> NDArray:
    """Return the numbers of an array or a ``.npy`` file. The ``channel`` is an index into a further, last axis."""
    try:
        array = np.load(source, mmap_mode="r") if isinstance(source, Path) else np.asanyarray(source)
    except (ValueError, EOFError):
        raise ValueError("it is no whole array of numbers. Make it again, as with numpy.save") from None
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "biuf" or not array.ndim:
        raise ValueError("it must be a path, or an array of real numbers")
    _check_count(array.size)
    if array.ndim > dimension and channel is None:
        array = array.squeeze(tuple(np.flatnonzero(np.array(array.shape) == 1)[: array.ndim - dimension]))
    if channel is not None or (array.ndim == dimension + 1 and array.shape[-1] <= 4):
        array = array[..., pick("channel", channel, range(array.shape[-1]))]
    if np.ma.is_masked(array) or (array.dtype.kind == "f" and array.itemsize not in (4, 8)):
        return np.ma.filled(array.astype(float), np.nan)
    return np.array(array, dtype=array.dtype.newbyteorder("="))


def load_picture(path: Path, channel: Any) -> NDArray:
    """Return one channel of a picture, by row and column, or of a stack, by page too."""
    try:
        with Image.open(path, formats=["PNG", "TIFF", "JPEG", "BMP"]) as image:
            count = getattr(image, "n_frames", 1) if image.format == "TIFF" else 1
            _check_count(count * image.width * image.height)
            interleaved = _interleaved(image, count)
            pages = [_channels(page) for _, page in zip(range(count), ImageSequence.Iterator(image), strict=False)]
    except (OSError, SyntaxError, EOFError, TypeError, Image.DecompressionBombError) as error:
        raise ValueError(
            f"it does not read as a picture ({str(error).rstrip('.')}). Check that it was copied whole, or save it "
            "again, in grey with 8, 16 or 32 bits, or as .npy"
        ) from None
    if len({(*page, *next(iter(page.values())).shape) for page in pages}) > 1:
        raise ValueError("its pages differ in size or colours. Save it without previews")
    if interleaved > 1:
        pages, channel = pages[pick("channel", channel, range(interleaved)) :: interleaved], None
    stacks = {name: np.array([page[name] for page in pages]) for name in pages[0]}
    if channel is None:
        if "alpha" in stacks and (stacks["alpha"] == 255).all():
            del stacks["alpha"]
        if "red" in stacks and all(np.array_equal(stacks["red"], stacks[other]) for other in ("green", "blue")):
            stacks = {name: stacks[name] for name in ("grey", "alpha") if name in stacks}
    stack = stacks[pick("channel", "grey" if channel == "gray" else channel, list(stacks))]
    return stack[0] if len(stack) == 1 else stack


def leveled(values: NDArray, levels: Any) -> NDArray:
    """Map black and white, the ends of the range of the values' type, to two ``levels``."""
    if np.shape(levels) != (2,):
        raise ValueError(f"levels must be the two values for black and white, not {levels!r}")
    if values.dtype.kind not in "bu":
        raise ValueError(f"its numbers are {values.dtype}, which has no white for levels. Multiply the field instead")
    black, white = (number("Each of levels", level) for level in levels)
    share = values / (1 if values.dtype.kind == "b" else np.iinfo(values.dtype).max)
    return black * (1 - share) + white * share


def _check_count(count: int) -> None:
    if count > MAX_VALUES:
        raise ValueError(f"it has more values than the limit of {MAX_VALUES:,}. Crop or bin it")


def _interleaved(image: Any, count: int) -> int:
    """Return the number of channels among the pages, and refuse pages that are not the slices of one stack."""
    text = str(getattr(image, "tag_v2", {}).get(_DESCRIPTION, ""))
    sizes = {key: int(n) for key, n in re.findall(r'\b(images|channels|frames|Size[CT])="?(\d+)', text)}
    shape = re.search(r'"shape": \[([\d, ]+)\]', text)
    axes = sum(int(n) > 1 for n in shape[1].split(",")) - (len(image.getbands()) > 1) if shape else 0
    if count > 1 and (max(sizes.get("frames", 1), sizes.get("SizeT", 1)) > 1 or axes > 3):
        raise ValueError("its pages are several times, or a stack of stacks. Save the one that you want alone")
    if count > 1 and sizes.get("SizeC", 1) > len(image.getbands()):
        raise ValueError(f"its pages are several channels. {_SPLIT}")
    if sizes.get("images", count) != count:
        raise ValueError(f"it states {sizes['images']} pages but lists {count}. Save it again")
    return math.gcd(sizes.get("channels", 1), count)


def _channels(page: Any) -> dict[str, NDArray]:
    tags = getattr(page, "tag_v2", {})
    deep = max(tags.get(_BITS, [0])) > 8 or any(";16" in str(tile.args) for tile in page.tile if page.format == "PNG")
    if deep and len(page.getbands()) > 1:
        raise ValueError(f"it has colour or transparency with 16 bits, of which half would be lost. {_SPLIT}")
    signed, page = tags.get(_SAMPLE_FORMAT, [1])[0] == 2, ImageOps.exif_transpose(page)
    if page.mode != "P" and len(page.getbands()) == 1:
        grey = np.asarray(page)
        grey = grey != 0 if page.mode == "1" else grey.astype(grey.dtype.newbyteorder("="))
        return {"grey": grey.view(f"{'i' if signed else 'u'}{grey.itemsize}") if grey.dtype.kind in "iu" else grey}
    colours = page.convert("RGBA")
    found = dict(zip(("red", "green", "blue", "alpha"), map(np.asarray, colours.split()), strict=True))
    found["grey"] = np.asarray(colours.convert("L"))
    return found | ({"index": np.asarray(page)} if page.mode == "P" else {})
