"""A series of pictures, one at a time. No more than four are held."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from pgs_jax.tracking.field import Field, View
from pgs_jax.tracking.matching import Picture
from pgs_jax.tracking.plan import Plan
from pgs_jax.tracking.references import Choice, choose_reference
from pgs_jax.tracking.speckle import glare

Tracked = Mapping[str, np.ndarray]
"""One picture's `warps` (N, 2, 6) and `quality` (N,), and the frames (3,) that the next one `goes_on_from`.
"""

_PATIENCE = 3
"""After so many lost pictures in a row, the specimen has likely torn or the light is off."""
_STILL, _MOVING = 0.3, 3.0
"""In pixels."""


def follow(
    plan: Plan,
    load: Callable[[int], np.ndarray | None],
    reference: int,
    frames: Sequence[int],
    earlier: Callable[[int], Tracked | None],
) -> Iterator[tuple[int, Tracked]]:
    """Track `frames` outwards from the reference, in both directions.

    Args:
        load: a frame's grey levels (H, W), or None if it cannot be read.
        earlier: a frame's result if it has one, from this run or one that was killed. Those are skipped.
    """
    count = len(plan.points)

    def picture(frame: int) -> Picture | None:
        if (levels := load(frame)) is None:
            return None
        usable = ~glare(levels, plan.glare_size)
        if plan.faint:
            levels = ndimage.gaussian_filter(levels, 1, radius=2)
        return Picture(levels, usable & plan.usable if frame == reference else usable)

    def warps_of(frame: int) -> np.ndarray:
        result = None if frame == reference else earlier(frame)
        return np.zeros((count, 2, 6), np.float32) if result is None else result["warps"]

    def view(frame: int) -> View:
        if frame not in views:
            levels = picture(frame)
            views[frame] = views[reference] if levels is None else View(levels, warps_of(frame))
        return views[frame]

    views: dict[int, View] = {}
    if reference in frames:
        yield reference, _result(view(reference).warps, np.ones(count), [reference] * 3)
    for leg in ([f for f in frames if f > reference], [f for f in frames if f < reference][::-1]):
        before = last = key = reference
        for place, frame in enumerate(leg):
            missed = place - (leg.index(last) + 1 if last != reference else 0)
            if (known := earlier(frame)) is not None:
                before, last, key = known["goes_on_from"].tolist()
                continue
            views = {each: views[each] for each in views.keys() & {reference, last, key}}
            first, target = view(reference), picture(frame)
            if target is None or not np.ptp(target.levels):
                yield frame, _result(first.warps * np.nan, np.full(count, np.nan), [before, last, key])
                continue
            trend = np.nan_to_num(view(last).warps - warps_of(before))
            candidates = {each: view(each) for each in (reference, key, last)}
            field, key = _tracked(plan, target, candidates, key, last, trend, thorough=missed < _PATIENCE)
            # A picture that was mostly hidden is no place to go on from.
            if field.tracked.sum() > view(last).tracked.sum() / 2:
                before, last, views[frame] = last, frame, View(target, field.warps)
            yield frame, _result(field.warps, field.quality, [before, last, key])


def _tracked(
    plan: Plan,
    target: Picture,
    candidates: dict[int, View],
    key: int,
    last: int,
    trend: np.ndarray,
    *,
    thorough: bool,
) -> tuple[Field, int]:
    """One picture's field, and which of the candidates, the oldest first, was its reference."""

    def field_by(choice: Choice, start: View, change: np.ndarray) -> Field:
        first = next(iter(candidates))  # a point that a newer reference lacks can come back through this
        views = [candidates[each] for each in dict.fromkeys([choice.frame, first])]
        field = Field(plan, target, views, choice.order)
        field.track(start, change, thorough=thorough)
        return field

    start = candidates[last]
    if choice := choose_reference(plan, target, candidates, start.warps + trend):
        return field_by(choice, start, trend), choice.frame
    # The step was not foreseen, so the points must be found before references can be compared.
    tried = Choice(last, 1 if plan.faint else 2)
    field = field_by(tried, start, trend)
    if not field.tracked.any():
        return field, key
    if (choice := choose_reference(plan, target, candidates, field.warps) or tried) != tried:
        field = field_by(choice, start, np.nan_to_num(field.warps - start.warps))
    return field, choice.frame


def _result(warps: np.ndarray, quality: np.ndarray, goes_on_from: list[int]) -> Tracked:
    return {"warps": warps, "quality": quality.astype(np.float32), "goes_on_from": np.array(goes_on_from)}


def specimen_points(plan: Plan, motions: Iterator[np.ndarray]) -> np.ndarray:
    """(N,) which points to keep, from the displacements (N, 2) of every picture but the reference.

    Points that were never tracked are left out. So is a textured background: pieces that stay still while
    the specimen moves away from them.
    """
    farthest = np.full(len(plan.points), np.nan)
    widest, at_widest = 0.0, np.zeros(len(farthest), bool)
    for motion in motions:
        distance = np.linalg.norm(motion, axis=1)
        farthest = np.fmax(farthest, distance)
        if (total := np.nansum(distance)) > widest:
            widest, at_widest = total, ~np.isnan(distance)
    kept, still = ~np.isnan(farthest), ~(farthest > _STILL)
    if np.nanmax(farthest, initial=0) < _MOVING:
        return kept
    # A clamped end is still too, but its points lead on to moving ones without a gap.
    pieces = plan.pieces(at_widest)
    moving = np.bincount(pieces, ~still) > np.bincount(pieces) / 10
    specimen = kept & (~still | (moving[pieces] & at_widest))
    background = kept & at_widest & ~moving[pieces]
    if background.any():  # a subset that lies partly on it is held back
        specimen &= KDTree(plan.points[background]).query(plan.points, p=np.inf)[0] >= plan.subset
    return specimen
