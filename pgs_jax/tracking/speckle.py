"""The pattern in one image (H, W): where there is speckle, how fine it is, and glare. Host code."""

from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy import ndimage

WINDOW = 13
"""The side over which texture is judged, in pixels of an image whose speckle has the usual grain."""
_USUAL_GRAIN = 2.7
"""In pixels, of the 3 to 5 pixel speckles that the iDICs guide (2018) asks for. Filters scale from it."""
_STRIDE = 4
_FAINT = (0.15, 0.4)
"""Texture under the first share of the specimen's usual one is background, and over the second is speckle."""
_NOISE_IN_TEXTURE, _ABOVE_NOISE = 0.096, 1.6
"""The usual `_texture` of unit white noise, and how many times that speckle must have."""
_ONE_WAY = 0.04
"""A ratio of the squared gradients along a window's two principal directions. Speckle has about a half."""
_COARSER = 2.4
"""Filters twice as wide see so much more only if the narrow ones saw little but noise."""
_REPEATS = 0.75
"""A pattern repeats if it correlates this well with a shifted copy of itself."""
_HALO = 3
"""Pixels round a saturated patch that go with it."""


class Speckle(NamedTuple):
    speckled: np.ndarray
    """(H, W) It reaches up to a window beyond the specimen's edge, and has gaps where speckle is sparse."""
    window: int
    """The side over which that was judged, in pixels."""
    grain: float
    """RMS contrast over RMS gradient, in pixels: about two thirds of a speckle's diameter."""
    gradient: float
    """RMS along one axis, in grey levels a pixel."""
    noise: float
    """In grey levels."""


class _Seen(NamedTuple):
    """Through filters that are `scale` times as wide as usual, at one sample every few pixels."""

    scale: int
    strength: float
    """The speckle's usual texture."""
    speckled: np.ndarray
    typical: np.ndarray
    """The samples of well textured speckle, away from its edges."""


def speckle_of(
    image: np.ndarray, likely: np.ndarray | None = None, pattern: np.ndarray | None = None
) -> Speckle | None:
    """None if the image holds nothing but noise, shading, edges and lone marks.

    The speckle is measured where the specimen is `likely` (H, W) to be, if there is some there. What is
    left of a fixed `pattern` (H, W), which was taken from the image, is no speckle.
    """
    likely = np.ones(image.shape, bool) if likely is None else likely
    noise = _ABOVE_NOISE * np.abs(pixel_noise(image))
    if pattern is not None:
        noise = np.maximum(noise, np.abs(pixel_noise(pattern)))
    scales = [scale for scale in (1, 2, 4) if scale == 1 or min(image.shape) >= 2 * WINDOW * scale]
    views = [seen for scale in scales if (seen := _seen_at(image, likely, noise, scale))]
    found = None
    for seen, wider in zip_longest(
        views, views[1:]
    ):  # coarse speckle is only seen whole through wider filters
        if wider is None or wider.strength < _COARSER * seen.strength:
            found = _measured(image, seen)
            if found.grain < 1.5 * _USUAL_GRAIN * seen.scale:
                break
    return found


def pixel_noise(image: np.ndarray) -> np.ndarray:
    """(H, W) with the variance of the image's white noise, and little else (Immerkaer, 1996)."""
    return np.pad(np.diff(np.diff(image, 2, axis=0), 2, axis=1) / 6, 1, mode="edge")


