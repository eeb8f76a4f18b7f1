"""Image files: their pages, their headers, and their pixels as a viewer shows them."""

import datetime
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import ExifTags, Image

from pgs_jax.errors import PgsError

MOST_PIXELS = 2**26
_FORMATS = ("TIFF", "PNG", "JPEG", "BMP", "PPM", "WEBP", "GIF")
_DAMAGE = (OSError, ValueError, SyntaxError, EOFError, TypeError, KeyError, IndexError, struct.error)
_TAGS = ExifTags.Base
_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
"""What each EXIF orientation asks of a viewer."""


class Unreadable(PgsError):
    """An image that is damaged."""


class Page(NamedTuple):
    """One image: a file, or a page of one. It holds what the header says, unless that is damaged."""

    path: Path
    number: int | None = None
    stored_shape: tuple[int, int] | None = None
    orientation: int = 1
    taken: float | None = None
    """When it was exposed, in seconds on the camera's clock."""
    saved: float | None = None
    """When the file was last changed, which some cameras give in place of that."""
    simulated: bool = False

    def __str__(self) -> str:
        return str(self.path) if self.number is None else f"{self.path}, page {self.number + 1}"

    @property
    def shape(self) -> tuple[int, ...] | None:
        """Rows and columns, once it is upright."""
        return self.stored_shape and self.stored_shape[:: -1 if self.orientation > 4 else 1]

    def pixels(self) -> np.ndarray:
        """(H, W) or (H, W, colours), upright. Raises Unreadable."""
        with _opened(self) as image:
            deep_colour = image.mode in ("RGB", "RGBA") and ";16" in str(getattr(image, "tile", ""))
            if not (image.mode in ("L", "F", "RGB", "RGBA") or image.mode.startswith("I")):
                image = image.convert("RGB")
            levels = np.asarray(
                image.transpose(_UPRIGHT[self.orientation]) if self.orientation > 1 else image
            )
        if deep_colour and levels[..., :3].max() < 64:
            raise PgsError(
                f"{self}: only the top 8 bits of 16-bit colour are read, and it is dark. Save it as grey."
            )
        return levels


def pages_of(path: Path) -> list[Page]:
    """A file's images, without its thumbnails. Only a TIFF holds several: a JPEG's others are previews."""
    pages: list[Page] = []
    marked_reduced, damaged = set(), []
    try:
        with _opened(Page(path)) as image:
            while not pages or (image.format == "TIFF" and _has_page(image, len(pages))):
                if image.format == "TIFF" and image.getexif().get(_TAGS.NewSubfileType, 0) & 1:
                    marked_reduced.add(len(pages))
                pages.append(_page(path, len(pages), image))
    except Unreadable:  # it is told when its turn comes
        damaged = [Page(path, len(pages))]
    areas = [np.prod(page.stored_shape or 0) for page in pages]
    # Not every writer marks its thumbnails, so a page of under half the side counts as one too.
    kept = [
        page
        for page, area in zip(pages, areas, strict=True)
        if area > max(areas) / 4 and (area == max(areas) or page.number not in marked_reduced)
    ] + damaged
    return [kept[0]._replace(number=None)] if [page.number for page in kept] == [0] else kept


def check_pixel_count(name: object, count: int) -> None:
    if count > MOST_PIXELS:
        raise PgsError(f"{name}: it is past the limit of {MOST_PIXELS:,} pixels. Crop or bin the images.")


def _page(path: Path, number: int, image: Image.Image) -> Page:
    tags = {}
    with suppress(*_DAMAGE):  # sound pixels may come with a damaged header
        exif = Image.Image.getexif(image)  # a PNG's own method would decode the whole image
        tags = dict(exif)
        tags |= exif.get_ifd(ExifTags.IFD.Exif)
    # Pillow turns a TIFF upright by itself.
    orientation = tags.get(_TAGS.Orientation, 1) if image.format != "TIFF" else 1
    return Page(
        path,
        number,
        (image.height, image.width),
        int(orientation) if orientation in _UPRIGHT else 1,
        _seconds(
            tags.get(_TAGS.DateTimeOriginal), tags.get(_TAGS.SubsecTimeOriginal, tags.get(_TAGS.SubsecTime))
        ),
        _seconds(tags.get(_TAGS.DateTime), tags.get(_TAGS.SubsecTime)),
        image.info.get("Source") == "simulated",
    )


def _seconds(stamp: object, decimals: object) -> float | None:
    """Of an EXIF date and time, and of the digits that follow its decimal point."""
    try:
        moment = datetime.datetime.strptime(str(stamp).strip("\0 "), "%Y:%m:%d %H:%M:%S")
    except ValueError:
        return None
    digits = str(decimals).strip("\0 ")
    fraction = float(f"0.{digits}") if digits.isascii() and digits.isdecimal() else 0.0
    return (moment - datetime.datetime(2000, 1, 1)).total_seconds() + fraction


def _has_page(image: Image.Image, number: int) -> bool:
    try:
        image.seek(number)
    except EOFError:
        return False
    return True


@contextmanager
def _opened(page: Page) -> Iterator[Image.Image]:
    try:
        with warnings.catch_warnings(), page.path.open("rb") as stream:
            warnings.simplefilter("ignore")  # of odd tags, and of sizes that our own limit refuses
            with Image.open(stream, formats=_FORMATS) as image:
                image.seek(page.number or 0)
                if image.width * image.height > MOST_PIXELS:
                    raise Image.DecompressionBombError
                yield image
    except Image.DecompressionBombError:
        check_pixel_count(page, MOST_PIXELS + 1)
    except Image.UnidentifiedImageError:
        raise Unreadable(f"{page}: it is damaged or truncated (its format is not recognised).") from None
    except _DAMAGE as error:
        raise Unreadable(f"{page}: it is damaged or truncated ({error}).") from None
