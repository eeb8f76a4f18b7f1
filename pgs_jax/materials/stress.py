"""A material's stress at any number of points, in float64. Host code.

The points go to the device in batches of one size, so a material is compiled once for all specimens.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pgs_jax.errors import PgsError
from pgs_jax.kinematics import area_ratio
from pgs_jax.materials.material import Hyperelastic, Material, State, follow, free_width
from pgs_jax.materials.tensors import indices_first, indices_last
from pgs_jax.programs import Program

_BATCH, _WIDTH_BATCH = 1024, 128
_HISTORY_BATCH = (32, 32)
"""Frames and points."""
_AT_REST = np.array([1.0, 0, 0, 1, 1, 0])
"""A point is passed as the four components of its F, and the cosine and sine of its material's rotation."""


def relaxed_stress(material: Material, gradient: np.ndarray, angle: Any = 0.0) -> np.ndarray:
    """P (2, 2, ...) under F (2, 2, ...), with the material rotated by an angle, or by one at each point."""
    return relaxed_stresses([material], gradient, angle)[0]


def relaxed_stresses(materials: Sequence[Material], gradient: np.ndarray, angle: Any) -> np.ndarray:
    """(B, 2, 2, ...) the same for B materials."""
    batches = _batches(gradient, angle, _BATCH)
    stresses = [_evaluated(material, batches, gradient.shape) for material in materials]
    return np.concatenate(stresses) if len(stresses) > 1 else stresses[0]


def linearised_stress(
    material: Hyperelastic, changes: Sequence[tuple[Material, float]], gradient: np.ndarray, angle: Any
) -> np.ndarray:
    """(1 + B, 2, 2, ...) the relaxed P, then its derivatives along B changes, by automatic differentiation.

    A change is a material whose leaves are the rates of the parameters, and the rate of the rotation.
    """
    batches = _batches(gradient, angle, _BATCH)
    pairs = [
        _evaluated(material, batches, gradient.shape, np.append(_flattened(rates)[0], rotation))
        for rates, rotation in changes
    ]
    return np.array([pairs[0][0], *(pair[1] for pair in pairs)])


def with_free_width(material: Material, gradient: np.ndarray, free: np.ndarray, angle: Any) -> np.ndarray:
    """F (2, 2, 1, T) whose F22 frees the sides of stress in the `free` (T,) frames.

    Those frames are given with the width of a sheet that narrows as it thins.
    """
    if material.narrows_as_it_thins or not free.any():
        return gradient
    values, layout = _flattened(material)
    with jax.enable_x64(True):
        batches = _batches(gradient[..., free], angle, _WIDTH_BATCH)
        widths = np.concatenate([_free_width(values, batch, layout=layout) for batch in batches])
    gradient = gradient.copy()
    gradient[1, 1, 0, free] = widths[: free.sum()]
    return gradient


def time_steps(time: Any, F: Any, *, at_points: bool) -> np.ndarray:
    """(T,) seconds since the frame before, from the times (T,) that a user gives with a history F."""
    time = np.asarray(time, float)
    if time.shape != np.shape(F)[:1] or np.ndim(F) < 3 + at_points:
        raise PgsError(
            f"time has shape {time.shape} and F {np.shape(F)}, but F needs one entry for each time."
        )
    if not np.isfinite(time).all() or np.any(np.diff(time) < 0):
        raise PgsError("time must be finite, and must not fall.")
    return np.diff(time, prepend=-np.inf)


def stress_where_defined(
    material: Material, F: Any, angle: Any, stiffness: Any, steps: np.ndarray | None = None
) -> np.ndarray:
    """P (..., 2, 2) at a user's deformation gradients (..., 2, 2); NaN where they are NaN or inside out.

    The material's rotation and the factor on its stiffness are numbers, or (N,) for F (..., N, 2, 2). With
    time steps (T,), F is a history (T, ..., 2, 2).
    """
    F = np.asarray(F, float)
    if F.shape[-2 - np.ndim(angle) :] != (wanted := (*np.shape(angle), 2, 2)):
        raise PgsError(f"F has shape {F.shape}, but must end in {wanted}.")
    stress, known = np.full(F.shape, np.nan), area_ratio(F) > 0
    angle = np.broadcast_to(angle, known.shape)
    if steps is None:
        stress[known] = indices_last(relaxed_stress(material, indices_first(F[known]), angle[known]))
    elif known.any():
        history = np.where(known[..., None, None], F, np.nan).reshape(len(F), -1, 2, 2)
        stress = _history_stress(material, history, angle[0].ravel(), steps).reshape(F.shape)
    return np.asarray(stiffness)[..., None, None] * stress