def enlarged(cells: np.ndarray, side: int, shape: tuple[int, ...]) -> np.ndarray:
    """Each pixel's value, of this shape, from those of square cells. The last cells reach to the border."""
    rows, columns = (
        np.minimum(np.arange(size) // side, count - 1) for size, count in zip(shape, cells.shape, strict=True)
    )
    return cells[rows][:, columns]


def _seen_at(image: np.ndarray, likely: np.ndarray, noise: np.ndarray, scale: int) -> _Seen | None:
    """Texture must beat that of the absolute `noise` (H, W)."""
    samples = _samples(scale)
    reduced = ndimage.uniform_filter(image, scale)[::scale, ::scale]
    texture = _texture(reduced)[_STRIDE // 2 :: _STRIDE, _STRIDE // 2 :: _STRIDE]
    noise = np.sqrt(np.pi / 2) * ndimage.uniform_filter(noise, WINDOW * scale)[samples]
    texture, likely = texture[: noise.shape[0], : noise.shape[1]], likely[samples]
    # Corners and lone marks are textured too, but only over a window. Sparse speckle has gaps of that size.
    texture = ndimage.median_filter(texture, 3 * WINDOW // _STRIDE | 1)
    clear = texture > np.maximum(_NOISE_IN_TEXTURE * noise / scale, 3e-4 * np.ptp(image))
    if not (wide := ndimage.minimum_filter(clear, 3)).any():
        return None
    wide = wide & likely if (wide & likely).any() else wide
    usual = _weighted_median(texture[wide])
    speckled = clear & (texture > _least_speckle(texture, usual))
    typical = wide & (texture > 0.7 * usual)
    inner = typical & ndimage.minimum_filter(speckled, 7)
    return _Seen(scale, usual, speckled, inner if inner.any() else typical)


def _samples(scale: int) -> tuple[slice, slice]:
    return (slice(_STRIDE * scale // 2, None, _STRIDE * scale),) * 2


def _measured(image: np.ndarray, seen: _Seen) -> Speckle:
    scale, samples, typical = seen.scale, _samples(seen.scale), seen.typical
    detail = ndimage.gaussian_filter(image, 0.7 * scale) - ndimage.gaussian_filter(image, 8 * scale)
    down, across = np.gradient(detail)
    contrast, gradient = (
        float(np.sqrt(np.median(ndimage.uniform_filter(squared, 2 * WINDOW * scale)[samples][typical])))
        for squared in (detail**2, (down**2 + across**2) / 2)
    )
    white_noise = 1.48 * float(np.median(np.abs(pixel_noise(image)[samples][typical])))
    return Speckle(
        enlarged(seen.speckled, _STRIDE * scale, image.shape),
        WINDOW * scale,
        contrast / gradient,
        gradient,
        white_noise,
    )


def _least_speckle(texture: np.ndarray, usual: float) -> float:
    """The level that best parts weak from strong texture (Otsu, 1979), within `_FAINT`."""
    least, most = np.multiply(_FAINT, usual)
    ranked = np.sort(np.log(np.clip(texture, least / 2, usual), dtype=float), axis=None)
    weak = np.arange(1, len(ranked))
    between = np.cumsum(ranked - ranked.mean())[:-1] ** 2 / (weak * (len(ranked) - weak))
    return float(np.clip(np.exp(ranked[between.argmax()]), least, most))


def _texture(image: np.ndarray) -> np.ndarray:
    """(H, W) the RMS gradient of the fine detail along the direction in which it is weakest.

    It is zero where all edges are parallel, as along a grip or among tines. A subset could slide there.
    """
    down, across = np.gradient(ndimage.gaussian_filter(image, 1.2) - ndimage.gaussian_filter(image, 3))
    xx, yy, xy = (ndimage.uniform_filter(each, WINDOW) for each in (across**2, down**2, across * down))
    mean, deviation = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    weakest, strongest = np.maximum(mean - deviation, 0), mean + deviation
    return np.sqrt(weakest) * (weakest > _ONE_WAY * strongest)


def _weighted_median(strengths: np.ndarray) -> float:
    """Each counts by its square, so that a wide, faint background does not outvote the speckle."""
    ranked = np.sort(strengths)
    energy = np.cumsum(ranked**2, dtype=float)
    return float(ranked[np.searchsorted(energy, energy[-1] / 2)])


def repeat_distance(image: np.ndarray, specimen: np.ndarray, grain: float) -> float | None:
    """The least shift in pixels after which the pattern on the specimen (H, W) looks the same, if any."""
    reach = int(32 * grain)
    depth = ndimage.distance_transform_cdt(np.pad(specimen, 1)[::4, ::4])
    middle = 4 * np.array(np.unravel_index(depth.argmax(), depth.shape))
    box = tuple(slice(max(place - reach, 0), place + reach) for place in middle)
    inside = ndimage.minimum_filter(specimen[box], int(4 * grain) + 1).astype(float)
    detail = (image[box] - ndimage.gaussian_filter(image[box], 3 * grain)) * inside

    def correlated(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        size = [2 * length for length in first.shape]
        product = scipy.fft.rfft2(first, size) * scipy.fft.rfft2(second, size).conj()
        return scipy.fft.fftshift(scipy.fft.irfft2(product, size))

    energy = np.maximum(correlated(detail**2, inside) * correlated(inside, detail**2), 1e-30)
    overlaps = correlated(inside, inside) > inside.sum() / 2
    alike = overlaps & (correlated(detail, detail) > _REPEATS * np.sqrt(energy))
    peaks, count = ndimage.label(alike, np.ones((3, 3)))
    if count < 2:
        return None
    places = np.array(ndimage.center_of_mass(alike, peaks, range(1, count + 1)))
    return float(np.sort(np.linalg.norm(places - detail.shape, axis=1))[1])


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
