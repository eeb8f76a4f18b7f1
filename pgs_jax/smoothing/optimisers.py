"""The two built-in solvers, as optax transformations."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

Line = Callable[[jax.Array], jax.Array]

_SHORTEST, _LONGEST, _BISECTIONS = 1e-7, 4.0, 9


class GaussNewtonState(NamedTuple):
    decrement: jax.Array
    """The fall in the objective that the last step's model promised; 0 at the minimum."""


@cache
def gauss_newton() -> optax.GradientTransformationExtraArgs:
    """Gauss-Newton with an exact line search.

    `update` takes two keyword arguments: `newton_fn(grads)`, which solves the Gauss-Newton model for a
    direction, and `line_fn(direction)`, which returns the objective as a function of the step length.
    The search matters: a full step ignores the points that it pushes into compression.
    """

    def init(params: Any) -> GaussNewtonState:
        return GaussNewtonState(jnp.full((), jnp.inf, params.dtype))

    def update(
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        newton_fn: Callable[[jax.Array], jax.Array],
        line_fn: Callable[[jax.Array], Line],
        **_: Any,
    ) -> tuple[jax.Array, GaussNewtonState]:
        direction = newton_fn(updates)
        slope = jnp.vdot(updates, direction)
        return _step_length(line_fn(direction), slope) * direction, GaussNewtonState(-slope / 2)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


@cache
def paper_adam() -> optax.GradientTransformation:
    """Adam at 1e-5, times 0.9 every 1,000 steps. Lengths are scaled to the paper's 6 mm window for it."""
    return optax.adam(optax.exponential_decay(1e-5, 1000, 0.9, staircase=True))


def _step_length(line: Line, first_slope: jax.Array) -> jax.Array:
    """The zero of the line's slope: bisected on a log scale, then by a secant, as it is piecewise linear."""
    one = jnp.ones_like(first_slope)

    def slope(length: jax.Array) -> jax.Array:
        return jax.jvp(line, (length,), (one,))[1]

    def halve(_: int, bracket: jax.Array) -> jax.Array:
        middle = jnp.sqrt(jnp.maximum(bracket[0, 0], _SHORTEST) * bracket[1, 0])
        trial = jnp.stack([middle, slope(middle)])
        return jnp.where(trial[1] < 0, jnp.stack([trial, bracket[1]]), jnp.stack([bracket[0], trial]))

    bracket = jnp.array([[0 * one, first_slope], [_LONGEST * one, jnp.inf * one]])
    (short, falling), (long, rising) = jax.lax.fori_loop(0, _BISECTIONS, halve, bracket)
    return jnp.where(first_slope < 0, short + (long - short) * falling / (falling - rising), 0)
