"""What every reader hands over: frames of points, and the conventions of their format."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pgs_jax.errors import PgsError


class NotAField(PgsError):
    """A sound file that holds something other than a displacement field."""


class Unrecognised(PgsError):
    """A file with no sign of being a DIC export."""


@dataclass(frozen=True)
class Convention:
    """How to understand a format.

    Attributes:
        format: its name for --format.
        title: its name for people.
        unit: the length unit, where the file names none.
        y_down: whether y points down; None when that is up to the user.
        current: whether positions are deformed ones, where two frames cannot settle it.
        places_lost: whether the row of a lost point still holds its position.
        minor: a file of this kind gives way to any other export in the same folder.
        by_point: a file holds one point over all frames.
        overlaps: a frame may list a point twice, as overlapping regions do.
        caveat: a warning for every use.
    """

    format: str
    title: str
    unit: str | None = None
    y_down: bool | None = None
    current: bool = False
    places_lost: bool = True
    minor: bool = False
    by_point: bool = False
    overlaps: bool = False
    caveat: str | None = None


@dataclass(frozen=True, kw_only=True)
class Frame:
    """One frame as its file gives it: R points in D = 2 or 3 dimensions.

    Attributes:
        position: (R, D), reference or current.
        displacement: (R, D), or None when only positions were tracked.
        valid: (R,) the file's verdict on each point.
        key: (R, K) what names a point in every frame; None when its position does.
        number: the frame's own number, where the file gives one.
        force: one channel, in `force_unit`.
    """

    path: Path
    position: np.ndarray
    displacement: np.ndarray | None
    valid: np.ndarray
    key: np.ndarray | None = None
    unit: str | None = None
    y_down: bool | None = None
    number: float | None = None
    time: float | None = None
    protocol: str | None = None
    force: float | None = None
    force_unit: str | None = None
    stress: tuple[float, float] | None = None
    stress_unit: str | None = None
    load_ratio: tuple[float, float] | None = None


@dataclass(frozen=True)
class Export:
    """A file whose format is known. `load` reads its frames."""

    path: Path
    convention: Convention
    load: Callable[[], list[Frame]]
