"""From pictures to a Measurement, in memory or from file to file."""

import dataclasses
import hashlib
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from pgs_jax.data import Measurement, Progress, carried_over
from pgs_jax.errors import PgsError, PgsWarning, about, warn
from pgs_jax.geometry import spread_out
from pgs_jax.io.atomic import PathLike, check_not_input
from pgs_jax.io.camera.loads import with_times_and_loads
from pgs_jax.io.exports.write import check_export, export
from pgs_jax.io.pictures import Pictures, Unreadable, open_pictures, read_mask
from pgs_jax.io.readers.forces.records import ForceRecord, force_files, read_forces
from pgs_jax.io.readers.inputs import Inputs
from pgs_jax.io.readers.options import ReadOptions
from pgs_jax.io.readers.reference import check_reference
from pgs_jax.io.readers.selection import frame_indices, scale_and_unit
from pgs_jax.io.store.containers import HDF5_SUFFIXES, entries_for
from pgs_jax.io.store.stream import Parts
from pgs_jax.tracking.plan import Plan, plan_tracking
from pgs_jax.tracking.series import Tracked, follow, specimen_points

_FOR_EXPORTS = ("format", "columns", "coordinates", "displacement_scale", "zeros", "plane", "planar")
_KEPT_SIDE = 900
"""The most pixels along a side of the picture that is stored for reports."""
_SAMPLE = 64
"""Points that are enough to tell along which axis a lone force pulls."""


@dataclass(frozen=True, kw_only=True)
class TrackConfig:
    """How to track. Whatever is not given is chosen from the speckle, and printed."""

    subset: int | None = None
    """The side of the square that is matched, in pixels."""
    step: int | None = None
    """The distance between points, in pixels."""
    mask: Path | None = None
    """A picture that is white on the specimen in the reference picture, and black elsewhere."""


def track(
    pictures: Any,
    options: ReadOptions | None = None,
    *,
    subset: int | None = None,
    step: int | None = None,
    mask: Any = None,
    progress: Progress | None = None,
) -> Measurement:
    """Correlate one camera's pictures. Whatever is not given is chosen from the reference picture.

    Args:
        pictures: files, a folder or a pattern; or arrays (H, W) or (H, W, colours).
        options: the scale, region, reference frame and forces. A force file in the folder is joined.
        subset: the side of the square that is matched, in pixels.
        step: the distance between points, in pixels.
        mask: a picture or an array (H, W) that is bright on the specimen in the reference picture.
        progress: called with the pictures done and their total.

    Returns:
        A frame for each picture, the reference included, with NaN at lost points. Pixel centres are whole
        numbers, and y points down.
    """
    job, results = _job(pictures, options or ReadOptions(), subset, step, mask), dict[int, Tracked]()
    for frame, result in job.results(results.get, progress):
        results[frame] = result
    return _Outcome(job, results.__getitem__).whole()


def track_files(
    inputs: Inputs,
    output: PathLike,
    options: ReadOptions | None = None,
    *,
    subset: int | None = None,
    step: int | None = None,
    mask: PathLike | None = None,
    progress: Progress | None = None,
) -> dict[str, str]:
    """What `pgs track` does, with a summary. Each picture's result goes to disk, so a killed run resumes."""
    check_export(output)
    job = _job(inputs, options or ReadOptions(), subset, step, mask)
    check_not_input(output, [*job.pictures.paths, *([job.record.path] if job.record else [])])
    parts = Parts(output, job.fingerprint)
    finished = set(parts.finished()) & set(job.frames)
    resumed = {"resumed": f"{len(finished)} pictures were tracked already"} if finished else {}

    def stored(frame: int) -> Tracked:
        return parts.read(frame, lambda _: True)

    for frame, result in job.results(lambda frame: stored(frame) if frame in finished else None, progress):
        parts.write(frame, result)
        finished.add(frame)
    outcome = _Outcome(job, stored)
    summary = outcome.summary()
    if Path(output).suffix.lower() in HDF5_SUFFIXES:
        rows = ((np.array([row]), outcome.arrays([frame])) for row, frame in enumerate(job.frames))
        parts.write_store(entries_for(Measurement, outcome.header), rows, len(job.frames))
    else:
        export(outcome.whole(), output)
        parts.clear()
    return summary | resumed | {"wrote": str(output)}


