"""The error that tracks gather after the reference, and the direct match to it that mends what it can.

Each new reference image freezes its own error into all later values. A direct match to the first image has no
such error, but needs a start as good as that chain gives. It has its own error where the specimen's look has
changed, and no average over frames lessens either.
"""

from typing import NamedTuple

import numpy as np

from pgs_jax.geometry import spread_out
from pgs_jax.tracking.field import Field, View, acceptable
from pgs_jax.tracking.matching import patches_of
from pgs_jax.tracking.warps import stretch_of

_SAMPLED, _LEAST_CHECKED = 32, 16
_DIRECT_ALLOWANCE = 2.0
"""A direct match is taken unless its error is so many times the chain's, since a chain can also be biased."""
_STILL_NOISE = 1.5
"""An error up to so many times a point's least is put down to the camera's noise."""
_MEDIAN_DISTANCE = 1.177
"""Of a normal error in the plane, in standard deviations of one component."""


class Errors(NamedTuple):
    """Standard deviations (N,) of one displacement component, in pixels."""

    error: np.ndarray
    """The whole. It is NaN at lost points."""
    least_error: np.ndarray
    """That each point has had in any image so far."""

    @property
    def drift(self) -> np.ndarray:
        """The part that the camera's noise does not explain."""
        return np.sqrt(np.maximum(self.error**2 - (_STILL_NOISE * self.least_error) ** 2, 0))


def match_back(field: Field, error_of_key: np.ndarray, least_error: np.ndarray) -> Errors:
    """Mend the points of a field that were matched to a later reference, and size the errors of all.

    Args:
        field: its references are that later one, the key, and the first image; or the first alone.
        error_of_key: (N,) the error of the key's own displacements.
        least_error: (N,) up to the last image.
    """
    key, first = field.references[0], field.references[-1]
    chained = field.tracked & key.tracked & (key is not first)
    error = np.full(len(chained), np.nan, np.float32)
    for view, rows in ((first, np.flatnonzero(field.tracked & ~chained)), (key, np.flatnonzero(chained))):
        error[rows] = _error_of(field, view, rows, field.warps[rows], field.uncertainty[rows])
    least_error = np.fmin(least_error, error)
    if chained.any():
        rows = np.flatnonzero(chained)
        error[rows] = _mend(field, rows, error[rows], error_of_key[rows])
    return Errors(error, least_error)


def _mend(field: Field, rows: np.ndarray, of_step: np.ndarray, of_key: np.ndarray) -> np.ndarray:
    """Take the direct match of the chained points (n,) where it is sound. Returns their errors (n,)."""
    key, first = field.references
    direct = first.found_in(field.picture, field.plan, rows, field.warps[rows], field.order)
    misclosure = np.linalg.norm(direct.displacement - field.warps[rows, :, 0], axis=1)
    checked = acceptable(direct) & (misclosure < field.plan.grain)  # farther off lies another speckle
    of_chain, of_direct = np.hypot(of_key, of_step), np.full(len(rows), np.inf)
    of_direct[checked] = _error_of(
        field, first, rows[checked], direct.warp[checked], direct.uncertainty[checked]
    )
    if checked.sum() >= _LEAST_CHECKED:  # a chain that misses by more than foreseen is biased
        foreseen = _MEDIAN_DISTANCE * np.hypot(of_chain, of_direct)
        of_chain *= max(np.median((misclosure / foreseen)[checked]), 1)
    better = of_direct < _DIRECT_ALLOWANCE * of_chain
    mended = field.warps.copy()
    mended[rows[better]] = direct.warp[better]
    better &= ~field.contradicted(mended - key.warps)[rows]
    field.keep(rows, direct, better)
    return np.where(better, of_direct, of_chain)


def _error_of(
    field: Field, view: View, rows: np.ndarray, warps: np.ndarray, uncertainty: np.ndarray
) -> np.ndarray:
    """(n,) of matches (n, 2, 6) to a view, whose `uncertainty` (n,) takes what they leave for white noise."""
    if not len(rows):
        return uncertainty
    some, plan = spread_out(np.arange(len(rows)), _SAMPLED), field.plan
    wanted = patches_of(view.picture, plan.points[rows[some]], view.warps[rows[some]], plan.subset)
    found = patches_of(field.picture, plan.points[rows[some]], warps[some], plan.subset)
    magnification = np.linalg.norm(stretch_of(warps), axis=(1, 2)) / np.sqrt(2)
    return uncertainty * magnification * _colour_factor(wanted, found)


def _colour_factor(wanted: np.ndarray, found: np.ndarray) -> float:
    """By how much the difference of matched subsets (n, side, side) moves them more than white noise would.

    A change of look is as coarse as the speckle, so it lies at the wave numbers that the match is made from.
    """
    whole = np.isfinite(wanted + found).all(axis=(1, 2))
    if not whole.any():
        return 1.0
    wanted, found = (each[whole] - each[whole].mean(axis=(1, 2), keepdims=True) for each in (wanted, found))
    gain = np.sqrt(np.sum(wanted**2, axis=(1, 2)) / (np.sum(found**2, axis=(1, 2)) + 1e-30))

    def spectrum(patches: np.ndarray) -> np.ndarray:
        power = np.abs(np.fft.fft2(patches)) ** 2
        return power / (power.mean(axis=(-2, -1), keepdims=True) + 1e-30)

    of_gradient = spectrum(np.stack(np.gradient(wanted, axis=(1, 2))))
    overlap = np.mean(spectrum(gain[:, None, None] * found - wanted) * of_gradient, axis=(0, 2, 3))
    return float(np.sqrt(np.median(overlap)))
