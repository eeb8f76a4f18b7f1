"""A tracked series as a Measurement and a summary, with its frames fetched one at a time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pgs_jax.data import Measurement, carried_over
from pgs_jax.errors import PgsError
from pgs_jax.geometry import covered_share, spread_out
from pgs_jax.tracking.dots import Dots, moving_dots
from pgs_jax.tracking.parts import Parts, parts_of
from pgs_jax.tracking.plan import Plan
from pgs_jax.tracking.series import Tracked
from pgs_jax.workflows.tracks.checks import largest_drift, warn_of_tracks
from pgs_jax.workflows.tracks.job import Job

REPORTED = ("speckle", "step", "points", "left out", "fixed pattern", "references")
"""The rows of the summary that a report repeats."""
_SAMPLE = 64
"""Points that are enough to tell along which axis a lone force pulls."""


@dataclass(frozen=True, eq=False)
class Outcome:
    job: Job
    fetch: Callable[[int], Tracked]

    @cached_property
    def parts(self) -> Parts:
        job, count = self.job, len(self.job.plan.points)
        moved = [frame for frame in job.frames if frame != job.reference]
        series = (self.fetch(frame)["warps"] for frame in moved or job.frames)
        if isinstance(job.plan, Dots):
            parts = Parts(moving_dots(warps[..., 0] for warps in series), np.zeros(count, bool), None)
        else:
            parts = parts_of(job.plan, job.levels, series, masked=job.masked)
        if not parts.kept.any():
            raise PgsError(
                f"{job.pictures.name(moved[0])}: no point of the reference was found in it, or in any other "
                "image. Check that they show one speckled specimen, or try a larger --subset. For ink dots, "
                "give --dots on."
            )
        return parts

    def arrays(self, frames: list[int], points: Any = slice(None)) -> Mapping[str, Any]:
        """The store's arrays for some frames, at some of the kept points."""
        rows = np.flatnonzero(self.parts.kept)[points]
        displacement, (quality, drift) = (
            np.empty((len(frames), len(rows), 2)),
            np.empty((2, len(frames), len(rows))),
        )
        for place, result in enumerate(map(self.fetch, frames)):
            displacement[place] = result["warps"][rows, :, 0] * np.float64(self.job.scale)
            if isinstance(self.job.plan, Plan):
                quality[place], drift[place] = result["quality"][rows], result["drift"][rows] * self.job.scale
        of_subsets = {"quality": quality, "drift": drift} if isinstance(self.job.plan, Plan) else {}
        return {"displacement": displacement} | of_subsets

    @cached_property
    def header(self) -> dict[str, Any]:
        """All but those arrays. The warnings are given here."""
        job, (kept, _, outline) = self.job, self.parts
        points = job.plan.points[kept]
        warn_of_tracks(job, kept, outline, lambda frame: self.fetch(frame)["warps"][..., 0], self._drift)
        some = np.unique(spread_out(np.arange(len(points)), _SAMPLE))
        sample = job.measurement(points[some], **self.arrays(job.frames, some))
        lengths = {"points": points, "outline": outline}
        return carried_over(sample) | {
            name: each * job.scale for name, each in lengths.items() if each is not None
        }

    def _drift(self, frame: int) -> np.ndarray:
        return self.fetch(frame)["drift"]

    def whole(self) -> Measurement:
        return Measurement(**self.header, **self.arrays(self.job.frames))

    def summary(self) -> dict[str, str]:
        job, kept = self.job, self.parts.kept
        shares = [np.isfinite(self.fetch(frame)["warps"][kept, 0, 0]).mean() for frame in job.frames]
        rows = {
            "pictures": f"{len(job.frames)}, of {job.levels.shape[1]} x {job.levels.shape[0]} px",
            "reference": job.pictures.name(job.reference),
        }
        if isinstance(job.plan, Dots):
            rows["points"] = f"{kept.sum()} dots, about {job.plan.diameter:.0f} px across, as markers"
        else:
            rows |= self._of_subsets(job.plan)
        rows["tracked"] = (
            f"{np.mean(shares):.1%} of these points' values, and {min(shares):.1%} in the worst image"
        )
        return rows | ({"forces": f"{job.record.path} ({job.record.title})"} if job.record else {})

    def _of_subsets(self, plan: Plan) -> dict[str, str]:
        job, (kept, foreign, outline) = self.job, self.parts
        references = {job.reference, *(int(self.fetch(frame)["goes_on_from"][2]) for frame in job.frames)}
        rows = {
            "speckle": f"about {1.5 * plan.grain:.0f} px across" + (", and faint" if plan.faint else ""),
            "subset": f"{plan.subset} px",
            "step": f"{plan.step} px",
            "points": f"{kept.sum()}, in {plan.region}",
        }
        if foreign.any():
            rows["left out"] = f"{foreign.sum()} points on or beside grips or the background"
        if outline is not None:
            share = covered_share(outline, plan.points[kept], plan.subset)
            rows["covered"] = f"{share:.0%} of the specimen"
        if plan.pattern is not None:
            rows["fixed pattern"] = f"{plan.pattern.std():.2g} grey levels (RMS), taken from every image"
        rows["references"] = f"{len(references)}"
        if len(references) > 1:
            drift = largest_drift(job.frames, kept, self._drift)
            rows["references"] += f", with {drift:.2f} px of drift left after matching back to the first"
        return rows