def rejoined(earlier: Measurement, inputs: Inputs, options: ReadOptions, **tracking: Any) -> Measurement:
    """What tracking the same pictures in the same way would give, with another scale or other forces."""
    job = _job(inputs, options, **tracking)
    assert earlier.subset is not None
    before = earlier.subset / job.plan.subset
    _warn_of_losses(job, dict(zip(job.frames, (~earlier.lost).mean(axis=1), strict=True)))
    displacement = earlier.displacement * (job.scale / before)
    return job.measurement(
        np.rint(earlier.points / before), displacement=displacement, quality=earlier.quality
    )


@dataclass(frozen=True, eq=False)
class _Job:
    pictures: Pictures
    options: ReadOptions
    plan: Plan
    reference: int
    levels: np.ndarray
    """(H, W) of the reference."""
    frames: list[int]
    scale: float
    unit: str | None
    record: ForceRecord | None

    @property
    def fingerprint(self) -> str:
        """Equal for two runs only if their pictures' results can be mixed."""
        files = [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in self.pictures.paths]
        settings = repr([version("pgs-jax"), files, self.reference, self.frames, self.plan.subset])
        return hashlib.sha256(
            settings.encode() + self.plan.points.tobytes() + self.plan.usable.tobytes()
        ).hexdigest()

    def results(
        self, earlier: Callable[[int], Tracked | None], progress: Progress | None
    ) -> Iterator[tuple[int, Tracked]]:
        for frame, result in follow(self.plan, self._load, self.reference, self.frames, earlier):
            yield frame, result
            if progress:
                done = sum(self.reference <= each for each in self.frames) if frame < self.reference else 0
                low, high = sorted((frame, self.reference))
                done += sum(low <= each < high + (frame >= self.reference) for each in self.frames)
                progress(done, len(self.frames))

    def _load(self, frame: int) -> np.ndarray | None:
        try:
            return self.levels if frame == self.reference else self.pictures.grey(frame)
        except Unreadable:  # `_Outcome` names it, also if an earlier run met it
            return None

    def measurement(self, points: np.ndarray, **arrays: Any) -> Measurement:
        """Of points (n, 2) in pixels and the frames' arrays, with the times, the loads and the picture."""
        options = self.options
        height, width = self.levels.shape
        data = Measurement(
            points=points * self.scale,
            **arrays,
            length_unit=self.unit,
            y_down=options.y_axis != "up",
            source=f"{'simulated ' if self.pictures.simulated else ''}pictures, tracked by pgs-jax",
            subset=self.plan.subset * self.scale,
            picture=_reduced(self.levels),
            picture_extent=(np.array([0, width, 0, height]) - 0.5) * self.scale,
        )
        return with_times_and_loads(
            data, self.pictures, self.record, options, frames=self.frames, reference=self.reference
        )


def _job(inputs: Any, options: ReadOptions, subset: int | None, step: int | None, mask: Any) -> _Job:
    """Every check and choice that can be made before the long work."""
    for name in _FOR_EXPORTS:
        if getattr(options, name) != getattr(ReadOptions(), name):
            raise PgsError(
                f"--{name.replace('_', '-')} is for a DIC program's exports, not pictures. Drop it."
            )
    pictures = open_pictures(inputs, leave_out=mask if isinstance(mask, str | Path) else None)
    place = pictures.paths[0].parent if pictures.paths else Path("the pictures")
    check_reference(options.reference_frame or 0, len(pictures), place)
    reference = (options.reference_frame or 0) % len(pictures)
    frames = frame_indices(options.frames, len(pictures), place).tolist()
    scale, unit = scale_and_unit("px", options, place)
    try:
        levels = pictures.grey(reference)
    except Unreadable as error:
        raise PgsError(f"{error} It is the reference: choose another with --reference-frame.") from None
    painted = None if mask is None else read_mask(mask, levels.shape)
    roi: Any = options.roi and tuple(np.divide(options.roi, scale))
    with about(pictures.name(reference)):
        plan = plan_tracking(levels, subset, step, painted, roi)
    job = _Job(pictures, options, plan, reference, levels, frames, scale, unit, None)
    return _with_record(job, place)


def _with_record(job: _Job, place: Path) -> _Job:
    """With the force record that was given or lies among the pictures, if it can be joined to them."""
    options = job.options
    sized = options.thickness or options.specimen_size or options.gauge_lengths
    wanted = options.forces or sized or options.time_offset or options.force_columns or options.tare
    logs = [options.forces] if options.forces else force_files(job.pictures.others, options)
    try:
        if len(logs) > 1:
            raise PgsError(
                f"{place}: {logs[0].name} and {logs[1].name} both hold forces. Choose with --forces."
            )
        if not logs and wanted:
            raise PgsError(
                f"{place}: it holds no forces for --thickness and the like to act on. Give --forces FILE."
            )
        joined = dataclasses.replace(job, record=read_forces(logs[0], options) if logs else None)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PgsWarning)  # the true join repeats them
            joined.measurement(np.zeros((1, 2)), displacement=np.zeros((len(job.frames), 1, 2)))
    except PgsError as error:
        if wanted:
            raise
        warn(f"no forces were joined. {error}")
        return job
    return joined


