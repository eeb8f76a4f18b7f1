"""A camera's pictures, read one at a time as grey levels."""

import re
import struct
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from pgs_jax.errors import PgsError, warn
from pgs_jax.io.atomic import PathLike
from pgs_jax.io.readers.inputs import expand, in_order, names_give_order, numbers_repeat, strays
from pgs_jax.io.readers.unreadable import is_picture
from pgs_jax.io.readers.vendors.cellscale import time_in_name

MOST_PIXELS = 2**26
_FORMATS = ("TIFF", "PNG", "JPEG", "BMP", "PPM", "WEBP", "GIF")
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_DAMAGE = (OSError, ValueError, SyntaxError, EOFError, TypeError, KeyError, IndexError, struct.error)


class Unreadable(PgsError):
    """A picture that is damaged."""


class Page(NamedTuple):
    """One picture: a file, or a page of one."""

    path: Path
    number: int | None = None

    def __str__(self) -> str:
        return str(self.path) if self.number is None else f"{self.path}, page {self.number + 1}"


@dataclass(frozen=True)
class Pictures:
    """A series, in files or in memory."""

    items: Sequence[Any]
    """Each a Page or an array."""
    others: tuple[Path, ...] = ()
    """The files beside them that are no pictures."""
    simulated: bool = False

    def __len__(self) -> int:
        return len(self.items)

    @property
    def paths(self) -> list[Path]:
        """Each picture's file; none for arrays."""
        return [item.path for item in self.items if isinstance(item, Page)]

    @property
    def times(self) -> np.ndarray | None:
        """(F,) in seconds, if the names are CellScale's."""
        times = np.array([time_in_name(path.name) for path in self.paths])
        return times if len(times) and (np.diff(times) > 0).all() and np.isfinite(times).all() else None

    def name(self, frame: int) -> str:
        return str(self.items[frame]) if isinstance(self.items[frame], Page) else f"picture {frame}"

    def grey(self, frame: int) -> np.ndarray:
        """(H, W) in float32. Raises Unreadable."""
        item = self.items[frame]
        levels = _as_grey(_decoded(item) if isinstance(item, Page) else np.asarray(item))
        if not np.isfinite(levels).all():
            raise Unreadable(f"{self.name(frame)}: it holds values that are not finite.")
        return levels


def open_pictures(pictures: Any, *, leave_out: PathLike | None = None) -> Pictures:
    """From paths, folders and patterns, or from arrays (H, W) or (H, W, colours). Only headers are read."""
    if isinstance(pictures, str) or hasattr(pictures, "__fspath__"):
        pictures = [pictures]
    items = pictures if hasattr(pictures, "shape") else list(pictures)
    if all(isinstance(item, str) or hasattr(item, "__fspath__") for item in items):
        series = _files(items, leave_out)
    else:
        series = Pictures(items)
        _check_sizes({series.name(frame): _array_size(item, frame) for frame, item in enumerate(items)})
    if len(series) < 2:
        raise PgsError(f"{series.name(0)}: it is the only picture. Give the reference and at least one more.")
    return series


def picture_folders(inputs: Sequence[PathLike]) -> list[PathLike]:
    """The inputs, and the folder of pictures in any of them, as a BioTester's Images."""
    found: list[PathLike] = []
    for given in inputs:
        entries = sorted(Path(given).iterdir()) if Path(given).is_dir() else []
        inner = [
            each for each in entries if each.name.lower() in ("images", "pictures") and _holds_files(each)
        ]
        found += [given, *inner] if not inner or _holds_files(Path(given)) else inner
    return found


def _holds_files(folder: Path) -> bool:
    return folder.is_dir() and any(
        each.is_file() and not each.name.startswith(".") for each in folder.iterdir()
    )


def read_mask(mask: Any, shape: tuple[int, ...]) -> np.ndarray:
    """(H, W) true on the specimen, from a picture or an array in which that is bright."""
    is_file = isinstance(mask, str) or hasattr(mask, "__fspath__")
    if is_file and not Path(mask).is_file():
        raise PgsError(f"--mask {mask}: there is no such file. Check the path.")
    levels = Pictures([Page(Path(mask)) if is_file else mask]).grey(0)
    name = f"--mask {mask}" if is_file else "the mask"
    if levels.shape != shape:
        raise PgsError(
            f"{name} is {_spelt(levels.shape)}, but the pictures are {_spelt(shape)}. Paint it on one."
        )
    if levels.max() <= 0:
        raise PgsError(f"{name} is black all over. Paint the specimen white.")
    return levels > levels.max() / 2


