"""The camera's fixed pattern: the stripes and pixel offsets that every image shares. Host code.

It stands still while the specimen moves, so it pulls each small step towards zero. Only where the scene has
moved can it be told from the specimen's own texture, so its strength is measured there. It is then taken from
the mean image by a Wiener filter, which spares the texture of parts that hardly move.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pgs_jax.tracking.speckle import enlarged, pixel_noise

_BLOCK = 24
"""The side of the blocks in which two images are compared, in pixels."""
_MOVED, _STILL = 0.4, 0.9
"""A block's texture has moved if two images correlate less than the first, and not above the second."""
_LEAST_BLOCKS, _BLOCKS_POOLED = 8, 5
_NOISE_IN_TEXTURE = 2.5e-4
"""The variance of unit white noise after a Gaussian of 2 pixels and a mixed derivative."""
_CERTAIN, _SLIGHT = 4.0, 0.01
"""A pattern must stand out by so many standard errors, and be this share of the specimen's fine detail."""
_PIXEL_BANDS, _STRIPE_BANDS = (1.2, 2.0), (0.8, 1.6, 3.2, 6.4)
"""The Gaussians that part the detail into bands, in pixels. Coarser offsets act as shading."""
_UNEVEN = 1.5
"""How far the pattern's variance over a few pixels may exceed that over a few blocks."""


class Survey(NamedTuple):
    """What a few images from all along a series show."""

    pattern: np.ndarray | None
    """(H, W) to subtract from every image; None if the camera leaves none that can be found."""
    still: np.ndarray
    """(H, W) where the scene never changes."""


class _Blocks(NamedTuple):
    """Each is (H // block, W // block)."""

    texture: np.ndarray
    """Its variance."""
    moved: np.ndarray
    still: np.ndarray
    plain: np.ndarray
    """No coarser than noise, whether that is fixed or not."""


def survey_of(reference: np.ndarray, others: Callable[[], Iterable[np.ndarray]]) -> Survey:
    """From the reference image (H, W) and some others, which are read one at a time."""

    def likeness(image: np.ndarray) -> float:
        first, second = (each[::4, ::4] - each[::4, ::4].mean() for each in (reference, image))
        return float(np.sum(first * second) / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-30))

    def lit() -> Iterator[np.ndarray]:
        return (image for image in others() if image[::4, ::4].std() > reference[::4, ::4].std() / 2)

    farthest = min(lit(), key=likeness, default=reference)
    pair, pattern = np.stack([reference, farthest]), None
    blocks = _compared(reference, farthest)
    if np.count_nonzero(blocks.moved) >= _LEAST_BLOCKS and _has_pattern(pair, blocks.moved, blocks.texture):
        pattern = _pattern(pair, blocks.moved | blocks.plain, lambda: chain([reference], lit()))
    return Survey(pattern, enlarged(blocks.still, _BLOCK, reference.shape))


def _block_means(values: np.ndarray) -> np.ndarray:
    """(H // block, W // block) of values (H, W)."""
    height, width = (min(_BLOCK, size) for size in values.shape)
    rows, columns = values.shape[0] // height, values.shape[1] // width
    return values[: rows * height, : columns * width].reshape(rows, height, columns, width).mean(axis=(1, 3))


def _compared(first: np.ndarray, second: np.ndarray) -> _Blocks:
    """Of two images (H, W)."""

    def texture(image: np.ndarray) -> np.ndarray:  # a mixed derivative sees no stripes
        return np.gradient(np.gradient(ndimage.gaussian_filter(image, 2), axis=0), axis=1)

    before, after = texture(first), texture(second)
    variance = np.sqrt(_block_means(before**2) * _block_means(after**2))
    correlation = _block_means(before * after) / (variance + 1e-30)
    noise = _NOISE_IN_TEXTURE * _block_means(pixel_noise(first) ** 2)
    plain = variance < 4 * noise
    return _Blocks(variance, (correlation < _MOVED) & ~plain & (noise > 0), correlation > _STILL, plain)


def _has_pattern(pair: np.ndarray, moved: np.ndarray, texture: np.ndarray) -> bool:
    """Whether two images (2, H, W) share fine detail that matters beside that of the best textured blocks."""
    first, second = next(_pixel_bands(pair))  # stripes are in the finest band too
    if (shared := _shared_variance(first, second, moved)) is None:
        return False
    best = moved & (texture >= np.quantile(texture[moved], 0.9))
    return bool(
        np.quantile(_block_means(shared)[moved], 0.9) > _SLIGHT * np.median(_block_means(first**2)[best])
    )


