"""The scale, the frames and the region that a user asks for."""

import dataclasses
import math
import re
from pathlib import Path

import numpy as np

from pgs_jax.data import Measurement, drawn_y_down
from pgs_jax.errors import PgsError, warn
from pgs_jax.io.readers.options import ReadOptions
from pgs_jax.io.readers.plane import position_keys
from pgs_jax.io.readers.tables.units import MILLIMETRES, standard_unit


def scale_and_unit(unit: str | None, options: ReadOptions, path: Path) -> tuple[float, str | None]:
    """The factor for lengths now in `unit`, and their unit after it. A known unit is never just renamed."""
    own, asked, scale = standard_unit(unit), standard_unit(options.length_unit), options.scale
    if scale is None:
        if not (own and asked) or own == asked:
            return 1.0, asked or unit
        if own not in MILLIMETRES or asked not in MILLIMETRES:
            raise PgsError(
                f"{path}: it is in {own}. To have it in {asked}, give --scale in {asked} per {own}."
            )
        return MILLIMETRES[own] / MILLIMETRES[asked], asked
    if asked is None and own in MILLIMETRES:
        fitting = (name for name, size in MILLIMETRES.items() if math.isclose(size * scale, MILLIMETRES[own]))
        if (asked := next(fitting, None)) is None:
            warn(f"{path}: it is in {own} already, and --scale multiplies that. See --length-unit.")
    return scale, asked or (own if own in MILLIMETRES else "mm")


def adjusted(data: Measurement, options: ReadOptions, path: Path) -> Measurement:
    """A stored container with the scale, unit, y direction and region that were asked for."""
    if options.columns or options.coordinates == "current" or (options.plane == "fit" and data.z is None):
        raise PgsError(
            f"{path}: it is stored on reference points, so --columns and --coordinates do not apply, and "
            "--plane needs z and w. Drop them."
        )
    if options.displacement_scale or options.zeros == "lost":
        raise PgsError(
            f"{path}: --displacement-scale and --zeros are for exports. Give them with the original files."
        )
    scale, unit = scale_and_unit(data.length_unit, options, path)
    y_down = data.y_down if options.y_axis == "auto" else options.y_axis == "down"
    if scale != 1:
        if type(data) is not Measurement:
            raise PgsError(
                f"{path}: it is a result, whose fitted field and settings are in its own length unit. "
                "Scale the measurement that it came from, and compute it again."
            )
        lengths = {
            name: getattr(data, name)
            for name in (
                "points",
                "displacement",
                "z",
                "w",
                "thickness",
                "gauge_lengths",
                "subset",
                "picture_extent",
                "drift",
                "outline",
            )
        }
        data = dataclasses.replace(
            data, **{name: value * scale for name, value in lengths.items() if value is not None}
        )
    if unit != data.length_unit and y_down is None and drawn_y_down(data):
        y_down = True
    if (unit, y_down) != (data.length_unit, data.y_down):
        data = dataclasses.replace(data, length_unit=unit, y_down=y_down)
    if options.roi:
        data = data.select(points=inside(data.points, options.roi, path))
    if data.z is not None and data.w is not None and (options.planar or options.plane == "fit"):
        if type(data) is not Measurement:
            raise PgsError(
                f"{path}: it is a result, whose strain is along the surface. "
                "Give --planar to `pgs smooth`, with the measurement that it came from."
            )
        in_space = np.column_stack([data.points, data.z]), np.dstack([data.displacement, data.w])
        data = dataclasses.replace(data, **position_keys(*in_space, options, path))
    return data


def frame_indices(wanted: str | None, count: int, path: Path) -> np.ndarray:
    """The frames that text such as "0,10:50:2,-1" picks among `count`."""
    every = np.arange(count)
    if wanted is None:
        return every
    picked = []
    for part in re.split(r"[,\s]+", str(wanted).strip()):
        if not re.fullmatch(r"-?\d{1,9}|(-?\d{1,9})?:(-?\d{1,9})?(:([1-9]\d{0,8})?)?", part):
            raise PgsError(
                f"--frames {wanted!r} is not understood. Give numbers from 0 and START:STOP:STEP ranges that "
                "leave out STOP, such as 0,10:50:2."
            )
        if ":" in part:
            picked.append(every[slice(*(int(end) if end else None for end in part.split(":")))])
        else:
            picked.append(every[[int(part)]] if -count <= int(part) < count else every[:0])
        if not len(picked[-1]):
            raise PgsError(f"{path}: --frames {part} picks nothing. Its frames count from 0 to {count - 1}.")
    return np.unique(np.concatenate(picked))


def times_at_rate(numbers: np.ndarray | None, count: int, rate: float) -> np.ndarray:
    """(F,) seconds from the first frame, by the frames' own numbers if those rise."""
    if numbers is None or not (np.diff(numbers) > 0).all():
        numbers = np.arange(count)
    return (numbers - numbers[0]) / rate


def inside(points: np.ndarray, roi: tuple[float, float, float, float], path: Path) -> np.ndarray:
    """(N,) which of the (N, 2) points lie in the region, edges included."""
    low, high = np.array(roi[0::2]), np.array(roi[1::2])
    slack = 1e-9 * np.abs(points).max()  # So that scaling does not round a point off the edge.
    mask = ((points >= low - slack) & (points <= high + slack)).all(axis=1)
    if not mask.any():
        (x0, y0), (x1, y1) = points.min(axis=0), points.max(axis=0)
        raise PgsError(
            f"{path}: no point lies in --roi {' '.join(map('{:g}'.format, roi))}. Give XMIN XMAX YMIN YMAX "
            f"within x {x0:g} to {x1:g} and y {y0:g} to {y1:g}."
        )
    return mask