def _evaluated(
    material: Material, batches: np.ndarray, shape: tuple[int, ...], rates: np.ndarray | None = None
) -> np.ndarray:
    """P of this shape, stacked on its derivative if an energy's `rates` are given."""
    values, layout = _flattened(material)
    # Energies are fitted, and one program for both the stress and its derivative compiles sooner than two.
    differentiated = isinstance(material, Hyperelastic)
    values = np.concatenate([values, np.zeros(len(values) + 1) if rates is None else rates])
    stress = np.empty((1 + (rates is not None), 4, len(batches), _BATCH))
    with jax.enable_x64(True):
        results = [_stress(values, batch, layout=layout, differentiated=differentiated) for batch in batches]
    for number, result in enumerate(results):
        stress[:, :, number] = np.asarray(result)[: len(stress)]
    return stress.reshape(len(stress), 4, -1)[..., : math.prod(shape[2:])].reshape(len(stress), *shape)


def _history_stress(material: Material, F: np.ndarray, angle: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """P (T, N, 2, 2) along the histories F (T, N, 2, 2) of points with rotations (N,)."""
    (frames, points), (values, layout) = _HISTORY_BATCH, _flattened(material)
    padding = [(0, -len(F) % frames), (0, -len(angle) % points)]
    padded = np.pad(F, [*padding, (0, 0), (0, 0)], "edge")
    steps, angle = np.pad(steps, padding[0]), np.pad(angle, padding[1])
    stress = np.empty(padded.shape)
    with jax.enable_x64(True):
        virgin = jax.tree.map(lambda leaf: np.stack([leaf] * points), material.initial_state())
        for own in np.arange(len(angle)).reshape(-1, points):
            state, columns = virgin, slice(own[0], own[-1] + 1)
            for rows in (slice(first, first + frames) for first in range(0, len(steps), frames)):
                stress[rows, columns], state = _followed(
                    values, state, padded[rows, columns], angle[columns], steps[rows], layout=layout
                )
    return stress[: len(F), : F.shape[1]]


class _Layout(NamedTuple):
    """How to make a material from one vector of its parameters, which is far quicker to pass than many."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]

    def material(self, values: jax.Array) -> Material:
        parts = jnp.split(values, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])
        return self.tree.unflatten(map(jnp.reshape, parts, self.shapes))


def _flattened(material: Material) -> tuple[np.ndarray, _Layout]:
    leaves, tree = jax.tree.flatten(material)
    arrays = [np.asarray(leaf) for leaf in leaves]
    return np.concatenate(arrays, axis=None, dtype=float), _Layout(tree, tuple(each.shape for each in arrays))


def _batches(gradient: np.ndarray, angle: Any, size: int) -> np.ndarray:
    """(batches, 6, size) from F (2, 2, ...) and the rotations. Points at rest fill the last batch."""
    shape, count = gradient.shape[2:], math.prod(gradient.shape[2:])
    points = np.empty((6, count + -count % size))
    points[:4, :count], points[:, count:] = gradient.reshape(4, count), _AT_REST[:, None]
    points[4, :count].reshape(shape)[...], points[5, :count].reshape(shape)[...] = (
        np.cos(angle),
        np.sin(angle),
    )
    return np.ascontiguousarray(points.reshape(6, points.shape[1] // size, size).swapaxes(0, 1))


@Program
def _stress(values: jax.Array, points: jax.Array, *, layout: _Layout, differentiated: bool) -> jax.Array:
    """The components of P at points (6, B), and of its derivative if it is `differentiated`: (1 or 2, 4, B).

    `values` are the material's parameters, their rates, and the rate of its rotation.
    """

    def components(parameters: jax.Array, cos: jax.Array, sin: jax.Array) -> list[jax.Array]:
        material = layout.material(parameters)

        def at_point(xx: Any, xy: Any, yx: Any, yy: Any, cos: Any, sin: Any) -> list[jax.Array]:
            stress = material.rotated(cos, sin).relaxed_stress(jnp.array([[xx, xy], [yx, yy]]))
            return [stress[0, 0], stress[0, 1], stress[1, 0], stress[1, 1]]

        return jax.vmap(at_point)(points[0], points[1], points[2], points[3], cos, sin)

    (parameters, rates), rotation, (cos, sin) = values[:-1].reshape(2, -1), values[-1], points[4:]
    if not differentiated:
        return jnp.array([components(parameters, cos, sin)])
    return jnp.array(jax.jvp(components, (parameters, cos, sin), (rates, -sin * rotation, cos * rotation)))


@Program
def _free_width(values: jax.Array, points: jax.Array, *, layout: _Layout) -> jax.Array:
    """(B,) at points (6, B)."""
    material = layout.material(values)
    return jax.vmap(lambda own: free_width(material.rotated(*own[4:]), own[:4].reshape(2, 2)), 1)(points)


@Program
def _followed(
    values: jax.Array, state: State, F: jax.Array, angle: jax.Array, steps: jax.Array, *, layout: _Layout
) -> tuple[jax.Array, State]:
    """P (T, N, 2, 2) along F of that shape, and the N points' last states."""
    material = layout.material(values)

    def at_point(state: State, F: jax.Array, angle: jax.Array) -> tuple[jax.Array, State]:
        return follow(material.rotated(jnp.cos(angle), jnp.sin(angle)), state, F, steps)

    return jax.vmap(at_point, (0, 1, 0), (1, 0))(state, F, angle)
