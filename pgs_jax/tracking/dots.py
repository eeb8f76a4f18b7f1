"""Ink dots on a plain specimen, followed by their centroids as markers. Host code."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

from pgs_jax.tracking.parts import MOVING, STILL
from pgs_jax.tracking.series import Tracked, legs_of

LEAST_DOTS, MOST_DOTS = 3, 100
"""Three fix a uniform strain. Over a hundred are a speckle."""
_AREAS = (7, 0.01)
"""A dot has at least so many pixels, and at most this share of the image's."""
_STANDS_OUT = 4.0
"""A dot's contrast, in standard deviations of the ring round it."""
_LONGEST = 4.0
"""A dot's length over its width."""
_ALIKE = 3.0
"""The most that the areas or contrasts of one set of dots differ by from the middle one's, as a ratio."""


class Dot(NamedTuple):
    centre: np.ndarray
    """(2,) x and y."""
    area: float
    contrast: float
    ground: float
    """The grey round it."""


@dataclass(frozen=True, eq=False)
class Dots:
    """Those of the reference image."""

    points: np.ndarray
    """(N, 2)"""
    sign: int
    """1 for dark dots, and -1 for bright ones."""
    area: float
    contrast: float

    @property
    def diameter(self) -> float:
        return 2 * float(np.sqrt(self.area / np.pi))


