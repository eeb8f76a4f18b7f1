"""The pattern in one picture (H, W): where there is texture, how fine it is, and glare. Host code."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

_USUAL_GRAIN = 2.7
"""In pixels, of the 3 to 5 pixel speckles that the iDICs guide (2018) asks for. Filters scale from it."""
_FAINT = 0.3
"""Texture above this share of the specimen's usual one is never taken for background."""
_NOISE_IN_BAND = 0.127
"""The RMS of unit white noise between Gaussians of 1.5 and 3 pixels."""
_ONE_WAY = 0.01
"""A ratio of the squared slopes along a window's two principal directions. Speckle has about 1."""
_HALO = 3
"""Pixels round a saturated patch that go with it."""


class Speckle(NamedTuple):
    textured: np.ndarray
    """(H, W)"""
    grain: float
    """RMS contrast over RMS slope, in pixels: about two thirds of a speckle's diameter."""
    slope: float
    """RMS along one axis, a pixel, with the picture's range of grey as 1."""
    noise: float
    """In the same unit."""


def speckle_of(picture: np.ndarray) -> Speckle | None:
    """None if the picture holds nothing but noise and shading."""
    if not (span := float(np.ptp(picture))):
        return None
    picture = (picture - picture.min()) / span
    scale, found = 1.0, None
    for _ in range(3):  # coarse speckle is only seen whole through wider filters
        if (found := _seen_at(picture, scale)) is not None and found.grain < 1.5 * _USUAL_GRAIN * scale:
            break
        scale *= 2
    return found


def _seen_at(picture: np.ndarray, scale: float) -> Speckle | None:
    band = ndimage.gaussian_filter(picture, 1.5 * scale) - ndimage.gaussian_filter(picture, 3 * scale)
    window, floor = int(12 * scale) + 1, 1e-4
    strength = np.sqrt(np.maximum(ndimage.uniform_filter(band**2, window), floor**2))
    split, usual = _two_classes(strength[::3, ::3])

    def wide(pixels: np.ndarray) -> np.ndarray:
        """A gap between speckles is no hole."""
        patches, _ = ndimage.label(pixels)
        return (patches > 0) & (np.bincount(patches.ravel()) > 2 * window**2)[patches]

    plain = wide(strength < min(split, _FAINT * usual))
    # An edge shows in every window that the filters' reach touches, so the plain part is grown back to it.
    textured = ~ndimage.maximum_filter(plain, window + 2 * int(4 * scale))
    striped = wide(textured & _runs_one_way(band, window))
    textured &= ~ndimage.maximum_filter(striped, window)
    if not textured.any():
        return None

    second_difference = np.diff(np.diff(picture, 2, axis=0), 2, axis=1) / 6  # Immerkaer (1996)
    noise = 1.48 * float(np.median(np.abs(second_difference[textured[1:-1, 1:-1]])))
    if usual < max(2 * _NOISE_IN_BAND * noise / scale, 20 * floor):
        return None
    detail = ndimage.gaussian_filter(picture, 0.7 * scale) - ndimage.gaussian_filter(picture, 8 * scale)
    down, across = np.gradient(detail)
    contrast, slope = (
        float(np.sqrt(np.median(ndimage.uniform_filter(squared, 2 * window)[textured])))
        for squared in (detail**2, (down**2 + across**2) / 2)
    )
    return Speckle(textured, contrast / slope, slope, noise)


def _runs_one_way(band: np.ndarray, window: int) -> np.ndarray:
    """(H, W) where all edges are parallel, as among tines. A subset could slide along them unseen."""
    down, across = np.gradient(band)
    xx, yy, xy = (ndimage.uniform_filter(each, window) for each in (across**2, down**2, across * down))
    return xx * yy - xy**2 < _ONE_WAY * (xx + yy) ** 2


def _two_classes(strength: np.ndarray) -> tuple[float, float]:
    """The level that best parts weak from strong texture (Otsu, 1979), and the median of the strong."""
    ranked = np.sort(np.log(strength, dtype=float), axis=None)
    weak = np.arange(1, len(ranked))
    between = np.cumsum(ranked - ranked.mean())[:-1] ** 2 / (weak * (len(ranked) - weak))
    first_strong = int(between.argmax()) + 1
    return float(np.exp(ranked[first_strong])), float(np.exp(np.median(ranked[first_strong:])))


def glare(picture: np.ndarray, size: int) -> np.ndarray:
    """(H, W) the saturated patches at least `size` pixels wide, with their halos."""
    saturated = picture >= picture.max() - 0.01 * np.ptp(picture)
    if np.count_nonzero(saturated) < size**2:
        return np.zeros_like(saturated)
    return ndimage.maximum_filter(ndimage.minimum_filter(saturated, size), size + 2 * _HALO)


def glare_size(reference: np.ndarray, specimen: np.ndarray, subset: int) -> int:
    """The narrowest saturated patch that is not part of the pattern itself, which may be overexposed."""
    sizes = range(3, subset, 2)
    return next((size for size in sizes if glare(reference, size)[specimen].mean() < 0.02), subset)
