"""The first pass over frames: fill lost points and take out grossly wrong ones, each frame on its own."""

from typing import NamedTuple

import numpy as np

from pgs_jax.smoothing.auto.outliers import Screen, Verdict
from pgs_jax.smoothing.auto.smoother import Smoother

_GROSS = 8.0
"""In standard deviations. Milder outliers are left to the final fit, which sees them better."""
_ROUNDS, _STIFF_ROUNDS, _STIFFER = 8, 4, 3
_DIRTY = 0.02
_STRADDLING = 4.0
"""In median residuals."""


class Screened(NamedTuple):
    candidates: np.ndarray
    """(f, n, C) the measured values, less those that straddle a crack."""
    fields: np.ndarray
    """(f, n, C) with no gaps."""
    trusted: np.ndarray
    """(f, n) the values that were kept."""
    disordered: np.ndarray
    """(f, n) those amid failed tracking."""
    projected: np.ndarray
    """(f, M, C) Phi' fields."""


def screen(smoother: Smoother, measured: np.ndarray, rule: Screen) -> Screened:
    """Frames (f, n, C) with lost and wild values replaced by a fit to the rest at the screening level."""
    measured = _without_straddlers(smoother, measured, rule)
    screening_level, projected = smoother.screening_level, smoother.project(measured)
    fitted = smoother.values(smoother.solve(screening_level, projected))
    tracked = ~np.isnan(measured[..., 0])
    trusted, pending = tracked.copy(), np.arange(len(measured))
    disordered = np.zeros_like(tracked)
    levels = np.full(len(measured), screening_level)
    for round_ in range(_ROUNDS):
        if len(frames := pending[~trusted[pending].all(axis=1)]):
            fitted[frames] = smoother.values(
                smoother.solve_weighted(levels[frames], measured[frames], trusted[frames])
            )
        if round_ == _ROUNDS - 1:
            break
        rows = slice(None) if round_ == 0 else pending
        so_far = Verdict(trusted[rows], disordered[rows])
        kept, disordered[rows] = rule.judge(measured[rows], fitted[rows], so_far, _GROSS)
        changed = (kept != trusted[rows]).any(axis=1) | (levels[rows] != screening_level)
        trusted[rows], pending = kept, pending[changed]
        # Where tracking fails often it fails in clusters, which a supple fit would follow at the edges.
        stiff = (round_ < _STIFF_ROUNDS) & (np.mean(tracked & ~trusted, axis=1) > _DIRTY)
        levels = np.where(stiff, min(screening_level + _STIFFER, smoother.count - 1), screening_level)
    if trusted.all():
        return Screened(measured, measured, trusted, disordered, projected)
    fields = np.where(trusted[..., None], measured, fitted)
    return Screened(measured, fields, trusted, disordered, smoother.project(fields))


def _without_straddlers(smoother: Smoother, measured: np.ndarray, rule: Screen) -> np.ndarray:
    """Frames (f, n, C) with NaN beside a blurred crack, wherever the material behind does not lead to a
    value.
    """
    if not (rule.robust and rule.blurred.any() and rule.blurred.mean() < 0.6):
        return measured
    tracked = ~np.isnan(measured[..., 0])
    kept = tracked & ~rule.blurred
    for stiffer in (_STIFFER, _STIFFER - 1):
        levels = np.full(len(measured), min(smoother.screening_level + stiffer, smoother.count - 1))
        distance = np.linalg.norm(
            measured - smoother.values(smoother.solve_weighted(levels, measured, kept)), axis=2
        )
        usual = [
            np.median(row[behind]) if behind.any() else np.inf
            for row, behind in zip(distance, kept, strict=True)
        ]
        kept = tracked & (~rule.blurred | (distance < _STRADDLING * np.array(usual)[:, None]))
    return np.where(kept[..., None], measured, np.nan)
