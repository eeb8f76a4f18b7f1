"""Undo the blur of a correlator whose warp is affine.

Such a subset of side S reports the mean displacement over itself, which is u + S^2 / 24 of u's Laplacian.
"""

import numpy as np

from pgs_jax.smoothing.auto.smoother import GAUGE_PER_LENGTH, Smoother


def lost_to_blur(smoother: Smoother, coefficients: np.ndarray, subset: float) -> np.ndarray:
    """What to add to the coefficients (f, M, C) of a fit.

    It comes from the fit and not from the frames, whose noise it would bring back.
    """
    level = _level(smoother, subset)
    everywhere = np.ones((len(coefficients), smoother.n_points), bool)

    def fitted(fields: np.ndarray) -> np.ndarray:
        return smoother.solve(level, smoother.project(fields, everywhere))

    slopes = smoother.gradients(coefficients)
    laplacian = sum(smoother.gradients(fitted(slopes[..., axis]))[..., axis] for axis in (0, 1))
    return fitted(-(subset**2) / 24 * np.asarray(laplacian))


def unblurring_gain(smoother: Smoother, squared_wavenumber: np.ndarray, subset: float) -> np.ndarray:
    """The factor by which that amplifies waves, whose wavenumbers are in radians a node spacing."""
    penalty = smoother.weights[_level(smoother, subset)] * smoother.stiffness(squared_wavenumber)
    passed = 1 / (1 + penalty / smoother.density)
    return 1 + (subset / smoother.unit) ** 2 / 24 * squared_wavenumber * passed**2


def barely_passed(smoother: Smoother, coefficients: np.ndarray, subset: float) -> np.ndarray:
    """The part (f, M, C) of a fit in waves so short that subsets of either warp have weakened them."""
    everywhere = np.ones((len(coefficients), smoother.n_points), bool)
    projected = smoother.project(smoother.values(coefficients), everywhere)
    return coefficients - smoother.solve(_level(smoother, subset), projected)


def _level(smoother: Smoother, subset: float) -> int:
    return smoother.level_near(subset / GAUGE_PER_LENGTH)  # a subset passes little that is finer
