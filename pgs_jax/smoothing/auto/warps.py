"""Which frames a correlator matched with an affine warp, and which with a quadratic one. Host code.

Our tracker starts a faint pattern with the affine warp, which is quieter, and changes once the field bends.
An affine warp blurs the field and a quadratic one does not, so frames of the two kinds share no patterns.
"""

import numpy as np

from pgs_jax.smoothing.auto.patches import Likelihood

_CLEAR = 0.04
"""A gain in -2 log likelihood, for each value. Steps whose warp can be told gain 0.1 to 0.3."""


def matched_otherwise(values: np.ndarray, usual: Likelihood, other: Likelihood) -> np.ndarray:
    """(f,) the frames, with values (f, P, p, C) on the patches, whose error is the `other` warp's."""
    # The step from one frame to the next has the errors of both, and little signal.
    steps, frames = np.diff(values, axis=0), np.arange(len(values))
    if not len(steps) or not usual.count:
        return np.zeros(len(values), bool)
    affine_is_usual = usual.correlation.shape == "box"
    affine, quadratic = (usual, other) if affine_is_usual else (other, usual)
    for_affine = (quadratic.deviances(steps) - affine.deviances(steps)) * steps.any(axis=(1, 2, 3))
    before, after = np.pad(for_affine, (1, 0)), np.pad(for_affine, (0, 1))
    # A quadratic warp's error is the louder, so a step looks affine only if both its frames are.
    is_affine = np.maximum(before, after) > _CLEAR
    clear = frames[is_affine | (np.minimum(before, after) < -_CLEAR)]
    if not len(clear):
        return np.zeros(len(values), bool)
    nearest_clear = clear[np.abs(frames[:, None] - clear).argmin(axis=1)]
    return is_affine[nearest_clear] != affine_is_usual
