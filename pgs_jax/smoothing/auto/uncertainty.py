"""How far the auto preset's gradients may be off: by noise, and by detail too sharp for the points."""

import numpy as np

from pgs_jax.smoothing.auto.modes import Modes
from pgs_jax.smoothing.auto.outliers import Screen
from pgs_jax.smoothing.auto.smoother import Smoother

_UNEXPLAINED = 4.0
"""In standard deviations: the residual that noise is allowed."""
_MISSED = 2.4
"""The slope of the waves that the points miss, over that of the shortest ones that they show. It sets the
coverage on simulated specimens with holes, fillets and necks."""


def noise_covariance(smoother: Smoother, modes: Modes, gradient_power: np.ndarray) -> np.ndarray:
    """(f, n, 3) posterior covariance of a component's gradient, at the levels that each mode has there."""
    reaching = (modes.scale[:, None] * modes.mixing * modes.noise) ** 2
    # Where there is fine detail, `bias_variance` allows for what the remainder hides.
    blend = (modes.blend if modes.finest_waves else modes.doubt).copy()
    blend[:, list(modes.local)] = 0
    total = np.zeros((len(reaching), len(smoother.system.shapes.index), 3))
    if len(levels := np.flatnonzero(blend.any(axis=1))):
        each = np.stack([gradient_power[level] * smoother.covariance(level) for level in levels.tolist()])
        total += np.tensordot(reaching @ blend[levels].T, each, axes=1)
    if modes.bending.any():
        shapes = smoother.system.shapes
        dx, dy = (
            np.einsum("qnk,nkj->jnq", smoother.quadratics[0][:, shapes.index], shapes.gradients)
            / smoother.unit
        )
        own = np.stack([dx * dx, dy * dy, dx * dy], axis=-1).sum(axis=1)
        total += gradient_power[smoother.count - 1] * (reaching @ modes.bending)[:, None, None] * own
    for mode, weights in modes.local.items():
        levels = np.flatnonzero(weights.any(axis=1))
        at_points = np.maximum(smoother.matrix @ weights[levels, : smoother.basis.size].T, 0).T
        own = sum(
            share[:, None] * gradient_power[level] * smoother.covariance(level)
            for level, share in zip(levels.tolist(), at_points, strict=True)
        )
        frames = np.flatnonzero(reaching[:, mode])
        total[frames] += reaching[frames, mode, None, None] * own
    return total


def bias_variance(
    smoother: Smoother, screen: Screen, finest: np.ndarray | None, residual: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """(f, n) the square of the likely bias of a gradient.

    Waves as short as the points can show, the `finest` (f, M, C) part of the fit, mean that shorter ones
    were missed. So do residuals (f, n, C) that noise (f,) does not explain.
    """
    excess = (
        np.einsum("fnc,fnc->fn", residual, residual)
        - (_UNEXPLAINED**2 + residual.shape[2]) * noise[:, None] ** 2
    )
    variance = np.maximum(excess, 0) / screen.spacing**2
    if finest is not None:
        variance += _MISSED**2 * np.mean(smoother.gradients(finest) ** 2, axis=(2, 3))
    _, around, near = screen.neighbours
    for frame in np.flatnonzero(variance.any(axis=1)):
        variance[frame] = (variance[frame] + np.sum(variance[frame][around] * near, axis=1)) / (
            1 + near.sum(axis=1)
        )
    return variance


def disorder_variance(gradient: np.ndarray, disordered: np.ndarray, coverage: np.ndarray) -> np.ndarray:
    """(f, n) the square of the likely error of gradients (f, n, C, 2) amid failed tracking (f, n).

    There the values that were kept are in doubt too. So a departure from the frame's mean is as uncertain as
    the share of values around it that are missing.
    """
    variance = np.zeros(disordered.shape)
    for frame in np.flatnonzero(disordered.any(axis=1)):
        departure = gradient[frame, disordered[frame]] - gradient[frame].mean(axis=0)
        variance[frame, disordered[frame]] = (
            np.sum(departure**2, axis=(1, 2)) * (1 - coverage[frame, disordered[frame]]) ** 2
        )
    return variance
