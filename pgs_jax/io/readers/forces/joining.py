"""Joins a force record to the frames, giving stress, protocol and load ratio."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from pgs_jax.data import Measurement, Prediction
from pgs_jax.errors import PgsError, warn
from pgs_jax.io.readers.forces.records import ForceRecord
from pgs_jax.io.readers.forces.sizes import specimen_size
from pgs_jax.io.readers.options import ReadOptions
from pgs_jax.io.readers.tables.units import MILLIMETRES, NEWTONS, factor, standard_unit

_SAME_TIME = 1e-6
_RATIO_IN_LABEL = re.compile(r"(?<![\d:.])(\d+(?:\.\d+)?) ?: ?(\d+(?:\.\d+)?)(?![\d:])")


def with_forces(
    data: Measurement,
    record: ForceRecord,
    options: ReadOptions,
    *,
    numbers: np.ndarray | None = None,
    names: Sequence[str] = (),
    rows: np.ndarray | None = None,
    reference_time: float | None = None,
    rakes_in_image: np.ndarray | None = None,
) -> Measurement:
    """`data` with the record's loads.

    Frames have the (F,) `numbers`, and images or files of these `names`. Forces that came with the frames
    need no joining: `rows` (F,) says which sample is whose. The specimen's size is looked up at the
    `reference_time`, and compared with the distance (2,) of the `rakes_in_image`, in mm.
    """
    if isinstance(data, Prediction):
        raise PgsError(f"{record.path}: a prediction's stress is the model's. Add forces to the measurement.")
    if rows is None:
        clock, instants = _common_clock(data, record, options, numbers, names)
    else:
        clock, instants = np.arange(len(record.force)), rows
    covered = (instants >= clock[0] - _SAME_TIME) & (instants <= clock[-1] + _SAME_TIME)
    if not covered.any():
        raise PgsError(
            f"{record.path}: no frame lies within the force record ({clock[0]:g} to {clock[-1]:g}; frames at "
            f"{instants[0]:g} to {instants[-1]:g}). Check the file, and see --time-offset."
        )
    if not covered.all():
        warn(
            f"{record.path}: {(~covered).sum()} of {len(covered)} frames lie outside the force record, so "
            "their stress is NaN. If the two clocks differ, give --time-offset."
        )

    force = _on_axes(record, data, options)
    if options.tare:
        force = force - force[np.isfinite(force).argmax(axis=0), (0, 1)]
    nearest = np.interp(np.nan_to_num(instants), clock, np.arange(len(clock))).round().astype(int)
    if reference_time is not None and record.time is not None and clock is record.time:
        reference_row = int(np.abs(record.time - reference_time - options.time_offset).argmin())
    else:
        reference_row = 0 if (at_rest := reference_among(data)) is None else nearest[at_rest]
    lengths = specimen_size(record, force, options, reference_row, rakes_in_image)
    load = force / (lengths[::-1] if lengths else 1.0)  # The x force acts on an edge as long as the y side.
    changes: dict = {}
    if (
        data.time is None and record.time is not None
    ):  # The frames were found in the record by name or number.
        changes["time"] = np.where(covered, record.time[nearest], np.nan)
    if record.protocol is not None:
        changes["protocol"] = np.where(covered, record.protocol[nearest], "").astype(str)
    if record.protocol is not None or data.load_ratio is None:
        labels = record.protocol
        if labels is None:  # The frames' own labels then divide the record.
            own = np.full(data.n_frames, "") if data.protocol is None else data.protocol
            order = np.flatnonzero(covered)[np.argsort(instants[covered])]
            labels = own[order[np.interp(clock, instants[order], np.arange(len(order))).round().astype(int)]]
        changes["load_ratio"] = np.where(
            covered[:, None], _ratios(labels, load, record.travel)[nearest], np.nan
        )

    if options.thickness is None or lengths is None:
        missing = ["--thickness"] * (options.thickness is None) + ["--specimen-size LX LY"] * (
            lengths is None
        )
        if options.thickness is not None:
            raise PgsError(
                f"{record.path}: it does not hold the specimen's size. "
                f"Give {missing[0]} (or --gauge-lengths), in mm."
            )
        warn(f"{record.path}: no stress was computed. It needs {' and '.join(missing)}, in mm.")
    else:
        stress = np.stack([_sampled(instants, clock, channel) for channel in load.T], axis=1)
        changes["stress"] = 1e3 * _newtons(record, options) * stress / options.thickness
        changes["stress_unit"] = "kPa"
        # Sizes are kept in the data's unit, which for pixels is not known.
        per_unit = MILLIMETRES.get(standard_unit(data.length_unit) or "mm")
        changes["thickness"] = per_unit and options.thickness / per_unit
        changes["gauge_lengths"] = per_unit and np.divide(lengths, per_unit)
    if "stress" in changes or (record.unit or standard_unit(options.force_unit)) in NEWTONS:
        sampled = np.stack([_sampled(instants, clock, channel) for channel in force.T], axis=1)
        changes["force"] = _newtons(record, options) * sampled
    return dataclasses.replace(data, **changes)


def reference_among(data: Measurement) -> int | None:
    """The frame that has moved least, if it is the reference or close to it."""
    some = data.displacement[:, :: data.n_points // 200 + 1]
    counts = np.isfinite(some).sum(axis=(1, 2))
    motion = np.nansum(np.abs(some), axis=(1, 2)) / counts.clip(1)
    least = int(np.where(counts > 0, motion, np.inf).argmin())
    return least if motion[least] <= 0.1 * motion.max() else None


def _common_clock(
    data: Measurement,
    record: ForceRecord,
    options: ReadOptions,
    numbers: np.ndarray | None,
    names: Sequence[str],
) -> tuple[np.ndarray, np.ndarray]:
    """Where the (K,) samples and the (F,) frames lie on one axis: image names, else time, else numbers."""
    rows = np.arange(len(record.force), dtype=float)
    if record.image is not None and not options.time_offset:
        row_of = {_stems(image)[0]: row for row, image in zip(rows, record.image, strict=True) if image}
        found = np.array(
            [next((row_of[stem] for stem in _stems(name) if stem in row_of), np.nan) for name in names]
        )
        if np.isfinite(found).any() and len(set(names)) == data.n_frames:
            return rows, found
    if record.time is not None and data.time is not None:
        return record.time, data.time + options.time_offset
    if record.frame is not None and numbers is not None and (np.diff(record.frame) > 0).all():
        if record.counted:
            warn(f"{record.path}: row n was taken to belong to frame n. To join by time, give --frame-rate.")
        return record.frame, numbers
    if record.time is None:
        raise PgsError(f"{record.path}: it has no times. Name their column with --force-columns time=NAME.")
    raise PgsError(f"{record.path}: forces are joined by time, but the frames have none. Give --frame-rate.")


def _stems(name: str) -> list[str]:
    """A file's name without its folder and endings; then also without the words that a program may add."""
    stem = re.sub(r"(\.[a-z][a-z0-9]{1,4})+$", "", re.split(r"[\\/]", name.lower())[-1])
    return [stem, re.sub(r"(?<=\d)[_\-. ][a-z_]+$", "", stem)]