def dots_of(image: np.ndarray, allowed: np.ndarray) -> Dots | None:
    """The clearest set of like dots in an image (H, W), among the `allowed` pixels (H, W), if any."""
    best, most_merit = None, 0.0
    for sign in (1, -1):
        levels = sign * ndimage.gaussian_filter(image, 0.7)
        depth = _depth(levels, min(image.shape) // 8) * allowed
        for share in (1 / 2, 1 / 4, 1 / 8):  # tines and shadows may be darker than the ink
            found = _dots_in(levels, depth > share * depth.max())
            for dot in found:
                alike = [other for other in found if _are_alike(dot, other)]
                merit = sum(other.contrast * np.sqrt(other.area) for other in alike)
                if len(alike) >= LEAST_DOTS and merit > 1.1 * most_merit:
                    area, contrast = np.median([(other.area, other.contrast) for other in alike], axis=0)
                    best, most_merit = (
                        Dots(np.array([other.centre for other in alike]), sign, area, contrast),
                        merit,
                    )
    return best if best and len(best.points) <= MOST_DOTS else None


def _are_alike(first: Dot, second: Dot) -> bool:
    ratios = np.array([first.area / second.area, first.contrast / second.contrast])
    return (
        bool(np.abs(np.log(ratios)).max() < np.log(_ALIKE))
        and abs(first.ground - second.ground) < first.contrast / 2
    )


def _depth(levels: np.ndarray, size: int) -> np.ndarray:
    """(H, W) how far each pixel lies below its surroundings, in dips that are narrower than `size`."""
    return ndimage.black_tophat(levels, size | 1)


def _dots_in(levels: np.ndarray, dips: np.ndarray) -> list[Dot]:
    """The patches of `dips` (H, W) that are dark, compact and alone."""
    patches, _ = ndimage.label(dips)
    areas, boxes = np.bincount(patches.ravel())[1:], ndimage.find_objects(patches)
    sized = np.flatnonzero((areas >= _AREAS[0]) & (areas <= _AREAS[1] * dips.size))
    dots = []
    for number in sized[np.argsort(-areas[sized])][: 3 * MOST_DOTS]:
        margin = int(np.sqrt(areas[number]) / 2) + 5
        box = tuple(slice(side.start - margin, side.stop + margin) for side in boxes[number])
        whole = all(side.start >= 0 and side.stop <= size for side, size in zip(box, dips.shape, strict=True))
        if whole and (dot := _dot(levels[box], patches[box] == number + 1, margin)):
            dots.append(dot._replace(centre=dot.centre + np.array([box[1].start, box[0].start])))
    return sorted(dots, key=lambda dot: tuple(dot.centre[::-1]))


def _dot(levels: np.ndarray, patch: np.ndarray, margin: int) -> Dot | None:
    """From the grey (h, w) round one patch. A glint on wet ink is filled, lest it move the centroid."""
    patch = ndimage.binary_fill_holes(patch)
    distance = ndimage.distance_transform_edt(~patch)
    ring = (distance > margin / 2) & (distance <= margin)
    places = np.stack([*np.indices(patch.shape)[::-1], np.ones(patch.shape)], axis=-1)
    ground = places @ np.linalg.lstsq(places[ring], levels[ring])[0]  # a plane, for uneven light
    contrast = float(np.quantile((ground - levels)[patch], 0.75))
    width, length = np.sqrt(np.linalg.eigvalsh(np.cov(places[patch][:, :2].T)) + 1 / 12)
    if contrast <= _STANDS_OUT * np.std((ground - levels)[ring]) or length > _LONGEST * width:
        return None
    ink = np.clip(((ground - levels) / contrast - 0.15) / 0.7, 0, 1) * (distance <= margin / 2)
    ink = np.maximum(ink, ndimage.binary_erosion(ndimage.binary_fill_holes(ink > 0.5), iterations=2))
    centre = np.average(places[..., :2], weights=ink, axis=(0, 1))
    return Dot(centre, float(ink.sum()), contrast, float(ground[patch].mean()))


def follow_dots(
    dots: Dots, load: Callable[[int], np.ndarray | None], reference: int, frames: Sequence[int]
) -> Iterator[tuple[int, Tracked]]:
    """Each frame's `warps` (N, 2, 6), which hold only displacements. They are NaN at a lost dot.

    `load` gives a frame's grey levels (H, W), or None if it cannot be read.
    """

    def result(places: np.ndarray) -> Tracked:
        return {"warps": (places - dots.points)[..., None] * np.eye(6)[0]}

    if reference in frames:
        yield reference, result(dots.points)
    for leg in legs_of(frames, reference):
        last, trend, area = dots.points, np.zeros_like(dots.points), dots.area
        for frame in leg:
            found = [] if (image := load(frame)) is None else _dots_like(dots, image, area)
            places = np.full_like(last, np.nan)
            if len(found) >= LEAST_DOTS:
                places = _linked(np.array([dot.centre for dot in found]), [last + trend, last, dots.points])
            if (seen := ~np.isnan(places[:, 0])).any():
                now = np.where(seen[:, None], places, _carried_along(last, last[seen], places[seen]))
                last, trend, area = now, now - last, float(np.median([dot.area for dot in found]))
            yield frame, result(places)


def moving_dots(motions: Iterable[np.ndarray]) -> np.ndarray:
    """(N,) the dots that are no specks on the background, from each frame's displacements (N, 2)."""
    farthest = reduce(np.fmax, (np.linalg.norm(motion, axis=1) for motion in motions))
    moving = farthest > STILL
    return moving if np.sum(farthest > MOVING) > LEAST_DOTS else ~np.isnan(farthest)


def _dots_like(dots: Dots, image: np.ndarray, area: float) -> list[Dot]:
    """Those in an image (H, W) that have the reference's contrast, and about this area."""
    levels = dots.sign * ndimage.gaussian_filter(image, 0.7)
    found = _dots_in(levels, _depth(levels, int(4 * dots.diameter)) > 0.4 * dots.contrast)
    return [dot for dot in found if 1 / _ALIKE < dot.area / area < _ALIKE]


def _linked(centres: np.ndarray, guesses: Sequence[np.ndarray]) -> np.ndarray:
    """(N, 2) which of the centres (n, 2) is each dot, by the guess (N, 2) that finds the most."""
    best = np.full_like(guesses[0], np.nan)
    for guess in guesses:
        spacing = KDTree(guess).query(guess, 2)[0][:, 1]
        distances = np.linalg.norm(guess[:, None] - centres, axis=2)
        rows, columns = linear_sum_assignment(distances**2)
        if len(centres) == len(guess):  # then a large step shows as a motion that all share
            guess = _carried_along(guess, guess[rows], centres[columns])
        near = np.linalg.norm(guess[rows] - centres[columns], axis=1) < 0.3 * spacing[rows]
        if near.sum() > max(np.sum(~np.isnan(best[:, 0])), LEAST_DOTS - 1):
            best = np.full_like(guess, np.nan)
            best[rows[near]] = centres[columns[near]]
    return best


def _carried_along(points: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Points (N, 2) under the affine motion that best takes some from `before` to `after` (n, 2)."""
    centre, steps = before.mean(axis=0), after - before
    gradient = np.linalg.lstsq(before - centre, steps - steps.mean(axis=0), rcond=1e-3)[0]
    return points + steps.mean(axis=0) + (points - centre) @ gradient
