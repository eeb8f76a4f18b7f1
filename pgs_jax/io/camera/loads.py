"""Gives the frames that were tracked in a camera's images their times and their loads."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from pgs_jax.data import MILLIMETRES, Measurement
from pgs_jax.errors import held_warnings, warn
from pgs_jax.io.camera.timing_faults import described, missed_periods
from pgs_jax.io.pictures import Pictures
from pgs_jax.io.readers.forces.joining import with_forces
from pgs_jax.io.readers.forces.records import ForceRecord
from pgs_jax.io.readers.options import ReadOptions

_MOST_TOLD = 5
_FACING = np.cos(np.radians(160))


def with_times_and_loads(
    data: Measurement,
    pictures: Pictures,
    record: ForceRecord | None,
    options: ReadOptions,
    *,
    frames: Sequence[int],
    reference: int,
    rakes: Sequence[tuple[np.ndarray, np.ndarray]] = (),
) -> Measurement:
    """`data` has a frame for each of the images `frames`, and is measured from the image `reference`.

    Each of the `rakes` in that image is its inward direction (2,) and its tips (n, 2), in the data's unit.
    """
    clock, kept = pictures.clock, list(frames)
    # A log that counts the images is a surer guide than a camera's clock, which it does not share.
    counted = record is not None and record.frame is not None and record.time is not None
    by_number = counted and not (options.frame_rate or options.time_offset or clock.on_machine_clock)
    times = None if by_number else clock.times(options.frame_rate, pictures.place)
    data = dataclasses.replace(data, time=None if times is None else times[kept])
    if record is None:
        return data
    names = [pictures.paths[frame].name for frame in kept] if pictures.paths else []

    in_image = _distances(rakes, MILLIMETRES.get(data.length_unit or ""))

    def joined(timed: Measurement) -> Measurement:
        return with_forces(
            timed,
            record,
            options,
            numbers=clock.numbers[kept],
            names=names,
            reference_time=None if times is None else times[reference],
            rakes_in_image=in_image,
        )

    period = 0.0 if times is None else float(np.median(np.diff(times)))
    # A force that is logged less often than the images are taken cannot vouch for one step.
    force_step = np.median(np.diff(record.time)) if record.time is not None and len(record.time) > 1 else 0
    if times is None or period <= force_step / 1.5:
        return joined(data)
    with held_warnings():  # the last join gives them
        missed = missed_periods(joined(data), period)
    # Times that were only counted are mended. Those that the camera or the log states are left as they are.
    mend = bool(options.frame_rate) and record.image is None
    cure = (
        "The times from there on were moved to suit. If that is wrong, join the forces by image name."
        if mend
        else "It may be joined to the wrong force: leave it out with --frames."
    )
    faults = described(missed, lambda frame: pictures.name(kept[frame]))
    for fault in faults[:_MOST_TOLD]:
        warn(f"{fault} {cure}")
    if faults[_MOST_TOLD:]:
        warn(f"{pictures.place}: {len(faults) - _MOST_TOLD} more images seem to be missing or duplicates.")
    return joined(dataclasses.replace(data, time=times[kept] + mend * period * np.cumsum(missed)))


def _distances(
    rakes: Sequence[tuple[np.ndarray, np.ndarray]], millimetres: float | None
) -> np.ndarray | None:
    """(2,) between the tips of facing rakes along x and along y, in mm, if all four show."""
    if len(rakes) != 4 or millimetres is None:
        return None
    inward = np.array([direction for direction, _ in rakes])
    distances = []
    for axis in (0, 1):
        low, high = int(inward[:, axis].argmax()), int(inward[:, axis].argmin())
        if inward[low] @ inward[high] > _FACING:
            return None
        along = (inward[low] - inward[high]) / np.linalg.norm(inward[low] - inward[high])
        distances.append(np.median(rakes[high][1] @ along) - np.median(rakes[low][1] @ along))
    return millimetres * np.array(distances) if min(distances) > 0 else None
