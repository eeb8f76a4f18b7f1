"""The paper's physical loss (equation 9) and its Gauss-Newton linearisation, for one frame.

At each point the residual is r = relu(-E11) + relu(-E22), over the constrained axes, and loss_E = sum r^2.
Points are on the last axis here, which lets the compiler vectorise over them: gradients are (C, 2, N).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

Pair = jax.Array | list[jax.Array]
"""(2, N), or its two rows."""


class Rows(NamedTuple):
    """Linearised residuals: a row for each point and, with rounding, N more for the corners' curvature."""

    residual: jax.Array
    """(R,)"""
    sensitivity: jax.Array
    """(C, 2, R): the derivative by the displacement gradient at the row's point."""
    active: jax.Array
    """(R,) the rows that are not zero."""


def compression(gradient: jax.Array, mask: jax.Array) -> jax.Array:
    """-E11 and -E22 (2, N) from displacement gradients (C, 2, N); -1 where the mask (2, N) frees them."""
    normal = jnp.stack([gradient[0, 0], gradient[1, 1]]) + sum(row**2 for row in gradient) / 2
    return jnp.where(mask, -normal, -1)


def residual(compressed: Pair, rounding: float = 0.0) -> jax.Array:
    """r (N,) from `compression` (2, N).

    Where one axis is compressed and the other passes through zero, r^2 has a corner, and minima often lie
    on it. Newton steps stall there, so `rounding` replaces the corner by a parabola over that fraction of
    the larger compression. Nothing else changes.
    """
    plain = jax.nn.relu(compressed[0]) + jax.nn.relu(compressed[1])
    if not rounding:
        return plain
    on_corner, larger, ratio = _corner(compressed, rounding)
    return jnp.where(on_corner, larger * (1 + (ratio + rounding) ** 2 / (4 * rounding)), plain)


def loss_e(compressed: Pair, rounding: float = 0.0) -> jax.Array:
    return jnp.sum(residual(compressed, rounding) ** 2)


def loss_e_along(
    gradient: jax.Array, change: jax.Array, mask: jax.Array, rounding: float
) -> Callable[[jax.Array], jax.Array]:
    """loss_E at gradient + t change, as a cheap function of t: strain is quadratic in it."""
    first, slope = jax.jvp(lambda g: compression(g, mask), (gradient,), (change,))
    bend = jnp.where(mask, -sum(row**2 for row in change) / 2, 0)
    # The barrier keeps the compiler from redoing this work in every trial of a search.
    terms = jax.lax.optimization_barrier([(first[j], slope[j], bend[j]) for j in (0, 1)])
    return lambda t: loss_e([a + t * (b + t * c) for a, b, c in terms], rounding)


def linearise(gradient: jax.Array, mask: jax.Array, rounding: float) -> Rows:
    """The rows of the Gauss-Newton model of loss_E at displacement gradients (C, 2, N)."""
    compressed = compression(gradient, mask)
    value, pull_back = jax.vjp(lambda c: residual(c, rounding), compressed)
    (slope,) = pull_back(jnp.ones_like(value))
    # d(-E_jj) / dH_ij = -F_ij
    by_gradient = -gradient - jnp.eye(len(gradient), 2, dtype=gradient.dtype)[:, :, None]
    rows = Rows(value, by_gradient * slope[None], value > 0)
    if not rounding:
        return rows
    on_corner, larger, ratio = _corner(compressed, rounding)
    across = jnp.where(compressed == larger[None], -ratio[None], 1)
    bend = jnp.where(on_corner, jnp.sqrt(value / (2 * rounding * larger)), 0)[None] * across
    corners = Rows(jnp.zeros_like(value), by_gradient * bend[None], on_corner)
    return Rows(*(jnp.concatenate(pair, axis=-1) for pair in zip(rows, corners, strict=True)))


def _corner(compressed: Pair, rounding: float) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The points (N,) on the rounded corner; there, the larger compression and the other's ratio to it."""
    x, y = compressed[0], compressed[1]
    larger, smaller = jnp.where(x > y, x, y), jnp.where(x > y, y, x)
    on_corner = jnp.abs(smaller) < rounding * larger
    larger = jnp.where(on_corner, larger, 1)
    return on_corner, larger, smaller / larger
