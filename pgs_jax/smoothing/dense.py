"""The least-squares fit and its corrections on a small dense basis, as the paper has it.

Phi is too badly conditioned for float32 normal equations, so it is orthogonalised once, in float64, and
all else works on weights in that orthonormal basis.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pgs_jax.smoothing.algorithm import Frame
from pgs_jax.smoothing.penalty import Rows


class Metric(NamedTuple):
    """The Gram matrix (M, M) of the basis over the points that one frame tracked, and its inverse."""

    gram: jax.Array
    inverse: jax.Array


class DenseSpace(NamedTuple):
    """Parameters have shape (2, M): a row for each displacement component."""

    slopes: Any
    """(2, N, M) gradients of the basis that the parameters weigh."""
    lift: Any
    """(M, M) from parameters to orthonormal weights; None when they are those weights."""

    def zeros(self) -> jax.Array:
        return jnp.zeros_like(self.slopes[:, 0])

    def misfit(self, frame: Frame, params: jax.Array) -> jax.Array:
        weights = params if self.lift is None else params @ self.lift
        return jnp.vdot(weights, weights if frame.metric is None else weights @ frame.metric.gram)

    def gradient(self, frame: Frame, params: jax.Array) -> jax.Array:
        return jnp.einsum("im,jnm->ijn", params, self.slopes)

    def newton(
        self, frame: Frame, params: jax.Array, rows: Rows, beta: jax.Array, capacity: int | None
    ) -> jax.Array:
        capacity = capacity or len(rows.active)
        # Inactive rows are zero, so any of them can fill the spare capacity.
        chosen = jax.lax.top_k(rows.active.astype(jnp.float32), capacity)[1]
        residual, sensitivity = rows.residual[chosen], rows.sensitivity[:, :, chosen].T
        slopes = self.slopes[:, chosen % self.slopes.shape[1], None]
        blocks = sensitivity[:, 0, :, None] * slopes[0] + sensitivity[:, 1, :, None] * slopes[1]
        jacobian, flat = blocks.reshape(capacity, -1), params.ravel()

        if capacity < params.size:
            # With few violating points, solving for their multipliers is the smaller system.
            spread = (
                jacobian if frame.metric is None else (blocks @ frame.metric.inverse).reshape(capacity, -1)
            )
            system = spread @ jacobian.T + jnp.eye(capacity, dtype=flat.dtype) / beta
            return (_solve(system, jacobian @ flat - residual) @ spread).reshape(params.shape) - params
        gram = jnp.eye(params.shape[1], dtype=flat.dtype) if frame.metric is None else frame.metric.gram
        gram = jax.scipy.linalg.block_diag(gram, gram)
        system = gram + beta * (jacobian.T @ jacobian)
        return -_solve(system, gram @ flat + beta * (residual @ jacobian)).reshape(params.shape)


def least_squares(
    basis: jax.Array, displacement: jax.Array, tracked: jax.Array | None = None
) -> tuple[jax.Array, Metric | None]:
    """Weights (2, M) that fit one frame (N, 2) in an orthonormal basis (N, M).

    With `tracked` (N,), the other points are left out. A slight ridge then stands in for the data at
    nodes that have lost all theirs.
    """
    with jax.default_matmul_precision("highest"):
        if tracked is None:
            return displacement.T @ basis, None
        seen = jnp.where(tracked[:, None], basis, 0)
        identity = jnp.eye(basis.shape[1], dtype=basis.dtype)
        gram = seen.T @ seen
        ridge = max(1e-11, 10 * float(jnp.finfo(basis.dtype).eps)) * identity
        inverse = jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(gram + ridge), identity)
        target = jnp.where(tracked[:, None], displacement, 0).T @ seen
        weights = target @ inverse
        for _ in range(2):  # refinement takes out the ridge's bias
            weights += (target - weights @ gram) @ inverse
        return weights, Metric(gram + ridge, inverse)


def _solve(system: jax.Array, target: jax.Array) -> jax.Array:
    # A few units of roundoff on the diagonal keep a nearly singular system positive definite.
    jitter = 8 * jnp.finfo(system.dtype).eps * jnp.diag(jnp.diag(system))
    factor = jax.lax.linalg.cholesky(system + jitter, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), target)
