"""How far the auto preset's gradients may be off: by noise, drift, and detail too sharp for the points."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pgs_jax.smoothing.auto.modes import Modes
from pgs_jax.smoothing.auto.smoother import Smoother
from pgs_jax.smoothing.auto.tiles import Tiles, differentiate, rows_of
from pgs_jax.smoothing.batching import Frames, map_held, replicate, size_class
from pgs_jax.smoothing.neighbours import Neighbours

_UNEXPLAINED = 4.0
"""In standard deviations: the residual that noise is allowed."""
_MISSED = 2.4
"""The slope of the waves that the points miss, over that of the shortest ones that they show. It sets the
coverage on simulated specimens with holes, fillets and necks."""


class Surroundings(NamedTuple):
    """Each point and its neighbours, on the devices."""

    members: Any
    """(K, N)"""
    shares: Any
    """(K, N) in a mean over them."""


def surroundings_of(neighbours: Neighbours, length: int) -> Surroundings:
    """Padded to `length` points."""
    count = len(neighbours.points)
    members = np.column_stack([np.arange(count), neighbours.nearest]).astype(np.int32)
    shares = np.column_stack([np.ones(count), neighbours.near])
    parts = (members, (shares / shares.sum(axis=1, keepdims=True)))
    return replicate(Surroundings(*(np.pad(part, [(0, length - count), (0, 0)]).T for part in parts)))


def noise_covariance(
    smoother: Smoother, modes: Modes, gradient_power: np.ndarray, drift_variance: np.ndarray | None
) -> Frames:
    """(f, n, 3) posterior covariance of a component's gradient, with any variance (f, n) of drift."""
    unmixing = modes.scale[:, None] * modes.mixing
    seen = _through_levels(smoother, modes, gradient_power, (unmixing * modes.noise) ** 2)
    if drift_variance is None:
        return seen
    from_images, from_unit_drift = (
        np.asarray(_through_levels(smoother, modes, gradient_power, reaching).cut(smoother.n_points))
        for reaching in (
            (unmixing * modes.image_noise) ** 2,
            _drift_shares(modes, drift_variance.mean(axis=1)),
        )
    )
    known = from_images + drift_variance[..., None] * from_unit_drift
    # The noise that was seen in the modes holds some of the drift already, so the two are not added.
    estimated = np.asarray(seen.cut(smoother.n_points))
    is_larger = known[..., :2].sum(axis=2, keepdims=True) > estimated[..., :2].sum(axis=2, keepdims=True)
    return smoother.hold(np.where(is_larger, known, estimated))


def _drift_shares(modes: Modes, variance: np.ndarray) -> np.ndarray:
    """(f, f) the share of each frame's drift, of this variance (f,), that comes through each mode."""
    # In a random walk, two frames have in common all that the one with less has gathered.
    between_frames = np.minimum.outer(variance, variance)
    mixing = modes.mixing / modes.scale[:, None]
    in_modes = np.sum(mixing * (between_frames @ mixing), axis=0)
    reaching = modes.mixing**2 * np.maximum(in_modes, 0)
    return reaching / np.maximum(reaching.sum(axis=1, keepdims=True), np.finfo(float).tiny)


def _through_levels(
    smoother: Smoother, modes: Modes, gradient_power: np.ndarray, reaching: np.ndarray
) -> Frames:
    """(f, n, 3) from the variance (f, f) that reaches each frame from each mode, at that mode's levels."""
    # Where there is fine detail, `bias_variance` allows for what the remainder hides.
    blend = (modes.blend if modes.finest_waves else modes.doubt).copy()
    blend[:, list(modes.local)] = 0
    needed = blend.any(axis=1) | np.any([weights.any(axis=1) for weights in modes.local.values()], axis=0)
    covariances = smoother.covariances(np.flatnonzero(needed).tolist())
    terms = [
        (gradient_power[level] * (reaching @ blend[level]), covariances[level])
        for level in np.flatnonzero(blend.any(axis=1)).tolist()
    ]
    if modes.bending.any():
        terms.append(
            (gradient_power[smoother.count - 1] * (reaching @ modes.bending), smoother.bending_covariance)
        )
    for mode, weights in modes.local.items():
        levels = np.flatnonzero(weights.any(axis=1))
        at_points = np.maximum(smoother.matrix @ weights[levels, : smoother.basis.size].T, 0).T
        own: Any = sum(
            share[:, None] * gradient_power[level] * covariances[level]
            for level, share in zip(levels.tolist(), at_points, strict=True)
        )
        terms.append((reaching[:, mode], own))
    count = size_class(len(terms), 16, 1)
    amounts, patterns = np.zeros((len(reaching), count)), np.zeros((count, smoother.length, 3))
    for number, (amount, pattern) in enumerate(terms):
        amounts[:, number], patterns[number, : len(pattern)] = amount, pattern
    return map_held(_weighted_sum, replicate(patterns), (amounts,), batch=smoother.batch)


def missed_variance(tiles: Tiles, finest: jax.Array) -> jax.Array:
    """(N,) of a gradient. Waves as short as the points can show, the `finest` (M, C) part of a fit in node
    spacings, mean that shorter ones were missed.
    """
    return _MISSED**2 * jnp.mean(differentiate(tiles, finest) ** 2, axis=(1, 2))


def bias_variance(
    around: Surroundings, missed: jax.Array, residual: jax.Array, noise: jax.Array
) -> jax.Array:
    """(N,) the square of the likely bias of a gradient.

    To `missed_variance` it adds the residuals (N, C) that noise does not explain, both in point spacings.
    """
    excess = sum(part**2 for part in residual.T) - (_UNEXPLAINED**2 + residual.shape[1]) * noise**2
    own = missed + jnp.maximum(excess, 0)

    def add(total: jax.Array, neighbour: Surroundings) -> tuple[jax.Array, None]:
        return total + rows_of(own, neighbour.members) * neighbour.shares, None

    return jax.lax.scan(add, jnp.zeros_like(own), around, unroll=7)[0]


def disorder_variance(departure: jax.Array, coverage: jax.Array) -> jax.Array:
    """(N,) the square of the likely error of gradients amid failed tracking.

    There the values that were kept are in doubt too. So their departure (N, C, 2) from the frame's mean is as
    uncertain as the share of values around them that are missing.
    """
    return jnp.sum(departure**2, axis=(1, 2)) * (1 - coverage) ** 2


def _weighted_sum(patterns: jax.Array, amounts: jax.Array) -> jax.Array:
    return jnp.tensordot(amounts, patterns, axes=1)
