"""From pictures to a Measurement, in memory or from file to file."""

import contextlib
import dataclasses
import hashlib
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
from PIL import Image
from scipy.spatial import KDTree

from pgs_jax.data import Measurement, Progress
from pgs_jax.digests import digest_of_code, digest_of_file
from pgs_jax.errors import PgsError, PgsWarning, about, warn
from pgs_jax.geometry import evenly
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
from pgs_jax.tracking.choice import subsets_or_dots
from pgs_jax.tracking.dots import Dots, follow_dots
from pgs_jax.tracking.plan import Plan
from pgs_jax.tracking.sensor import survey_of
from pgs_jax.tracking.series import Tracked, follow
from pgs_jax.workflows.track_outcome import Outcome
from pgs_jax.workflows.track_warnings import warn_of_tracks

_FOR_EXPORTS = ("format", "columns", "coordinates", "displacement_scale", "zeros", "plane", "planar")
_KEPT_SIDE = 900
"""The most pixels along a side of the picture that is stored for reports."""
_SURVEYED = 13
"""Images from all along the series, in which to look for the camera's fixed pattern."""


@dataclass(frozen=True, kw_only=True)
class TrackConfig:
    """How to track. Whatever is not given is chosen from the speckle, and printed."""

    subset: int | None = None
    """The side of the square that is matched, in pixels."""
    step: int | None = None
    """The distance between points, in pixels."""
    mask: Path | None = None
    """A picture that is white on the specimen in the reference picture, and black elsewhere."""
    dots: Literal["auto", "on", "off"] = "auto"
    """Follow ink dots as markers. By default only where the specimen has no speckle."""


def track(
    pictures: Any,
    options: ReadOptions | None = None,
    *,
    subset: int | None = None,
    step: int | None = None,
    mask: Any = None,
    dots: Literal["auto", "on", "off"] = "auto",
    progress: Progress | None = None,
) -> Measurement:
    """Correlate one camera's pictures. Whatever is not given is chosen from the reference picture.

    Args:
        pictures: files, a folder, a pattern or a video; or arrays (H, W) or (H, W, colours).
        options: the scale, region, reference frame and forces. A force file in the folder is joined.
        subset: the side of the square that is matched, in pixels.
        step: the distance between points, in pixels.
        mask: a picture or an array (H, W) that is bright on the specimen in the reference picture.
        dots: whether to follow ink dots as markers. By default only where the specimen has no speckle.
        progress: called with the pictures done and their total.

    Returns:
        A frame for each picture, the reference included, with NaN at lost points. Pixel centres are whole
        numbers, and y points down.
    """
    job, results = _job(pictures, options or ReadOptions(), subset, step, mask, dots), dict[int, Tracked]()
    for frame, result in job.results(results.get, progress):
        results[frame] = result
    return Outcome(job, results.__getitem__).whole()


def track_files(
    inputs: Inputs,
    output: PathLike,
    options: ReadOptions | None = None,
    *,
    subset: int | None = None,
    step: int | None = None,
    mask: PathLike | None = None,
    dots: Literal["auto", "on", "off"] = "auto",
    progress: Progress | None = None,
) -> dict[str, str]:
    """What `pgs track` does, with a summary. Each picture's result goes to disk, so a killed run resumes."""
    check_export(output)
    job = _job(inputs, options or ReadOptions(), subset, step, mask, dots)
    check_not_input(output, [*job.pictures.paths, *([job.record.path] if job.record else [])])
    parts = Parts(output, job.fingerprint)
    finished = set(parts.finished()) & set(job.frames)
    resumed = {"resumed": f"{len(finished)} pictures were tracked already"} if finished else {}

    def stored(frame: int) -> Tracked:
        return parts.read(frame, lambda _: True)

    for frame, result in job.results(lambda frame: stored(frame) if frame in finished else None, progress):
        parts.write(frame, result)
        finished.add(frame)
    outcome = Outcome(job, stored)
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
    assert earlier.picture_extent is not None
    before = np.ptp(earlier.picture_extent[:2]) / job.levels.shape[1]
    rows = KDTree(job.plan.points).query(earlier.points / before)[1]

    def on_plan(values: np.ndarray | None, frame: int) -> np.ndarray:
        """A frame's row of stored values (F, n, ...), in pixels at all the plan's points."""
        assert values is not None
        everywhere = np.full((len(job.plan.points), *values.shape[2:]), np.nan)
        everywhere[rows] = values[job.frames.index(frame)] / before
        return everywhere

    warn_of_tracks(
        job,
        np.isin(np.arange(len(job.plan.points)), rows),
        None if earlier.outline is None else earlier.outline / before,
        partial(on_plan, earlier.displacement),
        partial(on_plan, earlier.drift),
    )
    lengths = {name: getattr(earlier, name) for name in ("displacement", "drift", "outline")}
    rescaled = {name: each * (job.scale / before) for name, each in lengths.items() if each is not None}
    return job.measurement(job.plan.points[rows], quality=earlier.quality, **rescaled)


