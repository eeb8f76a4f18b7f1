"""A trial of a few points in the next image, which tells speckle from a noisy background. Host code.

A camera's demosaicing and compression make noise as coarse as speckle, so one image cannot always tell them
apart. But noise is not found again in the next image.
"""

import numpy as np
from scipy import ndimage

from pgs_jax.tracking.field import Field, View
from pgs_jax.tracking.parts import looks_of
from pgs_jax.tracking.plan import Plan, Trial
from pgs_jax.tracking.series import picture_of

_POINTS = 500
_LEAST_SHARE = 0.05
"""Of the points, that must be found, and that must be background, for the trial to tell anything."""
_FLAT = 0.5
"""A background has less than this share of the speckle's contrast."""


def trial_of(plan: Plan, reference: np.ndarray, image: np.ndarray) -> Trial | None:
    """From the reference and the next image (H, W). None if it finds no background among the points."""
    coarse = plan.thinned(max(round(np.sqrt(len(plan.points) / _POINTS)), 1))
    if not len(coarse.points):
        return None
    grey, contrast = looks_of(coarse, reference).T
    flat = contrast < _FLAT * np.quantile(contrast, 1 - _LEAST_SHARE)
    if flat.mean() < _LEAST_SHARE or not np.ptp(image):
        return None
    at_rest = np.zeros((len(coarse.points), 2, 6), np.float32)
    first = View(picture_of(plan, reference), at_rest)
    field = Field(coarse, picture_of(plan, image), [first], order=1)
    field.track(first, at_rest, thorough=False)
    if (found := field.tracked).mean() < _LEAST_SHARE:
        return None
    # Sparse or hidden speckle is not found either, but it has the grey of the rest.
    usual_grey, usual_contrast = np.median(grey[found]), np.median(contrast[found])
    background = (
        ~found & (contrast < _FLAT * usual_contrast) & (np.abs(grey - usual_grey) > 2 * usual_contrast)
    )
    if background.mean() < _LEAST_SHARE:
        return None
    speckle = found & (np.abs(grey - usual_grey) < usual_contrast)
    return Trial(*(_round(coarse, each, reference.shape) for each in (speckle, background)))


def _round(plan: Plan, chosen: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(H, W) the pixels in the subsets of the chosen points (N,)."""
    centres = np.zeros(shape, bool)
    centres[tuple(plan.points[chosen].astype(int).T[::-1])] = True
    return ndimage.maximum_filter(centres, plan.subset)
