"""The check on a chain of reference images: match back to the first, mend what it shows, and size the rest.

Each new reference freezes its own error into all later values. A direct match to the first image has no such
error, but needs a start as good as the chain's, and fails where the specimen's look has changed too much.
"""

from typing import NamedTuple

import numpy as np

from pgs_jax.tracking.field import Field, acceptable

_UNCHECKED_FACTOR = 3.0
"""What `_error_factor` finds on wet, hairy skin. It stands in where too few points can be matched back."""
_LEAST_CHECKED = 16
_DIRECT_ALLOWANCE = 2.0
"""A direct match is taken unless its error is so many times the chain's, since a chain can also be biased."""
_MEDIAN_DISTANCE = 1.177
"""Of a normal error in the plane, in standard deviations of one component."""


class Chain(NamedTuple):
    """What each point's route from the first image has gathered, in pixels."""

    drift: np.ndarray
    """(N,) one component's standard deviation, without the white noise of the last match."""
    uncertainty: np.ndarray
    """(N,) that of the white noise of the last match."""
    misclosure: np.ndarray
    """(N, 2) how far the point lies from where the chain alone, never mended, would have put it."""
    noise_of_chain: np.ndarray
    """(N,) the standard deviation that white noise would give that chain."""

    @classmethod
    def unchained(cls, uncertainty: np.ndarray) -> "Chain":
        """Of points that were matched to the first image itself, with this uncertainty (N,)."""
        zeros = 0 * uncertainty  # NaN at lost points
        return cls(zeros, uncertainty, np.stack([zeros, zeros], axis=1), uncertainty.copy())


def match_back(field: Field, inherited: Chain) -> Chain:
    """Mend the points of a field that were matched to a later reference, which had this chain."""
    key, first, chain = field.references[0], field.references[-1], Chain.unchained(field.uncertainty)
    rows = np.flatnonzero(field.tracked & key.tracked)
    if key is first or not len(rows):
        return chain
    before, noise = Chain(*(each[rows] for each in inherited)), field.uncertainty[rows]
    chain.noise_of_chain[rows] = np.hypot(before.noise_of_chain, noise)

    direct = first.found_in(field.picture, field.plan, rows, field.warps[rows], field.order)
    correction = direct.displacement - field.warps[rows, :, 0]
    checked = acceptable(direct) & (np.linalg.norm(correction, axis=1) < field.plan.grain)
    by_noise = np.hypot(direct.uncertainty, chain.noise_of_chain[rows])
    factor = _error_factor((np.linalg.norm(before.misclosure + correction, axis=1) / by_noise)[checked])
    excess = np.sqrt(factor**2 - 1)
    chained_drift = np.hypot(np.hypot(before.drift, before.uncertainty), excess * noise)

    better = checked & (factor * direct.uncertainty < _DIRECT_ALLOWANCE * np.hypot(chained_drift, noise))
    mended = field.warps.copy()
    mended[rows[better]] = direct.warp[better]
    better &= ~field.contradicted(mended - key.warps)[rows]
    field.keep(rows, direct, better)
    chain.drift[rows] = np.where(better, excess * direct.uncertainty, chained_drift)
    chain.misclosure[rows] = before.misclosure + np.where(better[:, None], correction, 0)
    return chain._replace(uncertainty=field.uncertainty)


def _error_factor(misclosures: np.ndarray) -> float:
    """By how much true errors exceed those of white noise, from how far (n,) the two routes end apart.

    The misclosures are in units of what white noise would give.
    """
    if len(misclosures) < _LEAST_CHECKED:
        return _UNCHECKED_FACTOR
    return max(float(np.median(misclosures)) / _MEDIAN_DISTANCE, 1.0)
