"""Which measured values are too far from a fit to be noise. Host code."""

import numpy as np

from pgs_jax.smoothing.support import Neighbours

CUT = 5.5
"""In standard deviations. Gaussian noise passes it at 3 points in 10 million."""
_LOCAL_CUT = 4.5
_MEDIAN_DISTANCE = np.sqrt(2 * np.log(2))
"""The median length of a two-dimensional vector of unit Gaussian noise."""


def find_outliers(
    residual: np.ndarray,
    tracked: np.ndarray,
    trusted: np.ndarray,
    neighbours: Neighbours,
    floor: float,
    cut: float,
) -> np.ndarray:
    """(f, N) tracked points whose residual (f, N, 2) stands out from the frame's and from its neighbours'.

    A real sharp feature leaves residuals all around it, so the second test spares it. That test asks
    only the neighbours trusted (f, N) so far, so that clusters of outliers are peeled round by round.
    """
    found = np.zeros_like(tracked)
    for frame, seen in enumerate(tracked):
        distance = np.sqrt(residual[frame, :, 0] ** 2 + residual[frame, :, 1] ** 2)
        sample = distance[seen][:: 1 + 2 * (seen.sum() // 8000)]
        scale = max(np.partition(sample, len(sample) // 2)[len(sample) // 2] / _MEDIAN_DISTANCE, floor)
        suspects = np.flatnonzero(seen & (distance > cut * scale))
        around = neighbours.index[suspects]
        counted = trusted[frame, around]
        ranked = np.sort(np.where(counted, distance[around], np.inf), axis=1)
        local = ranked[np.arange(len(suspects)), counted.sum(axis=1) // 2] / _MEDIAN_DISTANCE
        found[frame, suspects] = (distance[suspects] > _LOCAL_CUT * local) | ~counted.any(axis=1)
    return found
