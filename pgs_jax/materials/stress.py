"""The stress of an energy at many points. Host code."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pgs_jax.errors import PgsError
from pgs_jax.kinematics import area_ratio
from pgs_jax.materials.energies import Energy, in_material_axes
from pgs_jax.programs import Program

_BATCH = 1024
"""Points a call. With one size, a law is compiled once for all specimens."""
_AT_REST = np.array([1.0, 0, 0, 1, 1, 0])[:, None]


def energy_stress(energy: Energy, gradient: np.ndarray, angle: Any, constants: np.ndarray) -> np.ndarray:
    """First Piola-Kirchhoff stress (..., 2, 2, *points) under F (2, 2, *points).

    The fibre `angle` is broadcast over the points. `constants` (..., P) may hold several sets.
    """
    shape, count = gradient.shape[2:], gradient[0, 0].size
    state = np.empty((6, count + -count % _BATCH))
    state[:4, :count], state[:, count:] = gradient.reshape(4, count), _AT_REST
    state[4, :count].reshape(shape)[...], state[5, :count].reshape(shape)[...] = np.cos(angle), np.sin(angle)
    batches = np.ascontiguousarray(state.reshape(6, -1, _BATCH).swapaxes(0, 1))
    sets = np.asarray(constants, float).reshape(-1, len(energy.names))
    stress = np.empty((len(sets), 4, len(batches), _BATCH))
    with jax.enable_x64(True):
        compiled = partial(_stress, function=energy.function, names=energy.names)
        for row, values in zip(stress, sets, strict=True):
            for number, result in enumerate([compiled(batch, values) for batch in batches]):
                row[:, number] = result
    return stress.reshape(len(sets), 4, -1)[..., :count].reshape(*np.shape(constants)[:-1], *gradient.shape)


def with_free_width(
    energy: Energy, gradient: np.ndarray, free: np.ndarray, angle: Any, constants: np.ndarray
) -> np.ndarray:
    """F (2, 2, 1, T) whose F22 frees the sides of stress in the `free` (T,) frames, by Newton's method."""
    if energy.isotropic or not free.any():  # an isotropic sheet narrows as it thins, which F is given with
        return gradient
    pair, step = np.repeat(gradient[..., free], 2, axis=2), 1e-6
    for _ in range(25):
        pair[1, 1, 1] = pair[1, 1, 0] + step
        here, beside = energy_stress(energy, pair, angle, constants)[1, 1]
        change = np.nan_to_num(step * here / (np.abs(beside - here) + 1e-300)).clip(-0.1, 0.1 * pair[1, 1, 0])
        pair[1, 1, 0] -= change
        if np.abs(change).max() < 1e-10:
            break
    gradient = gradient.copy()
    gradient[1, 1, 0, free] = pair[1, 1, 0]
    return gradient


def stress_where_defined(
    law: Callable[[np.ndarray, np.ndarray], Any], gradient: Any, angle: Any, scale: Any
) -> np.ndarray:
    """Stress (..., 2, 2) at a user's deformation gradients (..., 2, 2); NaN where they are NaN or inside out.

    `law` takes a fixed number of them (B, 2, 2), with their fibre angles (B,). The angle and the stiffness
    `scale` are numbers, or (N,) for gradients (..., N, 2, 2).
    """
    gradient = np.asarray(gradient, float)
    if gradient.shape[-2 - np.ndim(angle) :] != (wanted := (*np.shape(angle), 2, 2)):
        raise PgsError(f"F has shape {gradient.shape}, but must end in {wanted}.")
    flat, angle = gradient.reshape(-1, 2, 2), np.broadcast_to(angle, gradient.shape[:-2]).ravel()
    result, known = np.full(flat.shape, np.nan), np.flatnonzero(area_ratio(flat) > 0)
    for first in range(0, len(known), _BATCH):
        rows = np.resize(known[first : first + _BATCH], _BATCH)
        result[rows] = law(flat[rows], angle[rows])
    return np.asarray(scale)[..., None, None] * result.reshape(gradient.shape)


@Program
def _stress(
    state: jax.Array, constants: jax.Array, *, function: Callable[..., jax.Array], names: tuple[str, ...]
) -> jax.Array:
    """(4, B) from each point's four components of F, and the cosine and sine of its angle: (6, B)."""

    def density(components: list[jax.Array], cos: jax.Array, sin: jax.Array) -> jax.Array:
        turned = in_material_axes(jnp.array([components[:2], components[2:]]), cos, sin)
        return function(turned, **dict(zip(names, constants, strict=True)))

    def at_point(components: list[jax.Array], cos: jax.Array, sin: jax.Array) -> list[jax.Array]:
        # Forward slopes stay elementwise. A reverse pass would scatter into every 2 x 2 block, and slowly.
        slope = jax.linearize(lambda components: density(components, cos, sin), components)[1]
        return [slope(list(unit)) for unit in np.eye(4)]

    return jnp.stack(jax.vmap(at_point)(list(state[:4]), state[4], state[5]))
