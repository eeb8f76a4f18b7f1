"""Where a specimen tore, read off its load and its mean strain. Host code."""

import numpy as np

_SUDDEN = 3.0
"""A specimen that snaps loses its load this many times faster than the machine ever changed it."""
_SNAPPED, _TORN = 0.3, 0.6
"""The shares of the load before that are left for good after a snap, and after a tear that runs slowly."""
_LENGTHENS = 0.05
"""Of the strain before. The window of a relaxing specimen creeps by less."""


def rupture_frame(load: np.ndarray, strain: np.ndarray, runs: np.ndarray) -> int | None:
    """The first frame from which the specimen is torn, or None.

    Unloading takes the strain back at the machine's pace, and relaxation leaves it where it is. A tear
    drops the load for good, at once or while the specimen goes on lengthening.

    Args:
        load: (F,) its size; NaN where unknown.
        strain: (F,) the size of the best uniform strain; NaN where the specimen is lost.
        runs: (F,) the protocols' numbers. The load may jump from one to the next.
    """
    frames = np.flatnonzero(~np.isnan(load))
    load, strain, runs = load[frames], strain[frames], runs[frames]
    if len(frames) < 5:
        return None
    highest_after = np.r_[np.maximum.accumulate(load[::-1])[::-1][1:], np.inf]
    last_peaks = np.flatnonzero((load > highest_after) & (load > load.max() / 2))
    for peak in last_peaks[last_peaks >= 3]:
        same_run = runs[peak + 1] == runs[peak]
        earlier_falls = -np.diff(load[: peak + 1])[np.diff(runs[: peak + 1]) == 0]
        beyond_scatter = load[peak] - load[peak:].min() > 2 * earlier_falls.max(initial=0)
        if same_run and (
            _snaps(load, peak) or (beyond_scatter and _tears_slowly(load[peak:], strain[peak:]))
        ):
            return int(frames[peak + 1])
    return None


def _snaps(load: np.ndarray, peak: int) -> bool:
    """One image may catch the load half way down."""
    after = load[min(peak + 2, len(load) - 1) :]
    fall, usual = load[peak] - load[peak + 1], np.abs(np.diff(load[: peak + 1])).max()
    fastest = max(fall, load[peak + 1] - after[0])
    return bool(after.max() < _SNAPPED * load[peak] and fastest > _SUDDEN * usual)


def _tears_slowly(load: np.ndarray, strain: np.ndarray) -> bool:
    """Of the frames from a peak on."""
    spent = np.maximum.accumulate(load[::-1])[::-1] < _TORN * load[0]
    longer = strain > (1 + _LENGTHENS) * strain[0]
    never_back = np.fmin.accumulate(strain) > (1 - _LENGTHENS / 2) * strain[0]
    return bool((spent & longer & never_back).any())