def _files(inputs: Sequence[PathLike], leave_out: PathLike | None) -> Pictures:
    named = expand(picture_folders(inputs))
    masks = [Path(leave_out).resolve()] if leave_out else []
    files = [path for path in named if path.resolve() not in masks and is_picture(path)]
    if not files:
        raise PgsError(
            f"{next(iter(named))}: no picture was found. Give TIFF, PNG, JPEG or BMP files, or their folder; "
            "save a video as such frames first."
        )
    others = tuple(path for path in named if path not in files)
    listed = all(named[path] for path in files)
    for path in strays(files):
        if not named[path] or re.search("mask|roi", path.stem.lower()):
            warn(f"left out {path}: its name is not of the series.")
            files.remove(path)
    files = in_order(files, listed)
    if numbers_repeat(files) and Pictures(list(map(Page, files))).times is None:
        raise PgsError(
            f"{files[0].parent}: the names differ in several numbers, as those of two cameras or specimens "
            "do. Pick one series with a pattern such as '*_0.tif'."
        )
    if not listed and not names_give_order(files):
        order = ", ".join(path.name for path in files[:6])
        warn(
            f"{files[0].parent}: the names do not number the pictures, which were taken as {order} and so on."
        )

    pages, sizes, simulated = [], {}, False
    for path in files:
        count = 0
        try:
            with _opened(Page(path)) as image:
                simulated |= image.info.get("Source") == "simulated"
                for count in range(1, 2**20 if image.format == "TIFF" else 2):
                    sizes[str(Page(path, count - 1 if count > 1 else None))] = image.size[::-1]
                    if not _has_page(image, count):
                        break
        except Unreadable:  # it is told when its turn comes
            count += 1
        pages += [Page(path, number if count > 1 else None) for number in range(count)]
    _check_sizes(sizes)
    return Pictures(pages, others, simulated)


def _has_page(image: Image.Image, number: int) -> bool:
    try:
        image.seek(number)
    except EOFError:
        return False
    return True


@contextmanager
def _opened(page: Page) -> Iterator[Image.Image]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of odd tags, and of sizes that our own limit refuses
            with Image.open(page.path, formats=_FORMATS) as image:
                image.seek(page.number or 0)
                if image.width * image.height > MOST_PIXELS:
                    raise Image.DecompressionBombError
                yield image
    except Image.DecompressionBombError:
        raise PgsError(
            f"{page}: it is past the limit of {MOST_PIXELS:,} pixels. Crop or bin the pictures."
        ) from None
    except _DAMAGE as error:
        raise Unreadable(f"{page}: it is damaged or truncated ({error}).") from None


def _decoded(page: Page) -> np.ndarray:
    with _opened(page) as image:
        deep_colour = image.mode in ("RGB", "RGBA") and ";16" in str(getattr(image, "tile", ""))
        plain = image.mode in ("L", "F", "RGB", "RGBA") or image.mode.startswith("I")
        levels = np.asarray(image if plain else image.convert("RGB"))
    if deep_colour and levels[..., :3].max() < 64:
        raise PgsError(
            f"{page}: only the top 8 bits of 16-bit colour are read, and it is dark. Save it as grey."
        )
    return levels


def _as_grey(values: np.ndarray) -> np.ndarray:
    if values.ndim == 3:
        values = values[..., :3] @ _LUMA if values.shape[2] > 2 else values[..., 0]
    return values.astype(np.float32)


def _array_size(item: Any, frame: int) -> tuple[int, ...]:
    shape = np.shape(item)
    if (
        not (len(shape) == 2 or (len(shape) == 3 and shape[2] <= 4))
        or np.asarray(item[0]).dtype.kind not in "biuf"
    ):
        raise PgsError(
            f"picture {frame} has shape {shape}. Give a series of real arrays (H, W) or (H, W, colours)."
        )
    if shape[0] * shape[1] > MOST_PIXELS:
        raise PgsError(
            f"picture {frame} is past the limit of {MOST_PIXELS:,} pixels. Crop or bin the pictures."
        )
    return shape[:2]


def _check_sizes(sizes: Mapping[str, tuple[int, ...]]) -> None:
    every = list(sizes.values())
    usual = max(dict.fromkeys(every), key=every.count, default=None)
    for name, size in sizes.items():
        if usual and size != usual:
            raise PgsError(
                f"{name}: its size is {_spelt(size)}, but the other pictures' is {_spelt(usual)}. "
                "Move it away, or give the pictures of one camera."
            )


def _spelt(shape: tuple[int, ...]) -> str:
    return f"{' x '.join(map(str, shape[::-1]))} px"