@dataclass(frozen=True, eq=False)
class _Outcome:
    """A finished job, whose frames are fetched one at a time."""

    job: _Job
    fetch: Callable[[int], Tracked]

    @cached_property
    def kept(self) -> np.ndarray:
        """(N,) the plan's points that are on the specimen."""
        job = self.job
        moved = [frame for frame in job.frames if frame != job.reference]
        kept = specimen_points(job.plan, (self.fetch(frame)["warps"][..., 0] for frame in moved))
        if moved and not kept.any():
            raise PgsError(
                f"{job.pictures.name(moved[0])}: no point of the reference was found in it, or in any other "
                "picture. Check that they show one speckled specimen, or try a larger --subset."
            )
        return kept if moved else ~kept

    def arrays(self, frames: list[int], points: Any = slice(None)) -> Mapping[str, Any]:
        """The store's arrays for some frames, at some of the kept points."""
        rows = np.flatnonzero(self.kept)[points]
        displacement, quality = np.empty((len(frames), len(rows), 2)), np.empty((len(frames), len(rows)))
        for place, result in enumerate(map(self.fetch, frames)):
            displacement[place], quality[place] = result["warps"][rows, :, 0], result["quality"][rows]
        return {"displacement": displacement * self.job.scale, "quality": quality}

    @cached_property
    def header(self) -> dict[str, Any]:
        """All but those arrays. Lost pictures are told here."""
        job, points = self.job, self.job.plan.points[self.kept]
        _warn_of_losses(job, self._shares)
        some = np.unique(spread_out(np.arange(len(points)), _SAMPLE))
        sample = job.measurement(points[some], **self.arrays(job.frames, some))
        return carried_over(sample) | {"points": points * job.scale}

    @cached_property
    def _shares(self) -> dict[int, float]:
        """Of the kept points that each frame has."""
        return {
            frame: np.isfinite(self.fetch(frame)["quality"][self.kept]).mean() for frame in self.job.frames
        }

    def whole(self) -> Measurement:
        return Measurement(**self.header, **self.arrays(self.job.frames))

    def summary(self) -> dict[str, str]:
        job, plan, shares = self.job, self.job.plan, list(self._shares.values())
        references = {job.reference, *(int(self.fetch(frame)["goes_on_from"][2]) for frame in job.frames)}
        rows = {
            "pictures": f"{len(job.frames)}, of {job.levels.shape[1]} x {job.levels.shape[0]} px",
            "reference": job.pictures.name(job.reference),
            "speckle": f"about {1.5 * plan.grain:.0f} px across" + (", and faint" if plan.faint else ""),
            "subset": f"{plan.subset} px",
            "step": f"{plan.step} px",
            "points": f"{self.kept.sum()}, in {plan.region}",
            "references": f"{len(references)}"
            + (": the look changed, and errors add up at each" if len(references) > 1 else ""),
            "tracked": f"{np.mean(shares):.1%} of the values, and {min(shares):.1%} in the worst picture",
        }
        return rows | ({"forces": f"{job.record.path} ({job.record.title})"} if job.record else {})


def _warn_of_losses(job: _Job, shares: Mapping[int, float]) -> None:
    """From the share of the points that each frame has."""
    for frame, share in shares.items():
        if share == 0:
            warn(f"{_why_lost(job.pictures, frame)} Its frame is lost.")
    if poor := [frame for frame, share in shares.items() if 0 < share < 0.5]:
        warn(
            f"over half the points are lost in {len(poor)} pictures, from {job.pictures.name(poor[0])}. "
            "Check the focus, the light and the speckle there, or try a larger --subset."
        )


def _why_lost(pictures: Pictures, frame: int) -> str:
    try:
        pictures.grey(frame)
    except Unreadable as error:
        return str(error)
    return f"{pictures.name(frame)}: no point was found in it."


def _reduced(levels: np.ndarray) -> np.ndarray:
    """A picture in 8 bits, small enough for a page."""
    image = Image.fromarray(np.rint(255 * (levels - levels.min()) / np.ptp(levels)).astype(np.uint8))
    image.thumbnail((_KEPT_SIDE, _KEPT_SIDE))
    return np.asarray(image)
