"""Whether a reference image is tracked by subsets of its speckle, or by its ink dots. Host code."""

from contextlib import suppress

import numpy as np
from scipy.spatial import KDTree

from pgs_jax.errors import PgsError
from pgs_jax.tracking.dots import LEAST_DOTS, MOST_DOTS, Dots, dots_of
from pgs_jax.tracking.pilot import trial_of
from pgs_jax.tracking.plan import NoSpeckle, Plan, Region, plan_tracking
from pgs_jax.tracking.sensor import Survey
from pgs_jax.tracking.speckle import speckle_of

_DOT_REACH = 12
"""The side of the patch that one dot can make look speckled, in grains."""


def subsets_or_dots(
    reference: np.ndarray,
    following: np.ndarray | None,
    survey: Survey,
    subset: int | None,
    step: int | None,
    mask: np.ndarray | None,
    roi: Region | None,
    dots: str,
) -> Plan | Dots:
    """For an image (H, W), and the `following` one if there is any.

    `dots` is on, off or auto, which takes them where there is no other texture.
    """
    if dots not in ("auto", "on", "off"):
        raise PgsError(f"--dots {dots!r} is unknown. Choose from auto, on, off.")
    levels = reference if survey.pattern is None else reference - survey.pattern
    allowed = _allowed(reference.shape, mask, roi)
    if dots == "on":
        if found := dots_of(levels, allowed):
            return found
        raise PgsError(
            f"it shows no set of {LEAST_DOTS} to {MOST_DOTS} like dots, each with plain ground round it. "
            "Check the ink and --roi, or drop --dots."
        )
    try:
        plan = plan_tracking(reference, subset, step, mask, roi, survey)
    except NoSpeckle:
        if dots == "auto" and (found := dots_of(levels, allowed)):
            return found
        raise
    # Dots can pass for a small patch of speckle.
    may_be_dots = mask is not None or plan.specimen.sum() < MOST_DOTS * (_DOT_REACH * plan.grain) ** 2
    found = dots_of(levels, allowed) if dots == "auto" and may_be_dots else None
    if found and not _has_speckle_between(levels, found):
        return found
    if mask is None and following is not None and (trial := trial_of(plan, reference, following)):
        with suppress(NoSpeckle):
            return plan_tracking(reference, subset, step, mask, roi, survey, trial)
    return plan


def _allowed(shape: tuple[int, ...], mask: np.ndarray | None, roi: Region | None) -> np.ndarray:
    """(H, W) the pixels in the mask and the region."""
    left, right, top, bottom = roi or (0, np.inf, 0, np.inf)
    y, x = np.ogrid[: shape[0], : shape[1]]
    allowed = (x >= left) & (x <= right) & (y >= top) & (y <= bottom)
    return allowed if mask is None else allowed & mask


def _has_speckle_between(image: np.ndarray, dots: Dots) -> bool:
    """Whether the image (H, W) has texture among the dots, once they are painted out."""
    pixels = np.indices(image.shape)[::-1].transpose(1, 2, 0)
    (left, top), (right, bottom) = dots.points.min(axis=0).astype(int), dots.points.max(axis=0).astype(int)
    margin = int(2 * dots.diameter) + 20
    box = np.s_[max(top - margin, 0) : bottom + margin, max(left - margin, 0) : right + margin]
    on_dots = KDTree(dots.points).query(pixels[box], distance_upper_bound=dots.diameter + 2)[0] < np.inf
    painted = image[box].copy()
    painted[on_dots] = np.median(painted[~on_dots]) if not on_dots.all() else 0
    return (speckle := speckle_of(painted)) is not None and speckle.speckled.mean() > 0.3
