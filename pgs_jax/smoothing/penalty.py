"""The paper's physical loss (its equation for loss_E) and its Gauss-Newton linearisation, for one frame.

At each point the residual is r = relu(-E11) + relu(-E22), over the constrained axes, and loss_E = sum r^2.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from pgs_jax.kinematics import deformation_gradient, green_lagrange


class Rows(NamedTuple):
    """Linearised residuals: 2N rows, one for each point and then one for the curvature of its corner."""

    residual: jax.Array
    """(2N,)"""
    sensitivity: jax.Array
    """(2N, 2, 2): the derivative by the displacement gradient at the row's point."""
    active: jax.Array
    """(2N,) the rows that are not zero."""


def compression(gradient: jax.Array, mask: jax.Array) -> jax.Array:
    """-E11 and -E22 (N, 2) from displacement gradients (N, 2, 2); -1 where the mask (N, 2) leaves them free."""
    return jnp.where(mask, -green_lagrange(gradient)[:, :2], -1)


def residual(compressed: jax.Array, rounding: float = 0.0) -> jax.Array:
    """r (N,) from `compression` (N, 2).

    Where one axis is compressed and the other passes through zero, r^2 has a corner, and minima often lie
    on it. Newton steps stall there, so `rounding` replaces the corner by a parabola over that fraction of
    the larger compression. Nothing else changes.
    """
    larger, smaller = jnp.maximum(*compressed.T), jnp.minimum(*compressed.T)
    second = jax.nn.relu(smaller)
    if rounding:
        width = rounding * jnp.where(larger > 0, larger, 1)
        second = jnp.where(jnp.abs(smaller) < width, width * (smaller / width + 1) ** 2 / 4, second)
    return jnp.where(larger > 0, larger + second, 0)


def loss_e(compressed: jax.Array, rounding: float = 0.0) -> jax.Array:
    return jnp.sum(residual(compressed, rounding) ** 2)


def linearise(gradient: jax.Array, mask: jax.Array, rounding: float) -> Rows:
    """The rows of the Gauss-Newton model of loss_E at displacement gradients (N, 2, 2)."""
    compressed = compression(gradient, mask)
    value, pull_back = jax.vjp(lambda c: residual(c, rounding), compressed)
    (slope,) = pull_back(jnp.ones_like(value))

    larger, smaller = jnp.maximum(*compressed.T), jnp.minimum(*compressed.T)
    on_corner = (larger > 0) & (jnp.abs(smaller) < rounding * larger)
    safe = jnp.where(on_corner, larger, 1)
    across = jnp.where(compressed == larger[:, None], -(smaller / safe)[:, None], 1)
    bend = jnp.where(on_corner, jnp.sqrt(value / (2 * max(rounding, 1e-30) * safe)), 0)[:, None] * across

    # d(-E_jj) / dH_ij = -F_ij
    stretch = deformation_gradient(gradient)
    sensitivity = jnp.concatenate([-stretch * slope[:, None, :], -stretch * bend[:, None, :]])
    return Rows(jnp.concatenate([value, 0 * value]), sensitivity, jnp.concatenate([larger > 0, on_corner]))
