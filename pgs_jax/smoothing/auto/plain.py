"""A short cut for a large field that is smooth all over.

If coarse nodes leave nothing but noise, the field has no crack, neck or outlier. Then the fine nodes, on
which those are looked for, are never set up.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from pgs_jax.rk.basis import Basis
from pgs_jax.rk.resample import frames_by_pattern
from pgs_jax.smoothing.auto.nodes import coarser_bases, sufficient_basis, unheld
from pgs_jax.smoothing.auto.noise import NoiseModel
from pgs_jax.smoothing.auto.outliers import Screen
from pgs_jax.smoothing.auto.screening import Screened, screen
from pgs_jax.smoothing.auto.smoother import Smoother
from pgs_jax.smoothing.auto.summaries import patterns_of

_FALSE_ALARMS = 0.005
"""How often noise alone may stand out. The loudest of more values is louder, so the limit grows."""
_LOUDEST = 24.0
"""The least limit on a window's squared mean residual, over the median window's."""
_DOUBLINGS = 4
"""Windows are 1, 2, 4 and 8 point spacings wide."""


def holding_basis(points: np.ndarray, spacing: float, finest: Basis, frames: np.ndarray) -> Basis | None:
    """The coarsest basis, if any, that leaves only noise of a few frames (t, n, C). NaN marks lost points."""
    return next(
        (each for each in coarser_bases(points, finest) if _holds(each, points, spacing, frames)), None
    )


def _holds(basis: Basis, points: np.ndarray, spacing: float, frames: np.ndarray) -> bool:
    if np.isnan(frames[..., 0]).mean(axis=1).max() > 0.5:
        return False
    phi = basis.at(points).matrix(basis.size)
    return all(
        only_noise(points[tracked], spacing, unheld(basis, phi[tracked], frames[some][:, tracked]))
        for some, tracked in frames_by_pattern(~np.isnan(frames[..., 0]))
    )


def plain_fit(
    points: np.ndarray,
    trial: Basis,
    finest: Basis,
    sample: np.ndarray,
    rule: Screen,
    noise_of: Callable[[np.ndarray], NoiseModel],
) -> tuple[Smoother, NoiseModel, Screened | None] | None:
    """What to fit a chunk (f, n, C) with, if nodes like the `trial` ones leave only noise of it.

    The screened chunk comes too if its nodes were kept, and it has no value to judge.
    """
    spacing, components = rule.spacing, sample.shape[2]
    smoother = Smoother(points, trial, spacing, components)
    # What stands out must stay in, to be seen.
    screened = screen(smoother, sample, dataclasses.replace(rule, robust=False))
    # Under a large, quiet signal the screen's own penalty can be what makes a value stand out.
    doubtful = np.flatnonzero(screened.suspect)
    if not all(
        _holds(trial, points, spacing, sample[some]) for some in (doubtful[-8:], doubtful) if len(some)
    ):
        return None
    model = noise_of(np.asarray(screened.fields))
    patterns = patterns_of(smoother, screened, model.members)
    if (basis := sufficient_basis(points, spacing, finest, patterns, model, None)) == finest:
        return None
    if basis != trial:
        smoother = Smoother(points, basis, spacing, components)
    closest = smoother.solve(0, smoother.project(patterns.fields, np.ones(patterns.fields.shape[:2], bool)))
    if not only_noise(points, spacing, patterns.fields - smoother.values(closest)):
        return None
    return smoother, model, screened if basis == trial and not len(doubtful) else None


def only_noise(points: np.ndarray, spacing: float, residuals: np.ndarray) -> bool:
    """Whether residuals (S, n, C) at points (n, 2) stand out nowhere, in a window of any size."""
    cells = np.round((points - points.min(axis=0)) / spacing).astype(int)
    rows, columns = cells.max(axis=0) + 1
    if rows * columns > 20 * len(points):
        return False
    layers = [None, *residuals.transpose(0, 2, 1).reshape(-1, len(points))]
    sums = np.reshape(
        [np.bincount(cells @ [columns, 1], each, rows * columns) for each in layers], (-1, rows, columns)
    )
    # Noise passes x times the median in one of 2^x windows.
    loudest = max(_LOUDEST, np.log2(_DOUBLINGS * residuals[..., 0].size / _FALSE_ALARMS))
    for width in 2 ** np.arange(_DOUBLINGS):
        count, totals = sums[0].ravel(), sums[1:].reshape(*residuals.shape[::2], -1)
        energy = np.sum(totals**2, axis=1) / np.maximum(count, 1)
        some = np.flatnonzero(count)
        typical = np.median(energy[:, some[:: 1 + len(some) // 2000]], axis=1) if len(some) else np.inf
        if np.any(energy.max(axis=1, initial=0) > loudest * typical):
            return False
        sums = sums[:, width:] + sums[:, :-width]
        sums = sums[:, :, width:] + sums[:, :, :-width]
    return True
