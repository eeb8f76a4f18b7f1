"""The first pass over frames: fill lost points and take out grossly wrong ones, each frame on its own."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pgs_jax.smoothing.auto.smoother import Smoother

Inliers = Callable[[np.ndarray, np.ndarray, np.ndarray, float], np.ndarray]
"""From measured and fitted values (f, n, 2), those trusted so far (f, n) and a cut, the values to keep."""

_GROSS = 8.0
"""In standard deviations. Milder outliers are left to the final fit, which sees them better."""
_ROUNDS, _STIFF_ROUNDS, _STIFFER = 8, 4, 3
_DIRTY = 0.02


class Screened(NamedTuple):
    fields: np.ndarray
    """(f, n, 2) with no gaps."""
    trusted: np.ndarray
    """(f, n) the values that were kept."""
    projected: np.ndarray
    """(f, M, 2) Phi' fields."""


def screen(smoother: Smoother, screening_level: int, measured: np.ndarray, inliers: Inliers) -> Screened:
    """Frames (f, n, 2) with lost and wild values replaced by a fit to the rest at the screening level."""
    projected = smoother.project(measured)
    fitted = smoother.values(smoother.solve(screening_level, projected))
    tracked = ~np.isnan(measured[..., 0])
    trusted, pending = tracked.copy(), np.arange(len(measured))
    levels = np.full(len(measured), screening_level)
    for round_ in range(_ROUNDS):
        if len(frames := pending[~trusted[pending].all(axis=1)]):
            fitted[frames] = smoother.values(
                smoother.solve_weighted(levels[frames], measured[frames], trusted[frames])
            )
        if round_ == _ROUNDS - 1:
            break
        rows = slice(None) if round_ == 0 else pending
        kept = inliers(measured[rows], fitted[rows], trusted[rows], _GROSS)
        changed = (kept != trusted[rows]).any(axis=1) | (levels[rows] != screening_level)
        trusted[rows], pending = kept, pending[changed]
        # Where tracking fails often it fails in clusters, which a supple fit would follow at the edges.
        stiff = (round_ < _STIFF_ROUNDS) & (np.mean(tracked & ~trusted, axis=1) > _DIRTY)
        levels = np.where(stiff, min(screening_level + _STIFFER, smoother.count - 1), screening_level)
    if trusted.all():
        return Screened(measured, trusted, projected)
    fields = np.where(trusted[..., None], measured, fitted)
    return Screened(fields, trusted, smoother.project(fields))
