"""From the exports of one series to a Measurement."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pgs_jax.data import Measurement, Progress
from pgs_jax.errors import PgsError, warn
from pgs_jax.io.readers.forces.records import ForceRecord
from pgs_jax.io.readers.frames import Export, Frame
from pgs_jax.io.readers.inputs import names_give_order, numbers_in_names, numbers_repeat
from pgs_jax.io.readers.matching import match
from pgs_jax.io.readers.options import ReadOptions
from pgs_jax.io.readers.plane import position_keys
from pgs_jax.io.readers.selection import inside, scale_and_unit


@dataclass(frozen=True)
class Assembled:
    """A series, with what its files said besides.

    Attributes:
        names: (F,) the file of each frame.
        numbers: (F,) each frame's own number, from its file or its file's name.
        forces: those that came with the frames.
        notes: how it was understood.
    """

    data: Measurement
    names: Sequence[str] = ()
    numbers: np.ndarray | None = None
    forces: ForceRecord | None = None
    notes: dict[str, str] = dataclasses.field(default_factory=dict)


def assemble(
    exports: Sequence[Export], options: ReadOptions, *, listed: bool, progress: Progress | None
) -> Assembled:
    """Load the files, order their frames and match their points. The scale and the region are applied."""
    convention, path = exports[0].convention, exports[0].path
    if convention.caveat:
        warn(f"{path}: {convention.caveat}")
    loaded = []
    for export in exports:
        loaded.append(export.load())
        if progress:
            progress(len(loaded), len(exports))
    _check_alike([own[0] for own in loaded])
    frames = _merged(loaded) if convention.by_point else _ordered(loaded, listed)
    matched = match(frames, convention, options.coordinates)

    first = frames[0]
    unit = first.unit or convention.unit
    y_down = next((frame.y_down for frame in frames if frame.y_down is not None), convention.y_down)
    scale, new_unit = scale_and_unit(unit, options, path)
    points, displacement = matched.points, matched.displacement
    if options.roi:  # First, because only the region's own shape and plane matter.
        region = inside(points[:, :2] * scale, options.roi, path)
        points, displacement = points[region], displacement[:, region]
    data = Measurement(
        **position_keys(points * scale, displacement * scale, options, path),
        time=_gathered(frames, "time", np.nan),
        protocol=_gathered(frames, "protocol", ""),
        stress=_gathered(frames, "stress", (np.nan, np.nan)),
        load_ratio=_gathered(frames, "load_ratio", (np.nan, np.nan)),
        length_unit=new_unit,
        stress_unit=first.stress_unit,
        y_down=y_down if options.y_axis == "auto" else options.y_axis == "down",
        source=convention.title,
    )

    notes = {"positions": "reference, as in the file"}
    if first.displacement is None:
        notes["positions"] = "tracked in the file; displacements are from the first frame"
    elif matched.current:
        notes["positions"] = "deformed in the file; the reference is x - u"
    if matched.unplaced:
        notes["left out"] = f"{matched.unplaced} more, lost from the start and so without a position"
    force = _gathered(frames, "force", np.nan)
    record = None
    if force is not None:
        record = ForceRecord(path=path, title="in the export", force=force[:, None], unit=first.force_unit)
    numbers = _gathered(frames, "number", np.nan)
    if numbers is None and len(frames) == len(exports):
        from_names = numbers_in_names([frame.path for frame in frames])
        numbers = None if from_names is None else np.array(from_names)
    return Assembled(data, [frame.path.name for frame in frames], numbers, record, notes)


def _ordered(loaded: list[list[Frame]], listed: bool) -> list[Frame]:
    """Frames in the order that the files themselves state, else in that of their names."""
    frames = [frame for own in loaded for frame in own]
    paths = [own[0].path for own in loaded]
    if len(frames) > len(loaded):
        if len(loaded) > 1 and not listed and numbers_in_names(paths) is None:
            raise PgsError(
                f"{paths[0]} and {paths[1]}: these are separate series. Give one, or name each to join them."
            )
        if len(loaded) > 1 and not listed:
            warn(f"{paths[0].parent}: {len(paths)} files that each hold a series were joined end to end.")
        return frames
    for stamp in ("number", "time"):
        values = _gathered(frames, stamp, np.nan)
        if values is not None and np.isfinite(values).all() and len(np.unique(values)) == len(frames):
            return [frames[index] for index in np.argsort(values)]
    if numbers_repeat(paths):
        warn(
            f"{paths[0].parent}: the names differ in several numbers, and were ordered by each in turn. "
            "If one counts cameras or specimens, pick one series with a pattern such as '*_0.csv'."
        )
    elif not listed and not names_give_order(paths):
        order = ", ".join(path.name for path in paths[:6]) + ", ..." * (len(paths) > 6)
        warn(f"{paths[0].parent}: the names do not number the frames, which were taken as {order}.")
    return frames


def _merged(loaded: list[list[Frame]]) -> list[Frame]:
    """Whole frames from files that each follow one point."""
    by_number = defaultdict(list)
    for frame in (frame for own in loaded for frame in own):
        by_number[frame.number].append(frame)
    return [
        dataclasses.replace(
            parts[0],
            position=np.concatenate([part.position for part in parts]),
            displacement=np.concatenate([np.asarray(part.displacement) for part in parts]),
            valid=np.concatenate([part.valid for part in parts]),
            key=None,
        )
        for _, parts in sorted(by_number.items())
    ]


def _check_alike(frames: Sequence[Frame]) -> None:
    def traits(frame: Frame) -> dict[str, Any]:
        return {
            "units": (frame.unit, frame.force_unit, frame.stress_unit),
            "columns": (
                frame.position.shape[1],
                frame.key is None or frame.key.shape[1:],
                frame.displacement is None,
            ),
        }

    expected = traits(frames[0])
    for frame in frames:
        for name, value in traits(frame).items():
            if value != expected[name]:
                raise PgsError(
                    f"{frame.path}: its {name} differ from {frames[0].path}'s. "
                    "Give the files of one test, exported alike."
                )


def _gathered(frames: Sequence[Frame], name: str, unknown: Any) -> np.ndarray | None:
    """One value a frame; None when no frame has one."""
    values = [getattr(frame, name) for frame in frames]
    if all(value is None for value in values):
        return None
    array = np.array([unknown if value is None else value for value in values])
    return None if (array == "" if isinstance(unknown, str) else np.isnan(array)).all() else array
