"""The bond operator's optax optimiser. Weights and state are flat, so that a step is cheap to call."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from pgs_jax.programs import Program

_MOMENTUM, _MEMORY = 0.9, 0.99
_FEW_WEIGHTS, _TURN_EVERY = 600, 20
_FLOOR = 1e-7
"""Of the mean second moment. It bounds the step along an axis that no gradient has shown yet."""


@Program
def fresh_moments(weights: Any) -> jax.Array:
    """The optimiser's state before its first step on weights (W,), as one vector."""
    return ravel_pytree(_optimiser(jnp.ones_like(weights)).init(weights))[0]


@Program
def adam_step(weights: Any, moments: Any, gradient: Any, rates: Any) -> tuple[jax.Array, jax.Array]:
    """The weights (W,) and the state after one step, with a rate for each weight."""
    optimiser = _optimiser(rates)
    _, unravel = ravel_pytree(optimiser.init(weights))
    change, state = optimiser.update(gradient, unravel(moments))
    return optax.apply_updates(weights, change), ravel_pytree(state)[0]


def _optimiser(rates: jax.Array) -> optax.GradientTransformation:
    """Weights whose rate is zero are held. A gradient that is not finite is skipped, however often."""
    adam = _principal_adam() if len(rates) <= _FEW_WEIGHTS else optax.scale_by_adam(_MOMENTUM, _MEMORY)
    chain = optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.stateless(lambda gradient, _: jnp.where(rates > 0, gradient, 0)),
        adam,
        optax.scale(-rates),
    )
    return optax.apply_if_finite(chain, max_consecutive_errors=np.iinfo(np.int32).max)


class _PrincipalState(NamedTuple):
    steps: jax.Array
    mean: jax.Array  # (W,) of the gradients
    covariance: jax.Array  # (W, W)
    axes: jax.Array  # (W, W) its eigenvectors, when they were last found
    second: jax.Array  # (W,) moments along them


def _principal_adam() -> optax.GradientTransformation:
    """Adam along the principal axes of the recent gradients, as in the SOAP optimiser.

    A few weights are strongly coupled, which Adam's scale for each cannot undo.
    """

    def init(weights: jax.Array) -> _PrincipalState:
        zeros, axes = jnp.zeros_like(weights), jnp.eye(len(weights), dtype=weights.dtype)
        return _PrincipalState(jnp.zeros((), jnp.int32), zeros, jnp.zeros_like(axes), axes, zeros)

    def update(gradient: jax.Array, state: _PrincipalState, _: Any) -> tuple[jax.Array, _PrincipalState]:
        steps = state.steps + 1
        mean = optax.tree.update_moment(gradient, state.mean, _MOMENTUM, 1)
        covariance = optax.tree.update_moment(jnp.outer(gradient, gradient), state.covariance, _MEMORY, 1)
        axes, second = jax.lax.cond(
            steps % _TURN_EVERY == 0, lambda: _turned(covariance), lambda: (state.axes, state.second)
        )
        second = optax.tree.update_moment(gradient @ axes, second, _MEMORY, 2)
        along = optax.tree.bias_correction(mean @ axes, _MOMENTUM, steps)
        variance = optax.tree.bias_correction(second + _FLOOR * second.mean(), _MEMORY, steps)
        direction = axes @ (along / (jnp.sqrt(variance) + 1e-8))
        return direction, _PrincipalState(steps, mean, covariance, axes, second)

    return optax.GradientTransformation(init, update)


def _turned(covariance: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The covariance's principal axes (W, W), and the second moments (W,) along them."""
    new = jnp.linalg.eigh(covariance)[1]
    return new, jnp.sum(new * (covariance @ new), axis=0).clip(0)
