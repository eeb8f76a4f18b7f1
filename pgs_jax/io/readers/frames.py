"""What every reader hands over: frames of points, and the conventions of their format."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pgs_jax.errors import PgsError

ONE_CAMERA = (
    "these are one camera's pixels from a stereo run, so perspective and motion out of the plane count as "
    "strain."
)


class NotAField(PgsError):
    """A sound file that holds something other than a displacement field."""


class Companion(NotAField):
    """A file that is read together with another."""


class EmptyStage(NotAField):
    """A frame's file in which nothing was tracked."""

    def __init__(self, path: Path) -> None:
        super().__init__(f"{path}: this stage has a header but no points. Export it again if it was tracked.")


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
        zero_masks: a displacement of exactly zero marks a lost point.
        own: a file of this kind is one of our outputs, and gives way even to a minor one.
        caveat: a warning for every use.
        displacement_scale: factors on u and v, for a format whose frames must settle them.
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
    zero_masks: bool = False
    own: bool = False
    caveat: str | None = None
    displacement_scale: Callable[[Sequence["Frame"]], tuple[float, float]] | None = None


@dataclass(frozen=True, kw_only=True)
class Frame:
    """One frame as its file gives it: R points in D = 2 or 3 dimensions.

    Attributes:
        position: (R, D), reference or current.
        displacement: (R, D), or None when only positions were tracked.
        valid: (R,) the file's verdict on each point.
        key: (R, K) what names a point in every frame; None when its position does.
        number: the frame's own number, where the file gives one.
        image: the name of the image that it was measured on.
        forces: each channel's value and unit, by its name.
        subset: the side of the correlator's subset, in the positions' unit.
        overlap: the same in point spacings, for a format that gives it only in pixels.
        strain: (R, 2) the program's own normal strains, only to check the displacement against.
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
    image: str = ""
    forces: Mapping[str, tuple[float, str | None]] = field(default_factory=dict)
    subset: float | None = None
    overlap: float | None = None
    strain: np.ndarray | None = None
    stress: tuple[float, float] | None = None
    stress_unit: str | None = None
    load_ratio: tuple[float, float] | None = None


@dataclass(frozen=True)
class Export:
    """A file whose format is known. `load` reads its frames, from it and `also` from other files.

    With `holds_log`, it is a force file too.
    """

    path: Path
    convention: Convention
    load: Callable[[], list[Frame]]
    also: tuple[Path, ...] = ()
    holds_log: bool = False


def tracked_frames(path: Path, positions: np.ndarray, images: Sequence[str] = ()) -> list[Frame]:
    """From the positions (F, N, 2) of points that keep their order. NaN marks a lost one."""
    count = positions.shape[1]
    valid, key = np.ones(count, bool), np.arange(count, dtype=float)[:, None]
    return [
        Frame(path=path, position=position, displacement=None, valid=valid, key=key, image=image)
        for position, image in zip(positions, images or [""] * len(positions), strict=True)
    ]
