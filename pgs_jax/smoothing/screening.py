"""The first pass over frames: fill lost points and take out grossly wrong ones, each frame on its own."""

from collections.abc import Callable

import numpy as np

from pgs_jax.smoothing.ladder import Ladder

Inliers = Callable[[np.ndarray, np.ndarray, np.ndarray, float], np.ndarray]
"""From measured and fitted values (f, n, 2), those trusted so far (f, n) and a cut, the values to keep."""

_GROSS = 8.0
"""In standard deviations. Milder outliers are left to the final fit, which sees them better."""
_ROUNDS, _STIFF_ROUNDS, _STIFFER = 8, 4, 3
_DIRTY = 0.02


def screen(
    ladder: Ladder, pilot: int, measured: np.ndarray, inliers: Inliers
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Frames (f, n, 2) with lost and wild values replaced by a fit to the rest at the `pilot` rung.

    Also returns which values (f, n) were kept, and the new frames' projection (f, M, 2).
    """
    projected = ladder.project(measured)
    fitted = ladder.values(ladder.solve(pilot, projected))
    tracked = ~np.isnan(measured[..., 0])
    trusted, pending = tracked.copy(), np.arange(len(measured))
    rungs = np.full(len(measured), pilot)
    for round_ in range(_ROUNDS):
        if len(frames := pending[~trusted[pending].all(axis=1)]):
            fitted[frames] = ladder.values(
                ladder.solve_weighted(rungs[frames], measured[frames], trusted[frames])
            )
        if round_ == _ROUNDS - 1:
            break
        rows = slice(None) if round_ == 0 else pending
        kept = inliers(measured[rows], fitted[rows], trusted[rows], _GROSS)
        changed = (kept != trusted[rows]).any(axis=1) | (rungs[rows] != pilot)
        trusted[rows], pending = kept, pending[changed]
        # Where tracking fails often it fails in clusters, which a supple fit would follow at the edges.
        stiff = (round_ < _STIFF_ROUNDS) & (np.mean(tracked & ~trusted, axis=1) > _DIRTY)
        rungs = np.where(stiff, min(pilot + _STIFFER, ladder.count - 1), pilot)
    if trusted.all():
        return measured, trusted, projected
    fields = np.where(trusted[..., None], measured, fitted)
    return fields, trusted, ladder.project(fields)
