"""Which measured values are too far from a fit to be noise or a real feature. Host code."""

import numpy as np

from pgs_jax.smoothing.neighbours import Neighbours

CUT = 5.5
"""In standard deviations. Gaussian noise passes it at 3 points in 10 million."""
_LOCAL_CUT, _BEND_CUT = 4.5, 3.0
_TORN_CUT, _TORN_STRAIN = 15.0, 0.04
"""So many deviations, and such a share of the point spacing, is failed tracking whatever lies around it."""
_MEDIAN_DISTANCE = np.sqrt(2 * np.log(2))
"""The median length of a two-dimensional vector of unit Gaussian noise."""


def find_outliers(
    measured: np.ndarray,
    fitted: np.ndarray,
    trusted: np.ndarray,
    neighbours: Neighbours,
    spacing: float,
    cut: float,
) -> np.ndarray:
    """(f, N) measured values (f, N, 2) that lie over `cut` standard deviations from the fit (f, N, 2).

    A real feature too sharp for the fit is spared: it leaves residuals all around it, and bends the fit by
    more than it misses it. Only the neighbours `trusted` (f, N) so far are asked, so that clusters of
    outliers are peeled round by round.
    """
    found = np.zeros_like(trusted)
    for frame, (residual, known) in enumerate(zip(measured - fitted, trusted, strict=True)):
        distance = np.sqrt(residual[:, 0] ** 2 + residual[:, 1] ** 2)
        sample = distance[~np.isnan(distance)]
        sample = sample[:: 1 + 2 * (len(sample) // 8000)]
        scale = max(
            np.partition(sample, len(sample) // 2)[len(sample) // 2] / _MEDIAN_DISTANCE, 1e-5 * spacing
        )
        if not len(suspects := np.flatnonzero(distance > cut * scale)):
            continue
        around = neighbours.nearest[suspects]
        ranked = np.sort(np.where(known[around], distance[around], np.inf), axis=1)
        local = ranked[np.arange(len(suspects)), known[around].sum(axis=1) // 2] / _MEDIAN_DISTANCE
        bend = _bend(neighbours.points[around], fitted[frame][around])
        lone = np.maximum(_LOCAL_CUT * np.nan_to_num(local, posinf=0), _BEND_CUT * bend)
        torn = max(_TORN_CUT * scale, _TORN_STRAIN * spacing)
        found[frame, suspects] = distance[suspects] > np.minimum(lone, torn)
    return found


def _bend(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The RMS distance (S,) of values (S, K, 2) on points (S, K, 2) from their best affine motion."""
    axes = np.linalg.qr(points - points.mean(axis=1, keepdims=True))[0]
    centred = values - values.mean(axis=1, keepdims=True)
    return np.sqrt(np.sum((centred - axes @ (axes.mT @ centred)) ** 2, axis=2).mean(axis=1))
