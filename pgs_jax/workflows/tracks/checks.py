"""What a user must hear of a tracked series: lost images and parts, drift, and a pattern that repeats."""

from collections.abc import Callable, Mapping

import numpy as np

from pgs_jax.errors import warn
from pgs_jax.geometry import within
from pgs_jax.io.pictures import Unreadable
from pgs_jax.tracking.dots import Dots
from pgs_jax.tracking.losses import cause_of, lost_parts
from pgs_jax.tracking.plan import Plan
from pgs_jax.tracking.series import legs_of
from pgs_jax.workflows.tracks.job import Job

ByFrame = Callable[[int], np.ndarray]

_MOST_TOLD = 3
_LARGE_DRIFT = 0.5
"""In pixels. Over a subset of 31 pixels it is a strain of about 0.02."""


def warn_of_tracks(
    job: Job, kept: np.ndarray, outline: np.ndarray | None, motion: ByFrame, drift: ByFrame
) -> None:
    """From the plan's points that were `kept` (N,), and each frame's displacements (N, 2) and drift (N,).

    These and the specimen's outline (L, 2) are in pixels.
    """
    shares = {frame: float(np.isfinite(motion(frame)[kept, 0]).mean()) for frame in job.frames}
    for frame in (frame for frame, share in shares.items() if share == 0):
        warn(f"{_why_lost(job, frame)} Its frame is lost.")
    if isinstance(job.plan, Dots):
        _warn_of_lost_dots(job, shares)
        return
    if not _warn_of_lost_parts(job, job.plan, _on_specimen(job.plan, kept, outline), motion):
        _warn_of_scattered_losses(job, shares)
    if job.plan.repeat_distance:
        warn(
            f"the pattern repeats every {job.plan.repeat_distance:.0f} px, so a step of over half that "
            "between two images can be taken for a smaller one, and the strain is then wrong. Check the "
            "tracks against the grips' travel, or use a random speckle."
        )
    if (largest := largest_drift(job.frames, kept, drift)) > _LARGE_DRIFT:
        warn(
            f"the tracks drift by about {largest:.1f} px, since the specimen's look changes too much to be "
            "matched back to the reference. The strain's uncertainty includes that. A lasting speckle or "
            "steadier light would lessen it."
        )


def largest_drift(frames: list[int], kept: np.ndarray, drift: ByFrame) -> float:
    """The RMS over the kept points, in the worst frame."""
    known = (values[np.isfinite(values)] for values in (drift(frame)[kept] for frame in frames))
    return max((float(np.sqrt(np.mean(values**2))) for values in known if len(values)), default=0.0)


def _why_lost(job: Job, frame: int) -> str:
    try:
        job.pictures.grey(frame)
    except Unreadable as error:
        return str(error)
    return f"{job.pictures.name(frame)}: no point was found in it."


def _on_specimen(plan: Plan, kept: np.ndarray, outline: np.ndarray | None) -> np.ndarray:
    """(N,) the kept points, and those well inside the outline that were never found."""
    if outline is None or kept.all():
        return kept
    corners = 0.75 * plan.subset * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    return kept | np.all([within(outline, plan.points + corner) for corner in corners], axis=0)


def _warn_of_lost_parts(job: Job, plan: Plan, specimen: np.ndarray, motion: ByFrame) -> bool:
    """Returns whether there are any."""
    frames = [frame for leg in legs_of(job.frames, job.reference) for frame in leg]
    losses = lost_parts(plan, specimen, frames, motion)
    for loss in losses[:_MOST_TOLD]:
        places = plan.points[loss.points] * job.scale
        (left, top), (right, bottom) = places.min(axis=0), places.max(axis=0)
        cause = cause_of(plan, loss, motion(loss.worst), job.levels, job.pictures.grey(loss.worst))
        warn(
            f"a part of the specimen is lost from {job.pictures.name(loss.first)}, in {loss.frames_lacking} "
            f"of {len(job.frames)} images: {cause}. It holds {len(loss.points) / specimen.sum():.0%} of the "
            f"points, at x {left:.4g} to {right:.4g} and y {top:.4g} to {bottom:.4g} {job.unit} in the "
            "reference."
        )
    if rest := losses[_MOST_TOLD:]:
        share = sum(len(loss.points) for loss in rest) / specimen.sum()
        warn(f"smaller parts of the specimen are lost too: {len(rest)}, with {share:.0%} of the points.")
    return bool(losses)


def _warn_of_scattered_losses(job: Job, shares: Mapping[int, float]) -> None:
    if poor := [frame for frame, share in shares.items() if 0 < share < 0.5]:
        warn(
            f"over half the points are lost in {len(poor)} images, from {job.pictures.name(poor[0])}. "
            "Check the focus, the light and the speckle there, or try a larger --subset."
        )


def _warn_of_lost_dots(job: Job, shares: Mapping[int, float]) -> None:
    if partial := [frame for frame, share in shares.items() if 0 < share < 1]:
        warn(
            f"a dot is lost in {len(partial)} images, from {job.pictures.name(partial[0])}. It may have left "
            "the image, or lie under glare."
        )
