"""Undo the blur of a correlator whose warp is affine.

Such a subset of side S reports the mean displacement over itself, which is u + S^2 / 24 of u's Laplacian.
"""

import numpy as np

from pgs_jax.smoothing.auto.smoother import GAUGE_PER_LENGTH, Smoother


def lost_to_blur(smoother: Smoother, projected: np.ndarray, subset: float) -> np.ndarray:
    """Coefficients (f, M, C) to add to the fit of frames with these projections Phi' u (f, M, C)."""
    level = smoother.level_near(subset / GAUGE_PER_LENGTH)  # a subset passes little that is finer
    everywhere = np.ones((len(projected), smoother.n_points), bool)

    def fitted(fields: np.ndarray) -> np.ndarray:
        return smoother.solve(level, smoother.project(fields, everywhere))

    slopes = smoother.gradients(smoother.solve(level, projected))
    laplacian = sum(smoother.gradients(fitted(slopes[..., axis]))[..., axis] for axis in (0, 1))
    return fitted(-(subset**2) / 24 * np.asarray(laplacian))