@dataclass(frozen=True, eq=False)
class _Job:
    pictures: Pictures
    options: ReadOptions
    plan: Plan | Dots
    masked: bool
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
        files = [digest_of_file(path) for path in dict.fromkeys(self.pictures.paths)]
        settings = (
            repr([digest_of_code(), files, self.reference, self.frames]).encode() + self.plan.points.tobytes()
        )
        if isinstance(self.plan, Plan):
            settings += repr(self.plan.subset).encode() + self.plan.usable.tobytes()
        return hashlib.sha256(settings).hexdigest()

    def results(
        self, earlier: Callable[[int], Tracked | None], progress: Progress | None
    ) -> Iterator[tuple[int, Tracked]]:
        if isinstance(self.plan, Dots):
            results = follow_dots(self.plan, self._load, self.reference, self.frames)
        else:
            results = follow(self.plan, self._load, self.reference, self.frames, earlier)
        for frame, result in results:
            yield frame, result
            if progress:
                done = sum(self.reference <= each for each in self.frames) if frame < self.reference else 0
                low, high = sorted((frame, self.reference))
                done += sum(low <= each < high + (frame >= self.reference) for each in self.frames)
                progress(done, len(self.frames))

    def _load(self, frame: int) -> np.ndarray | None:
        try:
            return self.levels if frame == self.reference else self.pictures.grey(frame)
        except Unreadable:  # `Outcome` names it, also if an earlier run met it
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
            subset=self.plan.subset * self.scale if isinstance(self.plan, Plan) else None,
            picture=_reduced(self.levels),
            picture_extent=(np.array([0, width, 0, height]) - 0.5) * self.scale,
        )
        seen = self.plan.rakes if isinstance(self.plan, Plan) else []
        rakes = [(rake.inward, rake.tips * self.scale) for rake in seen]
        return with_times_and_loads(
            data,
            self.pictures,
            self.record,
            options,
            frames=self.frames,
            reference=self.reference,
            rakes=rakes,
        )


def _job(
    inputs: Any, options: ReadOptions, subset: int | None, step: int | None, mask: Any, dots: str
) -> _Job:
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
    others = sorted(set(frames) - {reference}, key=lambda frame: abs(frame - reference))
    surveyed = [others[place] for place in evenly(len(others), _SURVEYED)] if others else []
    survey = survey_of(levels, lambda: _readable(pictures, surveyed))
    following = next(_readable(pictures, others), None)
    with about(pictures.name(reference)):
        plan = subsets_or_dots(levels, following, survey, subset, step, painted, roi, dots)
    job = _Job(pictures, options, plan, mask is not None, reference, levels, frames, scale, unit, None)
    return _with_record(job, place)


def _readable(pictures: Pictures, frames: Iterable[int]) -> Iterator[np.ndarray]:
    """The images (H, W) of those frames that are not damaged."""
    for frame in frames:
        with contextlib.suppress(Unreadable):
            yield pictures.grey(frame)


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


def _reduced(levels: np.ndarray) -> np.ndarray:
    """A picture in 8 bits, small enough for a page."""
    image = Image.fromarray(np.rint(255 * (levels - levels.min()) / np.ptp(levels)).astype(np.uint8))
    image.thumbnail((_KEPT_SIDE, _KEPT_SIDE))
    return np.asarray(image)