def _sampled(instants: np.ndarray, clock: np.ndarray, channel: np.ndarray) -> np.ndarray:
    """A (K,) channel at the (F,) instants: interpolated between its samples, NaN beyond them."""
    clock, channel = clock[~np.isnan(channel)], channel[~np.isnan(channel)]
    if not len(clock):
        return np.full(len(instants), np.nan)
    within = (instants >= clock[0] - _SAME_TIME) & (instants <= clock[-1] + _SAME_TIME)
    return np.where(within, np.interp(instants, clock, channel), np.nan)


def _newtons(record: ForceRecord, options: ReadOptions) -> float:
    asked = standard_unit(options.force_unit)
    if asked and record.unit in NEWTONS and asked != record.unit:
        raise PgsError(f"{record.path}: its forces are in {record.unit}, not {asked}. Drop --force-unit.")
    if (unit := record.unit or asked) is None:
        raise PgsError(f"{record.path}: it names no unit for its forces. Give --force-unit, such as N or mN.")
    return factor(unit, NEWTONS, record.path, "force")


def _on_axes(record: ForceRecord, data: Measurement, options: ReadOptions) -> np.ndarray:
    """(K, 2) forces along x and y. A single channel goes to the axis that stretches more, unless told."""
    if record.force.shape[1] == 2:
        return record.force
    axis = options.force_axis
    if axis == "auto":
        stretches = np.zeros(2)
        for motion, tracked in zip(data.displacement, ~data.lost, strict=True):
            if tracked.sum() > 2:
                centred = data.points[tracked] - data.points[tracked].mean(axis=0)
                stretches += np.diag(np.linalg.lstsq(centred, motion[tracked])[0])
        axis = "y" if np.nansum(record.force) * (stretches[1] - stretches[0]) > 0 else "x"
        warn(
            f"{record.path}: its one force was taken to act along {axis}, from the stretch. See --force-axis."
        )
    force = np.full((len(record.force), 2), np.nan)
    force[:, "xy".index(axis)] = record.force[:, 0]
    return force


def _ratios(labels: np.ndarray, load: np.ndarray, travel: np.ndarray | None) -> np.ndarray:
    """(K, 2) each sample's protocol ratio, at most 1: as its label states, else that of its peak loads."""
    names, group = np.unique(labels, return_inverse=True)
    peaks = np.zeros((len(names), 4))
    np.fmax.at(peaks, group, np.hstack([load, load if travel is None else travel]))
    ratios = peaks[:, :2].copy()
    for ratio, name, peak in zip(ratios, names, peaks, strict=True):
        if match := _RATIO_IN_LABEL.search(name):
            stated = np.array(match.groups(), float)
            # A label may be y : x or a time of day. Loads or travel must bear it out.
            if stated.any() and (np.diff(stated) * (peak[1::2] - peak[0::2]) >= 0).any() and peak[:2].all():
                ratio[:] = stated
    largest = ratios.max(axis=1, keepdims=True)
    return (ratios / np.where(largest > 0, largest, np.nan))[group]