def _pattern(pair: np.ndarray, telling: np.ndarray, images: Callable[[], Iterator[np.ndarray]]) -> np.ndarray:
    """(H, W) from some images, of which the pair (2, H, W) lie far apart.

    In the `telling` blocks, whatever the pair has in common is the pattern.
    """
    total, count = np.zeros_like(pair[0]), 0
    for image in images():
        total, count = total + image, count + 1
    with_mean = np.concatenate([total[None] / count, pair])
    stripes = _stripes(with_mean, telling) + _stripes(with_mean.mT, telling.T).T
    variances = []
    for first, second in _pixel_bands(pair - stripes):
        if (variance := _shared_variance(first, second, telling)) is None:
            break
        variances.append(variance)
    return stripes + _pixel_offsets((image - stripes for image in images()), variances)


def _pixel_offsets(images: Iterable[np.ndarray], variances: Sequence[np.ndarray]) -> np.ndarray:
    """(H, W) the fine detail that images (H, W) share, given the pattern's variance in each band."""
    sums, weights = [0.0] * len(variances), [0.0] * len(variances)
    for image in images:
        for k, band in zip(range(len(variances)), _pixel_bands(image), strict=False):
            weight = 1 / np.maximum(_local_variance(band), variances[k])  # so a passing edge leaves no ghost
            sums[k], weights[k] = sums[k] + weight * band, weights[k] + weight
    offsets = np.zeros((), np.float32)
    for total, weight, variance in zip(sums, weights, variances, strict=True):
        shared = np.divide(total, weight)
        foreseen = np.divide(1, weight)  # the variance that the scene leaves in such a mean
        share = np.minimum(_UNEVEN * variance / np.maximum(_local_variance(shared), foreseen), 1)
        # Wiener's gain is that share. But the rest is smeared texture, whose removal would bias the steps.
        offsets = offsets + shared * share**3
    return offsets


def _stripes(images: np.ndarray, telling: np.ndarray) -> np.ndarray:
    """(H, W) each row's own offset, from the mean image and the pair (3, H, W)."""
    stripes = np.zeros_like(images[0])
    for band in _bands(images, _STRIPE_BANDS, axes=(1,)):
        # Pixel offsets are shared too, but only a stripe is shared with pixels farther along the row.
        if (variance := _shared_variance(band[1], np.roll(band[2], _BLOCK // 2, axis=1), telling)) is None:
            break
        # Edges and texture hide the stripes, and clipped parts have none, so both count for little.
        local = _local_variance(band[0])
        hidden = np.maximum(local, _local_variance(np.abs(band[1:]).max(axis=0)) / 4)
        weights = np.minimum(local, variance) / np.maximum(hidden, variance) ** 2 + 1e-12 / variance
        offsets = np.average(band[0], weights=weights, axis=1)
        strength = ndimage.uniform_filter1d(offsets**2, _BLOCK // 2)[:, None]
        credible = np.minimum(_UNEVEN * variance, local) / np.maximum(strength, 1e-6 * variance)
        stripes += offsets[:, None] * np.minimum(credible, 1)
    return stripes


def _bands(
    images: np.ndarray, widths: Sequence[float], axes: tuple[int, ...], passes: int = 1
) -> Iterator[np.ndarray]:
    """The detail of images, the finest first, that each Gaussian in turn takes away."""
    finer = np.zeros((), images.dtype)
    for width in widths:
        detail = images
        for _ in range(passes):
            detail = detail - ndimage.gaussian_filter(detail, width, axes=axes)
        yield detail - finer
        finer = detail


def _pixel_bands(images: np.ndarray) -> Iterator[np.ndarray]:
    """Of images (..., H, W). Three passes leave next to none of the speckle in them."""
    return _bands(images, _PIXEL_BANDS, axes=(-2, -1), passes=3)


def _local_variance(band: np.ndarray) -> np.ndarray:
    return np.maximum(ndimage.uniform_filter(band**2, _BLOCK // 2), 0)


def _shared_variance(first: np.ndarray, second: np.ndarray, telling: np.ndarray) -> np.ndarray | None:
    """(H, W) of what two bands (H, W) have in common, as the nearest `telling` blocks show it.

    None if that may be chance.
    """
    products, energy = _block_means(first * second), _block_means((first**2 + second**2) / 2)
    correlation = products[telling] / (energy[telling] + 1e-30)
    if correlation.mean() < _CERTAIN * correlation.std() / np.sqrt(len(correlation)):
        return None
    nearest = ndimage.distance_transform_edt(~telling, return_distances=False, return_indices=True)
    variance = ndimage.median_filter(products[tuple(nearest)], _BLOCKS_POOLED)
    usual = np.quantile(variance[telling], 0.9)
    if usual <= 0:
        return None
    return ndimage.uniform_filter(enlarged(np.maximum(variance, 0.01 * usual), _BLOCK, first.shape), _BLOCK)
