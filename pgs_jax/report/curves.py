"""One number a frame, for the figures and the page."""

import numpy as np

from pgs_jax.data import Measurement, Smoothed
from pgs_jax.errors import PgsError
from pgs_jax.io.exports.fields import mean_over_points


def constrained_axes(result: Smoothed) -> np.ndarray:
    """(F, 2) whether E11 and E22 were kept from being negative."""
    none = np.zeros(result.n_frames, dtype=bool)
    return np.stack([result.diagnostics.get(f"constrained_{axis}", none) for axis in "xy"], axis=1).astype(
        bool
    )


def minimum_strain(strain: np.ndarray, constrained: np.ndarray) -> np.ndarray:
    """(F,) the least of (F, N, 3) strain on the (F, 2) constrained axes, or on both where neither is."""
    watched = constrained | ~constrained.any(axis=1, keepdims=True)
    return np.fmin.reduce(np.where(watched, np.fmin.reduce(strain[..., :2], axis=1), np.nan), axis=1)


def mean_stretch(strain: np.ndarray) -> np.ndarray:
    """(F, 2) mean stretch of the lines that lay along x and y at rest."""
    return mean_over_points(np.sqrt((1 + 2 * strain[..., :2]).clip(min=0)))


def peak_frame(result: Smoothed) -> int:
    """The frame with the largest load: by its stress or force, or else by its strain.

    A series that unloads has its largest load at the reference, where there is no strain to see.
    """
    for load in (result.stress, result.force):
        if load is not None and np.nan_to_num(load).any():
            peak = int(np.nansum(load**2, axis=1).argmax())
            if np.any(np.abs(result.strain[peak]) > 1e-9):
                return peak
    sample = result.strain[:, :: 1 + result.n_points // 2000]
    return int(np.nansum(mean_over_points(np.abs(sample)) ** 2, axis=1).argmax())


def check_same_series(first: Measurement, *others: Measurement) -> None:
    for other in others:
        if other.displacement.shape != first.displacement.shape:
            raise PgsError(
                f"cannot compare {first.n_frames} frames of {first.n_points} points with {other.n_frames} "
                f"frames of {other.n_points}. Give a result together with the data that it was made from."
            )
        if np.abs(other.points - first.points).max() > 1e-5 * np.ptp(first.points, axis=0).max():
            raise PgsError(
                "cannot compare fields on different points. "
                "Give a result together with the data that it was made from."
            )
