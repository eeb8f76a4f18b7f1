"""Measure a series from one of its own frames."""

import dataclasses
from pathlib import Path

import numpy as np

from pgs_jax.data import Measurement
from pgs_jax.errors import PgsError, warn


def check_reference(frame: int, count: int, path: Path) -> None:
    if not -count <= frame < count:
        raise PgsError(
            f"{path}: there is no --reference-frame {frame}. Its frames count from 0 to {count - 1}; -1 is "
            "the last."
        )


def from_frame(data: Measurement, frame: int, path: Path) -> Measurement:
    """The same motion, with the points where that frame has them. Loads and sizes stay as they are."""
    if type(data) is not Measurement:
        raise PgsError(
            f"{path}: it is a result, whose strain belongs to its own reference. "
            "Give --reference-frame to `pgs smooth`, with the measurement that it came from."
        )
    check_reference(frame, data.n_frames, path)
    lost = data.lost
    if lost[frame].all():
        raise PgsError(f"{path}: every point is lost in --reference-frame {frame}. Choose another.")
    if dropped := int((lost[frame] & ~lost.all(axis=0)).sum()):
        warn(
            f"{path}: {dropped} points are lost in frame {frame}, so they have no reference and are left out."
        )
    data = data.select(points=~lost[frame])
    changes = {
        "points": data.points + data.displacement[frame],
        "displacement": data.displacement - data.displacement[frame],
    }
    if np.any(data.displacement[frame]):  # the image and the outline are of the old reference
        data = dataclasses.replace(data, picture=None, picture_extent=None, outline=None)
    if data.drift is not None:  # drift is a random walk, whose variance grows between the two frames
        changes["drift"] = np.sqrt(np.abs(data.drift**2 - data.drift[frame] ** 2))
    if data.z is not None and data.w is not None:
        changes |= {"z": data.z + data.w[frame], "w": data.w - data.w[frame]}
    return dataclasses.replace(data, **changes)  # type: ignore[arg-type]
