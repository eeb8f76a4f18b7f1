"""The specimen's pixels in one image, from where its speckle lies, and its outline. Host code."""

import contourpy
import numpy as np
from scipy import ndimage

from pgs_jax.tracking.speckle import Speckle, enlarged

_UNLIKE_BACKGROUND = 0.35
"""A pixel is the specimen's if it differs from the background by this share of what the specimen does."""
_LIKE_PAINT, _WIDEST_GAP = 0.25, 6
"""Bare paint lies within this share of the way to the background's grey, in gaps up to so many windows."""
_PLAIN = 0.3
"""The background's gradient is under this share of the specimen's."""
_STRIDE = 3
_LEAST_PIECE = 0.05
"""Of the largest piece's area."""
_LEAST_PART = 0.1
"""Of the specimen's area. A neck joins parts that are larger; what is smaller is an ear or a ragged edge."""


def silhouette_of(image: np.ndarray, speckle: Speckle) -> np.ndarray:
    """(H, W) true on the specimen: its speckle, the paint between, and no more than lies inside its edge."""
    window = speckle.window
    rough = _large_pieces(_opened(_closed(speckle.speckled, window), window))
    if not rough.all() and rough.any():
        rough = _closed(rough | _bare_paint(image, rough, window), window)
    if rough.all() or not rough.any():
        return rough
    return _large_pieces(_up_to_the_edge(image, rough, window, speckle.grain))


