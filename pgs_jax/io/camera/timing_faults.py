"""Images that a camera dropped or doubled, seen in the motion against the time and the force.

One step then moves twice as far as those round it, or not at all, while the force keeps its pace. A hold, a
pause, a reversal or a change of speed shows in the force too, and so is no fault.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from pgs_jax.data import Measurement
from pgs_jax.kinematics import green_lagrange, hencky

_AROUND = 5
"""A step is compared with the others in a run of so many."""
_SCATTER, _GROWTH = 0.12, 0.5
"""How far their logarithms may lie from a line, and its steepest slope. A tissue's force grows by less."""
_NEAR = 0.3
"""How close a fault is to whole periods, and the force to its pace."""
_CLEAR = 3.0
"""A step must be so many times the series' roughness, so that noise mimics no fault."""


def missed_periods(data: Measurement, period: float) -> np.ndarray:
    """(F,) whole periods that passed before each frame beyond what its time says; -1 for a duplicate."""
    missed = np.zeros(data.n_frames, int)
    if data.time is None or data.force is None:
        return missed
    strain, force = _mean_strain(data), data.force[:, np.isfinite(data.force).any(axis=0)]
    frames = np.flatnonzero(np.isfinite(np.c_[strain, force, data.time]).all(axis=1))
    steps = np.diff(data.time[frames])
    if len(steps) < _AROUND or steps.min() <= 0:
        return missed
    moved, loaded = _steps_over_pace(strain[frames], force[frames], steps)
    surplus = (moved - 1) * steps / period
    whole = np.nan_to_num(surplus).round()
    faulty = (np.abs(surplus - whole) < _NEAR) & (moved > -_NEAR) & (np.abs(loaded - 1) < _NEAR)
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


def _steps_over_pace(strain: np.ndarray, force: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """(2, T - 1) each step of the strain (T, 3) and of the force (T, k), over what its neighbours suggest.

    It is NaN where they keep no pace.
    """
    rates = [np.diff(series, axis=0) / steps[:, None] for series in (strain, force)]
    roughness = [np.quantile(np.linalg.norm(np.diff(each, 2, axis=0), axis=1), 0.25) for each in rates]
    ratios = np.full((2, len(steps)), np.nan)
    for step in range(len(steps)):
        first = int(np.clip(step - _AROUND // 2, 0, len(steps) - _AROUND))
        others = [each for each in range(first, first + _AROUND) if each != step]
        # One neighbour may be off, as at a reversal, or where a camera catches up after a duplicate.
        readings = []
        for neighbours in combinations(others, len(others) - 1):
            found = [
                _over_pace(each, step, np.array(neighbours), _CLEAR * rough)
                for each, rough in zip(rates, roughness, strict=True)
            ]
            readings += [found] if np.isfinite(found[0]) else []
        # A step that any steady neighbours explain is no fault.
        ratios[:, step] = min(readings, key=lambda found: abs(found[0] - 1), default=np.nan)
    return ratios


def _over_pace(rates: np.ndarray, step: int, neighbours: np.ndarray, slowest: float) -> float:
    """One of the rates (T - 1, k) over the trend of its neighbours', if they have one above the `slowest`."""
    mean = rates[neighbours].mean(axis=0)
    if (size := np.linalg.norm(mean)) <= slowest:
        return np.nan
    speeds = rates[neighbours] @ mean / size
    if speeds.min() <= 0:
        return np.nan
    growth, at_step = np.polyfit(neighbours - step, np.log(speeds), 1)
    scatter = np.abs(np.log(speeds) - at_step - growth * (neighbours - step)).max()
    is_steady = scatter < _SCATTER and abs(growth) < _GROWTH
    return float(rates[step] @ mean / size / np.exp(at_step)) if is_steady else np.nan
