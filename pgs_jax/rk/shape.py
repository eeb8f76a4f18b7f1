"""Reproducing-kernel shape functions and their exact gradients (the paper's equations 1 to 4)."""

import itertools
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from pgs_jax.errors import PgsError


class ShapeFunctions(NamedTuple):
    values: jax.Array
    """(N, M)"""
    gradients: jax.Array
    """(N, M, D)"""


@partial(jax.jit, static_argnames="order")
def shape_functions(points: ArrayLike, nodes: ArrayLike, radius: ArrayLike, order: int = 1) -> ShapeFunctions:
    """Phi_I(x) = H(0)' M(x)^-1 H(x - x_I) w(|x - x_I| / radius), with its gradient, at every point.

    H holds the monomials up to `order`, w is the cubic B-spline (the paper names no window) and M is the
    moment matrix. A point with too few nodes in reach to reproduce those monomials gets NaN.

    Args:
        points: (N, D).
        nodes: (M, D), anywhere.
        radius: the support, in the unit of the points.
        order: 1 or 2.
    """
    if order not in (1, 2):
        raise PgsError(f"the basis order must be 1 or 2, not {order}.")
    points, nodes = (jnp.asarray(a, jnp.result_type(points, nodes, float)) for a in (points, nodes))

    def at_point(point: jax.Array) -> ShapeFunctions:
        def values(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            result = _values((x[None] - nodes) / radius, order)
            return result, result

        gradients, result = jax.jacfwd(values, has_aux=True)(point)
        return ShapeFunctions(result, gradients)

    with jax.default_matmul_precision("highest"):
        return jax.vmap(at_point)(points)


def _values(offsets: jax.Array, order: int) -> jax.Array:
    """Shape functions (M,) of one point, from its offsets (M, D) to the nodes in units of the radius."""
    factors = itertools.chain.from_iterable(
        itertools.combinations_with_replacement(offsets.T, degree) for degree in range(1, order + 1)
    )
    monomials = jnp.stack([jnp.ones_like(offsets[:, 0]), *(jnp.stack(f).prod(0) for f in factors)], axis=1)
    weighted = monomials * _window(jnp.sum(offsets**2, axis=1))[:, None]
    return weighted @ _first_column_of_inverse(monomials.T @ weighted)


def _first_column_of_inverse(moment: jax.Array) -> jax.Array:
    """(P,) of a small positive definite matrix (P, P); NaN if it is singular.

    Plain elimination vectorises over the points, where LAPACK would be called once for each.
    """
    size, roundoff = len(moment), 1e3 * jnp.finfo(moment.dtype).eps
    system = jnp.concatenate([moment, jnp.eye(size, 1, dtype=moment.dtype)], axis=1)
    for k in range(size):
        # A pivot that has lost nearly all its digits means too few nodes, or nodes in a line.
        row = system[k] / jnp.where(system[k, k] > roundoff * moment[k, k], system[k, k], jnp.nan)
        system = jnp.where(jnp.arange(size)[:, None] == k, row[None], system - system[:, k, None] * row[None])
    return system[:, size]


def _window(squared: jax.Array) -> jax.Array:
    # The square root is masked at 0, where its derivative is infinite but the window's is not.
    distance = jnp.where(squared > 0, jnp.sqrt(jnp.where(squared > 0, squared, 1)), 0)
    inner = 2 / 3 - 4 * squared + 4 * squared * distance
    return jnp.where(distance <= 0.5, inner, 4 / 3 * jnp.maximum(1 - distance, 0) ** 3)
