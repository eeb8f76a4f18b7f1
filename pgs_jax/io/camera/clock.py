"""When each image of a series was taken, from its name or its header."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pgs_jax.errors import warn
from pgs_jax.io.camera.image_files import Page
from pgs_jax.io.readers.inputs import counter_in_names
from pgs_jax.io.readers.selection import times_at_rate
from pgs_jax.io.readers.stamps import stamps_in_names

_RATE_TOLERANCE = 0.1
"""A stated frame rate that is this far from the camera's own clock is questioned."""


class Clock(NamedTuple):
    """What the files say of F images."""

    numbers: np.ndarray
    """(F,) the camera's count of each, or else its place in the series."""
    stamps: np.ndarray | None = None
    """(F,) seconds. They never fall, but whole seconds may repeat."""
    origin: str = ""
    """Where the stamps were read, in words."""
    on_machine_clock: bool = False
    """Whether they count from the start of the force record. Else they count from the first image."""
    is_playback: bool = False
    """Whether they are a video's, which a high-speed camera slows down."""

    def times(self, frame_rate: float | None, place: Path) -> np.ndarray | None:
        """(F,) seconds, by a rate if one is given, and else by the stamps."""
        if frame_rate:
            return self._at_rate(frame_rate, place)
        if self.stamps is None:
            return None
        if self.origin == _SAVED:
            warn(
                f"{place}: the images' times were taken from {_SAVED}. If they were exported after the test, "
                "give --frame-rate."
            )
        if self.on_machine_clock or self.is_playback or not _are_whole(self.stamps):
            return self.stamps
        return _between_whole_seconds(self.stamps, self.numbers, place)

    def _at_rate(self, rate: float, place: Path) -> np.ndarray:
        times = times_at_rate(self.numbers, len(self.numbers), rate)
        if self.stamps is None or self.is_playback or self.origin == _SAVED:
            return times
        # Names that hold only a time show a dropped image as a step of two periods.
        periods = np.diff(self.stamps) * rate
        whole = periods.round()
        if np.abs(periods - whole).max() < 0.2 and whole.min() == np.median(whole) == 1:
            return np.r_[0, np.cumsum(whole)] / rate
        span = np.ptp(self.stamps)
        if abs(span - times[-1]) > _RATE_TOLERANCE * span + _are_whole(self.stamps):
            warn(
                f"{place}: at --frame-rate {rate:g} the images span {times[-1]:.4g} s, but {span:.4g} s by "
                f"{self.origin}. The rate was used: drop it to use their own times."
            )
        return times


_SAVED = "the times at which the files were saved"


def clock_of(pages: Sequence[Page]) -> Clock:
    """Of image files in their order. The finest stamps are taken, and the names' before the headers'."""
    paths = [page.path for page in pages]
    a_file_each = len(set(paths)) == len(paths)
    counter = counter_in_names(paths) if a_file_each else None
    numbers = np.array(counter or range(len(pages)), float)
    named = stamps_in_names(paths) if a_file_each else None
    if named and named.on_machine_clock and (np.diff(named.seconds) > 0).all():
        return Clock(numbers, named.seconds, "their names", on_machine_clock=True)
    stated = {
        "their names": named.seconds if named else None,
        "their EXIF headers": _of_headers([page.taken for page in pages], pages),
    }
    if all(stamps is None for stamps in stated.values()):
        stated = {_SAVED: _of_headers([page.saved for page in pages], pages)}
    clocks = [
        Clock(numbers, (stamps - stamps[0]).round(6), origin)
        for origin, stamps in stated.items()
        if stamps is not None and np.ptp(stamps) and (np.diff(stamps) >= 0).all()
    ]
    return min(clocks, key=lambda clock: _are_whole(clock.stamps), default=Clock(numbers))


def _of_headers(stamps: list[float | None], pages: Sequence[Page]) -> np.ndarray | None:
    """(F,) if every sound file has one. A damaged file's lies between its neighbours'."""
    sound = [place for place, page in enumerate(pages) if page.shape]
    if not sound or any(stamps[place] is None for place in sound):
        return None
    return np.interp(np.arange(len(pages)), sound, np.array([stamps[place] for place in sound]))


def _are_whole(stamps: np.ndarray | None) -> bool:
    return stamps is not None and bool(np.mean(stamps == stamps.round()) > 0.8)


def _between_whole_seconds(stamps: np.ndarray, numbers: np.ndarray, place: Path) -> np.ndarray:
    """Times (F,) for stamps (F,) that were cut off at whole seconds."""
    counts, steps = times_at_rate(numbers, len(numbers), 1), np.diff(stamps)
    if steps.min() > 0 and not (steps % np.median(steps)).any():  # a timer that is set in seconds
        return stamps
    period = _steady_period(stamps, counts)
    if period is not None:
        times, taken = period * counts, f"to come evenly, {period:.4g} s apart"
    else:
        _, first, second, shared = np.unique(stamps, True, True, True)
        before = np.arange(len(stamps)) - first[second]
        # The camera started within the first second, so those images lie at its end.
        before[second == 0] += shared.max() - shared[0]
        times, taken = stamps + before / shared.max(), "to come evenly within each second"
    if steps.min() == 0 or stamps[-1] < 100:  # else a second is under 1% of the test
        warn(
            f"{place}: the images' times are whole seconds, so they were taken {taken}. "
            "Give --frame-rate if you know it."
        )
    return times - times[0]


def _steady_period(stamps: np.ndarray, counts: np.ndarray) -> float | None:
    """The seconds a count that fit the stamps (F,) best, if they then all lie within one second."""
    periods = (stamps[-1] + np.linspace(-1, 1, 2001)) / counts[-1]
    spreads = np.array([np.ptp(stamps - period * counts) for period in periods])
    best = spreads.argmin()
    return float(periods[best]) if spreads[best] < 1.05 and periods[best] > 0 else None
