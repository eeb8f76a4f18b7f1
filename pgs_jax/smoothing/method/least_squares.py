"""The data loss and its minimum (the paper's equations 5, 6 and 11), and corrections to that fit.

    loss_u = sum_J |u(x_J) - measured_J|^2

Lengths are in the space's scale, and C counts the displacement's components.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pgs_jax.smoothing.method.algorithm import Frame
from pgs_jax.smoothing.method.space import RKSpace
from pgs_jax.smoothing.method.strain_loss import Rows


class Metric(NamedTuple):
    """The Gram matrix (K, K) of the basis over the points that one frame tracked, and its inverse."""

    gram: jax.Array
    inverse: jax.Array


class LeastSquares(NamedTuple):
    """One frame's unconstrained fit."""

    weights: jax.Array
    """(C, K) in the orthonormal basis."""
    loss_u: jax.Array
    metric: Metric | None
    """None when no point is lost, as it is then the identity."""
    covariance: jax.Array
    """(N, 3) xx, yy and xy covariance of a component's gradient under unit noise."""
    firm: jax.Array
    """(N,) false where lost points leave the basis loose, so that the gradient is not the data's."""


def loss_u(fitted: jax.Array, measured: jax.Array) -> jax.Array:
    """Of two fields (N, C). Points with NaN in `measured` are left out."""
    return jnp.sum(jnp.where(jnp.isnan(measured).any(axis=1, keepdims=True), 0, fitted - measured) ** 2)


def least_squares(space: RKSpace, measured: jax.Array, *, complete: bool = False) -> LeastSquares:
    """The fit to one frame (N, C), in which NaN marks a lost point, unless it is known to be `complete`."""
    basis, tracked = space.orthonormal, ~jnp.isnan(measured).any(axis=1, keepdims=True)
    weights, metric, spread = jnp.where(tracked, measured, 0).T @ basis, None, space.slopes
    if not complete:
        seen, identity = jnp.where(tracked, basis, 0), jnp.eye(basis.shape[1], dtype=basis.dtype)
        gram, target = seen.T @ seen, weights
        # A slight ridge stands in for the data at nodes that have lost all theirs.
        ridge = max(1e-11, 10 * float(jnp.finfo(basis.dtype).eps)) * identity
        inverse = jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(gram + ridge), identity)
        weights = target @ inverse
        for _ in range(2):  # refinement takes out the ridge's bias
            weights += (target - weights @ gram) @ inverse
        metric, spread = Metric(gram + ridge, inverse), space.slopes @ inverse
    pairs = ((0, 0), (1, 1), (0, 1))
    covariance = jnp.stack([jnp.sum(spread[i] * space.slopes[j], axis=1) for i, j in pairs], axis=1)
    firm = (covariance[:, :2].max(axis=1) < 1e3 * space.typical_variance) | tracked.all()
    return LeastSquares(weights, loss_u(basis @ weights.T, measured), metric, covariance, firm)


def fields(space: RKSpace, weights: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Coefficients (M, C) and displacement (N, C) in the caller's unit, and its gradient (N, C, 2)."""
    scaled = weights.T * space.scale
    return (
        space.to_nodal.T @ scaled,
        space.orthonormal @ scaled,
        jnp.einsum("im,jnm->nij", weights, space.slopes),
    )


class DenseSpace(NamedTuple):
    """Corrections to a fit, for Algorithm 1. Parameters have a row for each displacement component."""

    slopes: Any
    """(2, N, K) gradients of the basis that the parameters weigh."""
    lift: Any
    """(M, K) from parameters to orthonormal weights; None when they are those weights."""

    def zeros(self, frame: Frame) -> jax.Array:
        return jnp.zeros((len(frame.gradient), self.slopes.shape[2]), self.slopes.dtype)

    def weights(self, params: jax.Array) -> jax.Array:
        return params if self.lift is None else params @ self.lift

    def misfit(self, frame: Frame, params: jax.Array) -> jax.Array:
        weights = self.weights(params)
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
        gram = jax.scipy.linalg.block_diag(*[gram] * len(params))
        system = gram + beta * (jacobian.T @ jacobian)
        return -_solve(system, gram @ flat + beta * (residual @ jacobian)).reshape(params.shape)


def corrections(space: RKSpace, *, second_order: bool) -> DenseSpace:
    """First-order optimisers move the nodal coefficients, as in the paper; their rates mean nothing else."""
    return (
        DenseSpace(space.slopes, None) if second_order else DenseSpace(space.nodal_slopes, space.from_nodal)
    )


def _solve(system: jax.Array, target: jax.Array) -> jax.Array:
    # A few units of roundoff on the diagonal keep a nearly singular system positive definite.
    jitter = 8 * jnp.finfo(system.dtype).eps * jnp.diag(jnp.diag(system))
    factor = jax.lax.linalg.cholesky(system + jitter, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), target)
