"""How much each frame tells, where the strain is held for long. Host code."""

import numpy as np

from pgs_jax.specimen.pull import SIGNIFICANT, jitter

_WHOLE_FRAMES = 20
"""So many at the start of a hold count in full."""


def importance_of(strain: np.ndarray, clock: np.ndarray) -> np.ndarray:
    """(T,) from 0 to 1, for the strain (T, 3) of one recording at its times (T,).

    A frame that moves counts in full. A hold counts evenly in the logarithm of time, as relaxation runs, so
    its first second is not drowned by its last hour.
    """
    reach = np.ptp(strain, axis=0).max()
    tolerance = max(0.005 * reach, 2 * SIGNIFICANT * min(jitter(strain), 0.01 * reach))
    values, arrivals = strain.tolist(), [0]
    for frame, here in enumerate(values):
        if max(abs(now - then) for now, then in zip(here, values[arrivals[-1]], strict=True)) > tolerance:
            arrivals.append(frame)
    stays = np.diff(arrivals, append=len(strain))
    age = clock - np.repeat(clock[arrivals], stays)
    # A slow ramp also stays near each strain for many frames.
    whole = max(_WHOLE_FRAMES, 3 * np.quantile(stays, 0.25, method="lower"))
    steps = np.diff(clock, prepend=clock[0])
    return np.where(age > 0, np.minimum(whole * steps / np.maximum(age, 1e-300), 1), 1)


def thinned(importance: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` places among frames of this importance (T,), evenly in it, with the first and the last."""
    total = np.cumsum(importance)
    wanted = np.linspace(total[0], total[-1], most)
    places = np.interp(wanted, total, np.arange(len(total))).round().astype(int)
    return np.arange(len(total)) if len(total) <= most else np.unique(places)
