"""Connected parts of the specimen that are lost: where, from which image, and why. Host code."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from pgs_jax.geometry import spread_out
from pgs_jax.tracking.plan import Plan

_LEAST_POINTS, _LEAST_SHARE = 9, 0.01
"""A smaller part is bridged by its neighbours, unless it cuts the specimen in two."""
_GLARE, _BRIGHTER, _DARKER = 0.05, 1.25, 0.7
"""The rise in a subset's share of saturated pixels, and the ratios of its grey, that explain its loss."""
_TORN = 0.3
"""The two sides of a tear move apart by more than this share of their distance, beyond the usual stretch."""
_SAMPLE = 200


class Loss(NamedTuple):
    points: np.ndarray
    """(n,) the plan's that are lost in the worst frame."""
    first: int
    """The frame from which half of it or more is lost."""
    worst: int
    frames_lacking: int


def lost_parts(
    plan: Plan, specimen: np.ndarray, frames: Sequence[int], motion: Callable[[int], np.ndarray]
) -> list[Loss]:
    """The largest first.

    Args:
        specimen: (N,) the plan's points that lie on it.
        frames: in the order of their tracking. One that is lost whole is no part.
        motion: a frame's displacements (N, 2), NaN where lost.
    """
    least = max(_LEAST_POINTS, _LEAST_SHARE * specimen.sum())
    whole = _large_count(plan.pieces(specimen), 5 * least)
    gaps, ever = {}, np.zeros_like(specimen)
    for frame in frames:
        lost = specimen & np.isnan(motion(frame)[:, 0])
        if lost.any() and (specimen & ~lost).any():
            pieces = plan.pieces(lost)
            cut_in_two = _large_count(plan.pieces(specimen & ~lost), 5 * least) > whole
            sizes = np.bincount(pieces, lost)
            if (large := lost & (sizes >= (min(least, sizes.max()) if cut_in_two else least))[pieces]).any():
                gaps[frame], ever = np.flatnonzero(large), ever | large
    parts, losses = plan.pieces(ever), []
    for number in range(1, parts.max() + 1):
        own = {frame: points[parts[points] == number] for frame, points in gaps.items()}
        worst = max(reversed(own), key=lambda frame: len(own[frame]))
        lacking = [frame for frame, points in own.items() if len(points) >= len(own[worst]) / 2]
        losses.append(Loss(own[worst], lacking[0], worst, len(lacking)))
    return sorted(losses, key=lambda loss: -len(loss.points))


def _large_count(pieces: np.ndarray, least: float) -> int:
    return int(np.count_nonzero(np.bincount(pieces)[1:] >= least))


def cause_of(plan: Plan, loss: Loss, motion: np.ndarray, reference: np.ndarray, image: np.ndarray) -> str:
    """Why a part is lost, from its worst frame's displacements (N, 2) and image (H, W), and the reference."""
    tracked = ~np.isnan(motion[:, 0])
    known, lost = plan.points[tracked], plan.points[spread_out(loss.points, _SAMPLE)]
    centre = known.mean(axis=0)
    gradient = np.linalg.lstsq(known - centre, motion[tracked] - motion[tracked].mean(axis=0))[0]
    nearest = KDTree(known).query(lost)[1]
    expected = lost + motion[tracked][nearest] + (lost - known[nearest]) @ gradient
    room = np.minimum(expected, np.array(image.shape[::-1]) - 1 - expected).min(axis=1)
    if np.mean(room < plan.subset / 2) > 0.5:
        return "it left the image"

    def look(levels: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The grey round the places (n, 2) over that of the tracked points, and the saturated share."""
        saturated = (levels >= levels.max() - 0.01 * np.ptp(levels)).astype(np.float32)
        grey, share = (
            ndimage.map_coordinates(
                ndimage.uniform_filter(each, plan.subset), places.T[::-1], order=0, mode="nearest"
            )
            for each in (levels - levels.min(), saturated)
        )
        return grey[: len(lost)] / (np.median(grey[len(lost) :]) + 1e-30), share[: len(lost)]

    grey_before, glare_before = look(reference, np.vstack([lost, known]))
    grey, glare = look(image, np.vstack([expected, known + motion[tracked]]))
    brightening = np.median(grey / (grey_before + 1e-30))
    if np.median(glare - glare_before) > _GLARE or brightening > _BRIGHTER:
        return "it turned white, as under glare or stress whitening"
    if _is_torn(plan, loss, motion):
        return "the specimen tears, necks or folds there"
    if brightening < _DARKER:
        return "it turned dark, or something hides it"
    return "its pattern is too weak, or has changed too much"


def _is_torn(plan: Plan, loss: Loss, motion: np.ndarray) -> bool:
    """Whether the points on the two sides of the part have moved apart, unlike neighbours elsewhere."""
    tracked = ~np.isnan(motion[:, 0])
    beside = np.setdiff1d(plan.neighbours[loss.points], -1)
    if len(beside := spread_out(beside[tracked[beside]], _SAMPLE)) < 2:
        return False
    apart, moved = (
        np.linalg.norm(each[beside, None] - each[beside], axis=2) for each in (plan.points, motion)
    )
    steps = np.linalg.norm(motion[plan.neighbours[:, [4, 6]]] - motion[:, None], axis=2)
    usual = np.nanmedian(np.append(steps[plan.neighbours[:, [4, 6]] >= 0], 0)) / plan.step
    return bool(np.any((apart > plan.subset / 2) & (moved > (_TORN + 3 * usual) * apart)))
