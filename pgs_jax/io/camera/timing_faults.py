"""Images that a camera dropped or doubled, seen in the motion against the time and the force.

One step then moves twice as far as those round it, or not at all, while the force keeps its pace. A hold, a
pause, a reversal or a change of speed shows in the force too, and so is no fault.
"""

from collections.abc import Callable

import numpy as np

from pgs_jax.data import Measurement
from pgs_jax.kinematics import green_lagrange, hencky

_NEIGHBOURS = 2
"""Steps on either side that set the pace."""
_STEADY = 0.25
"""How far a step may lie from that pace, as a share of it."""
_CLEAR = 10.0
"""A pace must be so many times the noise of one frame, so that noise mimics no fault."""


def missed_periods(data: Measurement, period: float) -> np.ndarray:
    """(F,) whole periods that passed before each frame beyond what its time says; -1 for a duplicate."""
    missed = np.zeros(data.n_frames, int)
    if data.time is None or data.force is None:
        return missed
    strain, force = _mean_strain(data), data.force[:, np.isfinite(data.force).any(axis=0)]
    frames = np.flatnonzero(np.isfinite(np.c_[strain, force, data.time]).all(axis=1))
    steps = np.diff(data.time[frames])
    if len(frames) < 2 * _NEIGHBOURS + 2 or steps.min() <= 0:
        return missed
    moved, loaded = (_over_pace(series[frames], steps) for series in (strain, force))
    surplus = (moved - 1) * steps / period
    whole = np.nan_to_num(surplus).round()
    faulty = (np.abs(surplus - whole) < _STEADY) & (moved > -_STEADY) & (np.abs(loaded - 1) < 1.5 * _STEADY)
    missed[frames[1:]] = whole * faulty
    # A specimen that settles in its grips, or has a soft toe, starts with a long step of its own.
    missed[frames[1]] = min(missed[frames[1]], 0)
    return missed


def described(missed: np.ndarray, name: Callable[[int], str]) -> list[str]:
    """A sentence for each fault. `name` gives a frame's image."""
    sentences = []
    for frame in np.flatnonzero(missed).tolist():
        if missed[frame] < 0:
            sentences.append(
                f"{name(frame)} looks like a duplicate of the image before it: the specimen stands still for "
                "one step, while the force goes on."
            )
        elif missed[frame - 1] != -missed[frame]:  # else the camera only caught up after a duplicate
            count = "an image seems" if missed[frame] == 1 else f"{missed[frame]} images seem"
            sentences.append(
                f"{count} to be missing before {name(frame)}: the specimen jumps ahead in one step, while "
                "the force keeps its pace."
            )
    return sentences


def _mean_strain(data: Measurement) -> np.ndarray:
    """(F, 3) logarithmic, of the points that last. It is NaN in a frame that lacks any of them."""
    lost = data.lost
    sound = lost.mean(axis=1) < 0.5
    lasting = np.flatnonzero(~lost[sound].any(axis=0))
    lasting = lasting[:: len(lasting) // 500 + 1]
    strain = np.full((data.n_frames, 3), np.nan)
    if len(lasting) > 2:
        centred = data.points[lasting] - data.points[lasting].mean(axis=0)
        gradient = (np.linalg.pinv(centred) @ data.displacement[sound][:, lasting]).mT
        strain[sound] = hencky(green_lagrange(gradient))
    return strain


def _over_pace(series: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """(T - 1,) each step of a series (T, k) over what its neighbours' pace gives; NaN if they keep none."""
    rates = np.diff(series, axis=0) / steps[:, None]
    # The lower quartile of second differences is 0.8 of the noise, whatever a few faults and turns add.
    noise = np.quantile(np.linalg.norm(np.diff(rates, axis=0), axis=1), 0.25) * np.median(steps) / 0.8
    ratios = np.full(len(steps), np.nan)
    for step in range(len(steps)):
        first = np.clip(step - _NEIGHBOURS, 0, len(steps) - 2 * _NEIGHBOURS - 1)
        around = rates[[each for each in range(first, first + 2 * _NEIGHBOURS + 1) if each != step]]
        pace = np.median(around, axis=0)
        size = np.linalg.norm(pace)
        # One neighbour may be off, as a doubled image is often followed by a dropped one.
        is_steady = np.sum(np.linalg.norm(around - pace, axis=1) > _STEADY * size) <= 1
        if is_steady and size * steps[step] > _CLEAR * noise / 4:
            ratios[step] = rates[step] @ pace / size**2
    return ratios