def like_background(
    image: np.ndarray, speckle: np.ndarray, background: np.ndarray, window: int
) -> np.ndarray:
    """(H, W) the wide patches whose grey is nearer to that of some known background than of some speckle."""
    from_speckle, from_background = (
        np.abs(ndimage.uniform_filter(image, window // 2) - _local_mean(image, known, 4 * window))
        for known in (speckle, background)
    )
    patches, _ = ndimage.label(_opened(from_background < from_speckle, window))
    return (patches > 0) & np.isin(patches, np.unique(patches[background]))


def _closed(pixels: np.ndarray, size: int) -> np.ndarray:
    margin = size // 2 + 1  # so that a gap beside the image's border stays open
    grown = ndimage.maximum_filter(np.pad(pixels, margin, mode="edge"), size | 1)
    return ndimage.minimum_filter(grown, size | 1)[margin:-margin, margin:-margin]


def _opened(pixels: np.ndarray, size: int) -> np.ndarray:
    return ~_closed(~pixels, size)


def _large_pieces(pixels: np.ndarray) -> np.ndarray:
    pieces, _ = ndimage.label(pixels)
    areas = np.bincount(pieces[pixels], minlength=1)
    return pixels & (areas > _LEAST_PIECE * areas.max())[pieces]


def _local_mean(values: np.ndarray, known: np.ndarray, size: int) -> np.ndarray:
    """(H, W) the mean of the `known` values nearby, or of the nearest ones where none are."""
    coarse = np.s_[::_STRIDE, ::_STRIDE]
    shares = ndimage.uniform_filter(known.astype(np.float32), size)[coarse]
    means = ndimage.uniform_filter(values * known, size)[coarse] / np.maximum(shares, 1e-6)
    unknown = shares < min(0.2, shares.max() / 2)
    means = means[tuple(ndimage.distance_transform_edt(unknown, return_distances=False, return_indices=True))]
    return enlarged(means, _STRIDE, values.shape)


def _bare_paint(image: np.ndarray, speckled: np.ndarray, window: int) -> np.ndarray:
    """(H, W) the gaps in the speckle that are no holes: they have the paint's grey, not the background's."""
    with_gaps = ~_large_pieces(~_closed(speckled, _WIDEST_GAP * window))
    inside = _deep_in(speckled, window)
    paint = _local_mean(image, inside, 12 * window)
    background = (
        image.min() if with_gaps.all() else _local_mean(image, _deep_in(~with_gaps, 3 * window), window)
    )
    # The paint between dark marks is brighter than their mean, so more is allowed away from the background.
    towards_background = (image - paint) / (background - paint + 1e-30)
    alike = (towards_background < _LIKE_PAINT) & (towards_background > -3 * _LIKE_PAINT)
    distinct = np.abs(background - paint) > 2 * np.std((image - paint)[inside])
    return alike & distinct & ndimage.maximum_filter(with_gaps, 3 * window)


def _deep_in(pixels: np.ndarray, margin: int) -> np.ndarray:
    """(H, W) the pixels more than a margin from the edge of their patch, or in the middle of a small one."""
    depth, (patches, count) = ndimage.distance_transform_cdt(pixels), ndimage.label(pixels)
    deepest = np.zeros(count + 1)
    np.maximum.at(deepest, patches.ravel(), depth.ravel().astype(float))
    return depth > np.minimum(margin, 0.7 * deepest)[patches]


def _up_to_the_edge(image: np.ndarray, rough: np.ndarray, window: int, grain: float) -> np.ndarray:
    """(H, W) Within a window of the rough edge, each pixel goes by whether it has the background's grey."""
    inside, outside = _deep_in(rough, window), _deep_in(~rough, window + window // 3)
    # A shaded background is only known beside the edge by following it up to there.
    steepness = np.hypot(*np.gradient(ndimage.gaussian_filter(image, 1)))
    plain = _opened(steepness < _PLAIN * _local_mean(steepness, inside, 2 * window), 3)
    patches, _ = ndimage.label(outside | (plain & ~inside))
    outside = np.isin(patches, np.unique(patches[outside]))
    difference = np.abs(ndimage.gaussian_filter(image, 0.5) - _local_mean(image, outside, window // 2))
    least = _UNLIKE_BACKGROUND * _local_mean(difference, inside, 2 * window)
    # Beside stripes or a grip's edges the grey tells nothing, so the speckle's own reach is taken.
    busy = _local_mean(difference, outside, 2 * window) > least / 2
    unlike = np.where(busy, ndimage.minimum_filter(rough, window), difference > least)
    # Speckles as dark as the background leave notches, and tines and hairs leave spurs.
    solid = inside | _opened(_closed(inside | (unlike & ~outside), int(3 * grain)), 2 * window)
    pieces, _ = ndimage.label(solid)
    return solid & np.isin(pieces, np.unique(pieces[inside]))


def narrowest_part(specimen: np.ndarray, enough: float) -> float:
    """The width in pixels of a neck or a limb of the specimen (H, W), if that is less than `enough`."""
    stride = 1 + int(enough) // 60
    depth = stride * ndimage.distance_transform_edt(np.pad(specimen[::stride, ::stride], 1))

    def large_parts(pixels: np.ndarray) -> int:
        areas = np.bincount(ndimage.label(pixels)[0].ravel())[1:]
        return int(np.count_nonzero(areas > _LEAST_PART * areas.sum()))

    whole = large_parts(depth > 0)
    for width in np.geomspace(enough / 6, enough, 14):
        centres = depth > width / 2  # of the discs of this width that fit in
        reached = ndimage.maximum_filter(centres, int(width / stride) | 1)
        if large_parts(centres) > whole or reached[depth > 0].sum() < (1 - _LEAST_PART) * np.sum(depth > 0):
            return float(width)
    return enough


def outline_of(specimen: np.ndarray) -> np.ndarray:
    """(L, 2) x and y round the specimen (H, W) and its holes. Rows of NaN part the closed rings."""
    smooth = np.pad(ndimage.gaussian_filter(specimen.astype(np.float32), 1.5), 1)
    rings = map(np.asarray, contourpy.contour_generator(z=smooth, line_type="Separate").lines(0.5))
    rows = [np.vstack([ring[:-1:3], ring[:1], [[np.nan] * 2]]) - 1 for ring in rings if len(ring) > 12]
    return np.concatenate([np.empty((0, 2)), *rows])[:-1]
