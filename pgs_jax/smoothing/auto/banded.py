"""Symmetric banded matrices of a tensor basis, as block-tridiagonal arrays. Pure functions.

A matrix is stored as (B, b, 2b): each of its B block rows holds the block left of the diagonal, then the
diagonal block. Its Cholesky factor has the same layout. Vectors are (B b, C), padded past the last node.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.scipy.linalg import solve_triangular


def from_sparse(matrix: scipy.sparse.csr_array, block: int) -> np.ndarray:
    """Host conversion. The padding rows get a unit diagonal."""
    size = matrix.shape[0]
    padded = -(-size // block) * block
    entries = scipy.sparse.block_diag([matrix, scipy.sparse.eye_array(padded - size)], format="coo")
    column = _column(entries.row, entries.col, block)
    stored = column < 2 * block
    result = np.zeros((padded, 2 * block))
    np.add.at(result, (entries.row[stored], column[stored]), entries.data[stored])
    return result.reshape(-1, block, 2 * block)


class Cells(NamedTuple):
    """Points that share their K nodes. Costly scatters and gathers are done once for each such cell."""

    of_point: Any
    """(N,)"""
    nodes: Any
    """(S, K)"""


def cells_of(index: np.ndarray, size: int) -> Cells:
    """Host set-up, from each point's nodes (N, K). Spare cells fill up to a multiple of `size`."""
    fingerprint = index @ np.random.default_rng(0).integers(2**40, size=index.shape[1])
    _, first, of_point = np.unique(fingerprint, return_index=True, return_inverse=True)
    return Cells(of_point.astype(np.int32), index[np.resize(first, -(-len(first) // size) * size)])


def add_products(matrix: jax.Array, cells: Cells, entries: jax.Array, weights: jax.Array) -> jax.Array:
    """matrix + R' diag(weights) R, for the sparse rows R with entries (N, K) at each point's nodes."""
    block, index = matrix.shape[1], cells.nodes
    products = (weights[:, None] * entries)[:, :, None] * entries[:, None, :]
    products = jax.ops.segment_sum(products, cells.of_point, len(index))
    rows, columns = index[:, :, None], _column(index[:, :, None], index[:, None, :], block)
    return matrix.reshape(-1, 2 * block).at[rows, columns].add(products, mode="drop").reshape(matrix.shape)


def quadratic_form(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """v' A v for a vector (B b,)."""
    parts = vector.reshape(matrix.shape[:2])
    before = jnp.concatenate([jnp.zeros_like(parts[:1]), parts[:-1]])
    return jnp.vdot(parts, jnp.einsum("kij,kj->ki", matrix, jnp.concatenate([2 * before, parts], axis=1)))


def cholesky(matrix: jax.Array) -> jax.Array:
    def step(previous: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        left, diagonal = jnp.split(row, 2, axis=1)
        left = solve_triangular(previous, left.T, lower=True).T
        diagonal = jax.lax.linalg.cholesky(diagonal - left @ left.T, symmetrize_input=False)
        return diagonal, jnp.concatenate([left, diagonal], axis=1)

    return jax.lax.scan(step, jnp.eye(matrix.shape[1], dtype=matrix.dtype), matrix)[1]


def log_determinant(factor: jax.Array) -> jax.Array:
    return 2 * jnp.log(jnp.diagonal(factor, factor.shape[1], axis1=1, axis2=2)).sum()


def solve(factor: jax.Array, target: jax.Array) -> jax.Array:
    """A^-1 target, from A's Cholesky factor; (B b, C) each."""

    def forward(previous: jax.Array, pair: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        left, diagonal = jnp.split(pair[0], 2, axis=1)
        part = solve_triangular(diagonal, pair[1] - left @ previous, lower=True)
        return part, part

    def backward(owed: jax.Array, pair: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        left, diagonal = jnp.split(pair[0], 2, axis=1)
        part = solve_triangular(diagonal, pair[1] - owed, lower=True, trans=1)
        return left.T @ part, part

    parts = target.reshape(*factor.shape[:2], -1)
    parts = jax.lax.scan(forward, jnp.zeros_like(parts[0]), (factor, parts))[1]
    return jax.lax.scan(backward, jnp.zeros_like(parts[0]), (factor, parts), reverse=True)[1].reshape(
        target.shape
    )


def inverse_band(factor: jax.Array) -> jax.Array:
    """The entries of A^-1 that lie in A's own blocks, by Takahashi's recurrence."""
    identity = jnp.eye(factor.shape[1], dtype=factor.dtype)

    def step(
        carry: tuple[jax.Array, jax.Array], row: jax.Array
    ) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        later, later_left = carry
        left, diagonal = jnp.split(row, 2, axis=1)
        inverse = solve_triangular(diagonal, identity, lower=True)
        gain = later_left @ inverse
        below = -later @ gain
        own = inverse.T @ inverse - gain.T @ below
        return (own, left), jnp.stack([below, own])

    blocks = jax.lax.scan(step, (0 * identity, 0 * identity), factor, reverse=True)[1]
    return jnp.concatenate([jnp.roll(blocks[:, 0], 1, axis=0), blocks[:, 1]], axis=2)


def gradient_covariance(covariance: jax.Array, cells: Cells, gradients: jax.Array) -> jax.Array:
    """xx, yy and xy covariance (N, 3) of a field's gradient.

    It takes the banded covariance of the coefficients, and the shape functions' gradients (N, K, 2).
    """
    block, first, second = covariance.shape[1], cells.nodes[:, :, None], cells.nodes[:, None]
    rows, columns = jnp.maximum(first, second), jnp.minimum(first, second)
    of_cells = covariance.reshape(-1, 2 * block).at[rows, _column(rows, columns, block)].get(mode="clip")

    def at_point(point: tuple[jax.Array, jax.Array]) -> jax.Array:
        local, (dx, dy) = of_cells[point[0]], point[1].T
        along_x, along_y = jnp.sum(local * dx[None], axis=1), jnp.sum(local * dy[None], axis=1)
        return jnp.stack([jnp.sum(dx * along_x), jnp.sum(dy * along_y), jnp.sum(dx * along_y)])

    return jax.lax.map(at_point, (cells.of_point, gradients), batch_size=min(512, len(gradients)))


def _column(row: jax.Array, column: jax.Array, block: int) -> jax.Array:
    """Where entry [row, column] is stored in its row; 2 b or more for the block right of the diagonal."""
    return column - (row // block - 1) * block
