"""Rakes in a picture: parallel bars that cross the background and end in the specimen. Host code."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

_LEAST_TINES = 3
_PARALLEL = np.cos(np.radians(20))
_SAME_GREY = 0.25
"""A pixel belongs to a tine if it is this close to its grey, as a share of its contrast to the background."""


class Rake(NamedTuple):
    inward: np.ndarray
    """(2,) a unit vector."""
    tips: np.ndarray
    """(n, 2)"""

    def clearance(self, points: np.ndarray) -> np.ndarray:
        """How far points (N, 2) lie inside the line of the tips."""
        return points @ self.inward - np.median(self.tips @ self.inward)


def rakes_of(picture: np.ndarray, textured: np.ndarray, body: np.ndarray, subset: int) -> list[Rake]:
    """From a picture (H, W), its textured pixels, and those of them that are the specimen's body."""
    if textured.all() or not body.any():
        return []
    outside = textured & ~ndimage.maximum_filter(body, subset // 2)
    labels, _ = ndimage.label(outside)
    background = ndimage.uniform_filter(np.where(textured, 0, picture), 2 * subset)
    background /= np.maximum(ndimage.uniform_filter((~textured).astype(picture.dtype), 2 * subset), 1e-3)
    tines = []
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        rows, columns = np.nonzero(labels[box] == number)
        pixels = np.stack([columns + box[1].start, rows + box[0].start], axis=1)
        if len(pixels) > subset and (tine := _tine(picture, background, body, pixels)):
            tines.append(tine)
    rakes = []
    while tines:
        alike = [float(inward @ tines[0][0]) > _PARALLEL for inward, _ in tines]
        directions, tips = np.array(tines)[alike].swapaxes(0, 1)
        tines = [tine for tine, taken in zip(tines, alike, strict=True) if not taken]
        if len(tips) > 1:
            inward = np.median(directions, axis=0)
            rakes.append(Rake(inward / np.linalg.norm(inward), tips))
    # A hair or a bubble can hide some tines of one rake, but two bars alone may be anything.
    return rakes if any(len(rake.tips) >= _LEAST_TINES for rake in rakes) else []


def _tine(
    picture: np.ndarray, background: np.ndarray, body: np.ndarray, pixels: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The direction and the tip (2,) of the bar whose free part is these pixels (n, 2), if they are one."""
    centre = pixels.mean(axis=0)
    spreads, axes = np.linalg.eigh(np.cov(pixels.T))
    width, length = np.sqrt(12 * np.maximum(spreads, 0))
    if length < 2 * width or width < 2:
        return None
    across, along = axes.T
    offsets, reach = np.array([-0.15, 0, 0.15]) * width, np.arange(float(max(picture.shape)))

    def strip(values: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """(len(reach), 3) from the bar's centre onwards."""
        places = centre + reach[:, None, None] * direction + offsets[:, None] * across
        return ndimage.map_coordinates(values, places[..., ::-1].T, order=0).T

    inward = max((along, -along), key=lambda direction: strip(body, direction).sum())
    entered, levels = strip(body, inward)[:, 1], strip(picture, inward)
    if not entered[: int(length / 2 + 4 * width)].any():
        return None
    grey = np.median(levels[: int(length / 2)])
    contrast = abs(grey - background[int(centre[1]), int(centre[0])])
    on_tine = (np.abs(levels - grey) < _SAME_GREY * contrast).all(axis=1)
    # The tine ends where the running excess of its own pixels over others peaks.
    end = int(np.cumsum(on_tine - 0.5).argmax())
    return (inward, centre + end * inward) if entered[end] else None
