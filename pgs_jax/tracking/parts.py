"""Which tracked points are the specimen's, from how they move and deform. Host code."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from pgs_jax.tracking.plan import Plan
from pgs_jax.tracking.silhouette import outline_of
from pgs_jax.tracking.speckle import enlarged
from pgs_jax.tracking.warps import stretch_of

STILL, MOVING = 0.3, 3.0
"""In pixels."""
_LEAST_STRAIN = 0.02
"""Below this, the specimen's strain cannot be told from a grip's by single subsets."""
_QUIET, _STIFF, _RIGID = 0.15, 0.03, 0.003
"""Shares of the specimen's strain. A part is made of quiet points. It is a grip if as a whole it is stiff and
looks unlike the specimen, or if it is rigid."""
_LEAST_POINTS = 9


class Parts(NamedTuple):
    kept: np.ndarray
    """(N,) the specimen's points that were tracked."""
    foreign: np.ndarray
    """(N,) the points on grips or on the background, and those whose subsets reach onto them."""
    outline: np.ndarray | None
    """(L, 2) the specimen's, in pixels."""


def parts_of(plan: Plan, reference: np.ndarray, series: Iterable[np.ndarray], *, masked: bool) -> Parts:
    """From the reference image (H, W) and the warps (N, 2, 6) of every other one.

    Whatever the user has `masked` as the specimen may be rigid.
    """
    farthest = np.full(len(plan.points), np.nan)
    most_moved = most_strained = np.full((len(farthest), 2, 6), np.nan)
    for warps in series:
        farthest = np.fmax(farthest, _distance(warps))
        most_moved = max(most_moved, warps, key=lambda each: np.nansum(_distance(each)))
        most_strained = max(most_strained, warps, key=lambda each: np.nansum(_strain(stretch_of(each))))
    foreign = _background(plan, farthest, ~np.isnan(most_moved[:, 0, 0]))
    if not masked:
        foreign |= _grips(plan, reference, np.where(foreign[:, None, None], np.nan, most_strained))
    specimen = plan.specimen
    near = foreign.copy()
    if foreign.any():
        near = KDTree(plan.points[foreign]).query(plan.points, p=np.inf)[0] < plan.subset
    kept = ~np.isnan(farthest) & ~near
    if foreign.any() and kept.any():
        specimen = specimen & _nearer_to(plan.points[kept], plan.points[foreign], specimen.shape)
    pieces, _ = ndimage.label(specimen)
    columns, rows = plan.points[kept].astype(int).T
    outline = outline_of(specimen & np.isin(pieces, pieces[rows, columns]))
    return Parts(kept, near, outline if len(outline) else None)


def _distance(warps: np.ndarray) -> np.ndarray:
    return np.linalg.norm(warps[..., 0], axis=-1)


def _strain(gradient: np.ndarray) -> np.ndarray:
    """The size of the Green-Lagrange strain, from deformation gradients (..., 2, 2)."""
    return np.linalg.norm(gradient.mT @ gradient - np.eye(2), axis=(-2, -1)) / 2


def _background(plan: Plan, farthest: np.ndarray, tracked: np.ndarray) -> np.ndarray:
    """(N,) the pieces that stay still while the specimen moves away from them or over them.

    Args:
        farthest: (N,) how far each point ever moved.
        tracked: (N,) in the image where the points have moved most.
    """
    if np.nanmax(farthest, initial=0) < MOVING:
        return np.zeros_like(tracked)
    # A clamped end is still too, but its points lead on to moving ones without a gap.
    pieces, still = plan.pieces(tracked), farthest <= max(STILL, 0.01 * np.nanmax(farthest))
    moving = np.bincount(pieces, ~still) > np.bincount(pieces) / 10
    if not (background := tracked & still & ~moving[pieces]).any():
        return background
    with_covered = plan.pieces(still & (background | ~tracked))
    return np.isin(with_covered, with_covered[background])


def _grips(plan: Plan, reference: np.ndarray, warps: np.ndarray) -> np.ndarray:
    """(N,) the parts at the rim that keep their shape, by the warps (N, 2, 6) of the most strained image."""
    strain, grips = _strain(stretch_of(warps)), np.zeros(len(warps), bool)
    if np.isnan(strain).all() or (usual := np.nanquantile(strain, 0.9)) < _LEAST_STRAIN:
        return grips
    quiet = strain < _QUIET * usual
    pieces, at_rim = plan.pieces(quiet), (plan.neighbours < 0).any(axis=1)
    candidates = [k for k in np.unique(pieces[quiet & at_rim]) if np.sum(pieces == k) >= _LEAST_POINTS]
    if not candidates:
        return grips
    looks = looks_of(plan, reference)
    least, most = np.quantile(looks[strain >= _QUIET * usual], [0.15, 0.85], axis=0)
    for piece in (pieces == number for number in candidates):
        look = np.median(looks[piece], axis=0)
        unlike = np.any((look < 0.8 * least) | (look > 1.25 * most))
        if (
            _strain_as_a_whole(plan.points[piece], warps[piece, :, 0])
            < (_STIFF if unlike else _RIGID) * usual
        ):
            grips |= piece
    return grips


def looks_of(plan: Plan, reference: np.ndarray) -> np.ndarray:
    """(N, 2) each subset's mean grey above the image's darkest, and its contrast."""
    columns, rows = plan.points.astype(int).T
    levels = reference.astype(float) - reference.min()
    mean, square = (ndimage.uniform_filter(each, plan.subset)[rows, columns] for each in (levels, levels**2))
    return np.column_stack([mean, np.sqrt(np.maximum(square - mean**2, 0))])


def _strain_as_a_whole(points: np.ndarray, displacement: np.ndarray) -> float:
    """Of the affine motion that fits most of the points (n, 2): those at its edge also see the specimen."""
    design, near = np.column_stack([points - points.mean(axis=0), np.ones(len(points))]), slice(None)
    for _ in range(3):
        motion = np.linalg.lstsq(design[near], displacement[near])[0]
        miss = np.linalg.norm(displacement - design @ motion, axis=1)
        near = miss <= 1.5 * np.median(miss)  # type: ignore[assignment]
    return float(_strain(np.eye(2) + motion[:2].T))


def _nearer_to(own: np.ndarray, other: np.ndarray, shape: tuple[int, ...], stride: int = 3) -> np.ndarray:
    """(H, W) the pixels that lie nearer to one of the `own` points (n, 2) than to any of the others."""
    pixels = np.mgrid[: shape[0] : stride, : shape[1] : stride][::-1].transpose(1, 2, 0) + stride // 2
    return enlarged(KDTree(np.vstack([own, other])).query(pixels)[1] < len(own), stride, shape)
