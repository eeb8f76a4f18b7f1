"""The shapes of the arrays that users give to the pure functions."""

from typing import Any

import chex
import jax
import jax.numpy as jnp

from pgs_jax.errors import PgsError


def shaped(name: str, values: Any, *shapes: tuple[int | None, ...]) -> jax.Array:
    """The values as an array, which must have one of the shapes. None stands for any length."""
    array = jnp.asarray(values)
    for shape in shapes:
        try:
            chex.assert_shape(array, shape)
        except AssertionError:
            continue
        return array
    wanted = " or ".join(map(str, shapes)).replace("None", "any")
    cure = " For many at once, use jax.vmap." if array.ndim > max(map(len, shapes)) else ""
    raise PgsError(f"{name} has shape {array.shape}, but must have shape {wanted}.{cure}")
