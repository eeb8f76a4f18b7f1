"""Which files of a specimen's folder are its images, and in which order."""

import re
from collections.abc import Sequence
from pathlib import Path

from pgs_jax.errors import PgsError, warn
from pgs_jax.io.atomic import PathLike
from pgs_jax.io.camera.image_files import pages_of
from pgs_jax.io.readers.inputs import (
    expand,
    in_order,
    is_one_timed_series,
    listing,
    names_give_order,
    numbers_repeat,
    strays,
)
from pgs_jax.io.readers.unreadable import is_picture, is_video

_DEEPEST = 2
"""Levels of subfolders that are searched, as for a memory card's DCIM/100CANON."""


def files_with_images(inputs: Sequence[PathLike]) -> dict[Path, bool]:
    """The inputs' files and those of the subfolders that hold their images, and which were named outright."""
    places: list[PathLike] = []
    for given in inputs:
        inner = _image_folders(Path(given), _DEEPEST) if Path(given).is_dir() else []
        places += [given, *inner] if not inner or _files_in(Path(given)) else inner
    return expand(places)


def series_files(inputs: Sequence[PathLike], mask: PathLike | None) -> tuple[list[Path], tuple[Path, ...]]:
    """The image files in order, or else the one video; and the other files beside them."""
    named = files_with_images(inputs)
    masks = [Path(mask).resolve()] if mask else []
    images = [path for path in named if path.resolve() not in masks and is_picture(path)]
    videos = [path for path in named if path not in images and is_video(path)]
    others = tuple(path for path in named if path not in {*images, *videos})
    if videos and not _form_a_series(images):
        if videos[1:]:
            raise PgsError(f"{videos[0]} and {videos[1]} are both videos. Give one at a time.")
        return videos, others
    if not images:
        raise PgsError(
            f"{next(iter(named))}: no image was found. Give TIFF, PNG, JPEG or BMP files, their folder, or "
            "a video."
        )
    if videos:
        warn(f"left out {videos[0]}: the images beside it were taken. To track the video, give it by name.")
    return _ordered(images, named), others


def _ordered(images: list[Path], named: dict[Path, bool]) -> list[Path]:
    listed = all(named[path] for path in images)
    for path in strays(images):
        if not named[path] or re.search("mask|roi", path.stem.lower()):
            warn(f"left out {path}: its name is not of the series.")
            images.remove(path)
    folders = list(dict.fromkeys(path.parent for path in images))
    if not listed and 1 < len(folders) < len(images) - 1 and not is_one_timed_series(images):
        raise PgsError(
            f"{folders[0]} and {folders[1]} both hold images. Give the folder of one series, with --forces "
            "if its force file lies elsewhere."
        )
    images = in_order(images, listed)
    if numbers_repeat(images):
        raise PgsError(
            f"{images[0].parent}: the names differ in several numbers, as those of two cameras or specimens "
            "do. Pick one series with a pattern such as '*_0.tif'."
        )
    if not listed and not names_give_order(images):
        order = ", ".join(path.name for path in images[:6])
        warn(
            f"{images[0].parent}: the names do not number the images, which were taken as {order} and so on."
        )
    return images


def _image_folders(folder: Path, depth: int) -> list[Path]:
    """The subfolders in which a folder keeps its images. It has none if they lie in the folder itself."""
    subfolders = [entry for entry in listing(folder) if entry.is_dir()] if depth else []
    called_so = [each for each in subfolders if each.name.lower() in ("images", "pictures")]
    if not subfolders or (not called_so and _holds_a_series(folder)):
        return []
    found = []
    for each in called_so or subfolders:
        is_filled = _holds_a_series(each) or (each in called_so and _files_in(each))
        found += [each] if is_filled else _image_folders(each, depth - 1)
    return found


def _holds_a_series(folder: Path) -> bool:
    try:
        files = _files_in(folder)
        return _form_a_series([path for path in files if is_picture(path)]) or any(map(is_video, files))
    except (PgsError, OSError):  # a subfolder that cannot be read is likely none of the test's
        return False


def _form_a_series(images: list[Path]) -> bool:
    """A mask, a ruler and a snapshot of the specimen do not."""
    numbered = [path for path in images if re.search(r"\d", path.stem)]
    stacks = (path for path in images if path.suffix.lower() in (".tif", ".tiff") and pages_of(path)[1:])
    return len(numbered) > 1 or any(stacks)


def _files_in(folder: Path) -> list[Path]:
    return [entry for entry in listing(folder) if entry.is_file()]
