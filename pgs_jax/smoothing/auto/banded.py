"""Symmetric banded matrices of a tensor basis, as block-tridiagonal arrays. Pure functions.

A matrix is stored as (B, b, 2b): each of its B block rows holds the block left of the diagonal, then the
diagonal block. Vectors are (B b, C), padded past the last node.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.typing import ArrayLike

from pgs_jax.smoothing.auto.tiles import Tiles, at_points, rows_of


class Factor(NamedTuple):
    """A Cholesky factor's blocks, (B, b, b) each.

    With the diagonal ones inverted, a solve is all products.
    """

    left: jax.Array
    inverse: jax.Array


def from_sparse(matrix: scipy.sparse.csr_array, shape: tuple[int, int], padding: float = 0) -> np.ndarray:
    """Host conversion to (B, b) blocks. The rows past the matrix get `padding` on their diagonal."""
    entries, block = matrix.tocoo(), shape[1]
    entries.sum_duplicates()
    column = _column(entries.row, entries.col, block)
    stored, spare = column < 2 * block, np.arange(matrix.shape[0], shape[0] * block)
    result = np.zeros((shape[0] * block, 2 * block))
    result[entries.row[stored], column[stored]] = entries.data[stored]
    result[spare, block + spare % block] = padding
    return result.reshape(*shape, 2 * block)


def places_of(nodes: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Host set-up: where a flat matrix of (B, b) blocks holds the pairs (T, K, K) of tiles' nodes (T, K).

    A pair that is not stored gets a place past the end.
    """
    block, rows = shape[1], nodes[:, :, None]
    columns = nodes[:, None, :] + _column(rows, 0, block)
    stored = (columns >= 0) & (columns < 2 * block)
    return np.where(stored, columns + rows * (2 * block), np.int32(2 * shape[0] * block**2))


def add_products(matrix: jax.Array, tiles: Tiles, places: jax.Array, weights: jax.Array) -> jax.Array:
    """matrix + Phi' diag(weights) Phi, for weights (N,)."""
    products = (tiles.values.mT * rows_of(weights, tiles.members)[:, None]) @ tiles.values
    total = matrix.ravel().at[places].add(products, mode="drop", wrap_negative_indices=False)
    return total.reshape(matrix.shape)


def quadratic_form(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """v' A v for a vector (B b,)."""
    parts = vector.reshape(matrix.shape[:2])
    before = jnp.concatenate([jnp.zeros_like(parts[:1]), parts[:-1]])
    return jnp.vdot(parts, jnp.einsum("kij,kj->ki", matrix, jnp.concatenate([2 * before, parts], axis=1)))


def cholesky(matrix: jax.Array, other: jax.Array | None = None, weight: ArrayLike = 1.0) -> Factor:
    """Of a matrix, plus `weight` times any `other`. They are added a row at a time, which saves a copy."""
    identity = jnp.eye(matrix.shape[1], dtype=matrix.dtype)

    def step(previous: jax.Array, rows: tuple) -> tuple[jax.Array, Factor]:
        left, diagonal = jnp.split(rows[0] if other is None else rows[0] + weight * rows[1], 2, axis=1)
        left = left @ previous.T
        diagonal = jax.lax.linalg.cholesky(diagonal - left @ left.T, symmetrize_input=False)
        inverse = jax.lax.linalg.triangular_solve(diagonal, identity, left_side=True, lower=True)
        return inverse, Factor(left, inverse)

    return jax.lax.scan(step, identity, (matrix, other))[1]


def log_determinant(factor: Factor) -> jax.Array:
    return -2 * jnp.log(jnp.diagonal(factor.inverse, axis1=1, axis2=2)).sum()


def solve(factor: Factor, target: jax.Array) -> jax.Array:
    """A^-1 target; (B b, C) each."""

    def forward(previous: jax.Array, pair: tuple[Factor, jax.Array]) -> tuple[jax.Array, jax.Array]:
        (left, inverse), part = pair
        part = (part - previous @ left.T) @ inverse.T
        return part, part

    def backward(owed: jax.Array, pair: tuple[Factor, jax.Array]) -> tuple[jax.Array, jax.Array]:
        (left, inverse), part = pair
        part = (part - owed) @ inverse
        return part @ left, part

    # Vectors are rows here, so that under `vmap` all the frames' form one matrix.
    parts = target.reshape(*factor.left.shape[:2], -1).mT
    parts = jax.lax.scan(forward, jnp.zeros_like(parts[0]), (factor, parts))[1]
    parts = jax.lax.scan(backward, jnp.zeros_like(parts[0]), (factor, parts), reverse=True)[1]
    return parts.mT.reshape(target.shape)


def inverse_band(factor: Factor) -> jax.Array:
    """The entries of A^-1 that lie in A's own blocks, by Takahashi's recurrence."""

    def step(from_later: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        diagonal = factor.inverse[row].T @ factor.inverse[row] - from_later
        gain = factor.left[row] @ factor.inverse[row - 1]  # zero in the first row, which has no left block
        left = -diagonal @ gain
        return gain.T @ left, jnp.concatenate([left, diagonal], axis=1)

    rows = jnp.arange(len(factor.left))
    return jax.lax.scan(step, jnp.zeros_like(factor.left[0]), rows, reverse=True)[1]


def gradient_covariance(covariance: jax.Array, tiles: Tiles, places: jax.Array) -> jax.Array:
    """xx, yy and xy covariance (N, 3) of a field's gradient, from the banded one of its coefficients."""
    # Nodes too far apart for the band share no point, so any finite entry will do for them.
    local = rows_of(covariance.ravel(), jnp.minimum(jnp.minimum(places, places.mT), covariance.size - 1))
    dx, dy = tiles.slopes
    along_x, along_y = dx @ local, dy @ local
    pairs = ((dx, along_x), (dy, along_y), (dx, along_y))
    return at_points(tiles, jnp.stack([jnp.sum(a * b, axis=2) for a, b in pairs], axis=2))


def _column(row: np.ndarray, column: np.ndarray | int, block: int) -> np.ndarray:
    """Where entry [row, column] is stored in its row; 2 b or more for the block right of the diagonal."""
    return column - (row // block - 1) * block
