"""A material's stress and its derivatives at any number of points, in float64. Host code.

The points go to the device in batches of one size, so a material is compiled once for all specimens. Its
elastic part and its inelastic effects are compiled apart, so those are compiled once for all laws.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pgs_jax.errors import PgsError
from pgs_jax.kinematics import area_ratio
from pgs_jax.materials.material import Hyperelastic, Material, State, free_width
from pgs_jax.materials.tensors import indices_first, indices_last
from pgs_jax.programs import Program

_BATCH, _WIDTH_BATCH = 1024, 128
_HISTORIES, _FRAMES = 16, 128
"""The size of a batch of histories."""
_AT_REST = np.array([1.0, 0, 0, 1, 1, 0, 0])
"""A point is passed as its F, the cosine and sine of its material's rotation, and whether its sides are free.
"""


class Change(NamedTuple):
    """A direction in which to differentiate."""

    rates: Material
    """Its leaves are the rates of the material's parameters."""
    rotation: float = 0.0
    """The rate of the material's rotation."""


def relaxed_stress(material: Material, gradient: np.ndarray, angle: Any = 0.0) -> np.ndarray:
    """P (2, 2, ...) under F (2, 2, ...), with the material rotated by an angle, or by one at each point."""
    return linearised_stress(material, [], gradient, angle)[0]


def linearised_stress(
    material: Material,
    changes: Sequence[Change],
    gradient: np.ndarray,
    angle: Any,
    steps: np.ndarray | None = None,
    free: Any = False,
) -> np.ndarray:
    """(1 + B, 2, 2, ...) P under F (2, 2, ...), then its automatic derivatives along B changes.

    With time steps (H,), F is (2, 2, n, H): the histories of n points. Where the sides are `free`, F22 is
    solved for, and is given as that of a sheet that narrows as it thins.
    """
    solved = bool(np.any(free)) and not material.narrows_as_it_thins
    response = _elastic_response(material.elastic, changes, gradient, angle, free if solved else None)
    stress = response[:, :4]
    if steps is not None and material is not material.elastic:
        given = np.zeros((len(response), 8, *gradient.shape[2:]))
        given[:, :4], given[0, 4:] = stress, gradient.reshape(4, *gradient.shape[2:])
        given[:, 7] = response[:, 4] if solved else given[:, 7]
        stress = _along_histories(material, changes, given, steps)
    return stress.reshape(-1, *gradient.shape)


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
    material: Material, F: Any, angle: Any, stiffness: Any, steps: np.ndarray | None = None, free: Any = False
) -> np.ndarray:
    """P (..., 2, 2) at a user's deformation gradients (..., 2, 2); NaN where they are NaN or inside out.

    The material's rotation and the factor on its stiffness are numbers, or (N,) for F (..., N, 2, 2). With
    time steps (T,), F is a history (T, ..., 2, 2), and the sides may be `free` (T,) in some frames.
    """
    F = np.asarray(F, float)
    if F.shape[-2 - np.ndim(angle) :] != (wanted := (*np.shape(angle), 2, 2)):
        raise PgsError(f"F has shape {F.shape}, but must end in {wanted}.")
    stress, known = np.full(F.shape, np.nan), area_ratio(F) > 0
    angle = np.broadcast_to(angle, known.shape)
    if steps is None:
        stress[known] = indices_last(relaxed_stress(material, indices_first(F[known]), angle[known]))
    elif known.any():
        history = np.where(known[..., None, None], F, np.nan).reshape(len(F), -1, 2, 2).transpose(2, 3, 1, 0)
        followed = linearised_stress(material, [], history, angle[0].reshape(-1, 1), steps, free)[0]
        stress = followed.transpose(3, 2, 0, 1).reshape(F.shape)
    return np.asarray(stiffness)[..., None, None] * stress


def _elastic_response(
    material: Material, changes: Sequence[Change], gradient: np.ndarray, angle: Any, free: Any
) -> np.ndarray:
    """(1 + B, 4, ...) the components of P and their derivatives. F22 is a fifth, unless `free` is None."""
    (values, layout), count = _flattened(material), math.prod(gradient.shape[2:])
    batches = _batches(gradient, angle, free)
    response = np.zeros((1 + len(changes), 4 + (free is not None), *batches.shape[::2]))
    rates = [np.append(_flattened(each.rates.elastic)[0], each.rotation) for each in changes]
    acting = {row: each for row, each in enumerate(rates, 1) if each.any()}
    # Energies are fitted, and one program for both the stress and its derivative compiles sooner than two.
    options = {"differentiated": isinstance(material, Hyperelastic), "free_sides": free is not None}
    for row, rate in (acting or {0: np.zeros(len(values) + 1)}).items():
        with jax.enable_x64(True):
            results = [_stress(np.r_[values, rate], batch, layout=layout, **options) for batch in batches]
        for number, result in enumerate(map(np.asarray, results)):
            response[row, :, number], response[0, :, number] = result[-1], result[0]
    flat = response.reshape(*response.shape[:2], -1)[..., :count]
    return flat.reshape(*response.shape[:2], *gradient.shape[2:])


def _along_histories(
    material: Material, changes: Sequence[Change], given: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """(1 + B, 4, n, H) P and its derivatives, from those of the elastic P and of F: (1 + B, 8, n, H)."""
    known, (points, frames) = _Known(None, material.incompressible), given.shape[2:]
    (values, layout), stress = _flattened(material.over(known)), np.empty((len(given), 4, points, frames))
    rates = np.array([0 * values, *(_flattened(each.rates.over(known))[0] for each in changes)])
    # Each history is one point under one change. The first are repeated to fill the last batch.
    histories = np.arange(points * bool(changes), points * len(given))
    histories = np.resize(histories, (-(-len(histories) // _HISTORIES), _HISTORIES))
    steps = np.append(steps, np.zeros(-frames % _FRAMES)).reshape(-1, _FRAMES)
    virgin = jax.tree.map(lambda leaf: np.stack([[leaf, 0 * leaf]] * _HISTORIES), material.initial_state())
    with jax.enable_x64(True):
        for rows, own in zip(*np.divmod(histories, points), strict=True):
            pairs, state, parts = np.zeros((_HISTORIES, 2, 8, steps.size)), virgin, []
            pairs[:, 0, :, :frames], pairs[:, 1, :, :frames] = given[0, :, own], given[rows, :, own]
            for block in zip(np.split(pairs, len(steps), axis=-1), steps, strict=True):
                part, state = _remembered(values, rates[rows], state, *block, layout=layout)
                parts.append(part)
            followed = np.concatenate(parts, axis=-1)[..., :frames]
            stress[rows, :, own], stress[0, :, own] = followed[:, 1], followed[:, 0]
    return stress


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Known(Material):
    """Stands for an elastic material whose stress has been worked out already."""

    stress: Any
    incompressible: bool = field(metadata={"static": True})

    def update(self, state: State, F: jax.Array, time_step: Any) -> tuple[jax.Array, State]:
        return self.stress, state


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


def _batches(gradient: np.ndarray, angle: Any, free: Any) -> np.ndarray:
    """(batches, 7, size) from F (2, 2, ...) and the rotations. Points at rest fill the last batch."""
    shape, size = gradient.shape[2:], _BATCH if free is None else _WIDTH_BATCH
    count = math.prod(shape)
    points = np.empty((7, count + -count % size))
    points[:4, :count], points[:, count:] = gradient.reshape(4, count), _AT_REST[:, None]
    for row, values in enumerate((np.cos(angle), np.sin(angle), False if free is None else free), 4):
        points[row, :count].reshape(shape)[...] = values
    return np.ascontiguousarray(points.reshape(7, points.shape[1] // size, size).swapaxes(0, 1))


@Program
def _stress(
    values: jax.Array, points: jax.Array, *, layout: _Layout, differentiated: bool, free_sides: bool
) -> jax.Array:
    """(1 or 2, 4 or 5, N) at points (7, N): the components of P, and F22 if the sides may be free.

    `values` are the material's parameters, their rates, and the rate of its rotation. If it is
    `differentiated`, the derivatives along those follow.
    """

    def components(parameters: jax.Array, cos: jax.Array, sin: jax.Array) -> list[jax.Array]:
        material = layout.material(parameters)

        def at_point(xx: Any, xy: Any, yx: Any, yy: Any, cos: Any, sin: Any, free: Any) -> list[jax.Array]:
            rotated = material.rotated(cos, sin)
            if free_sides:
                yy = jnp.where(free > 0, free_width(rotated, jnp.array([[xx, xy], [yx, yy]])), yy)
            stress = rotated.relaxed_stress(jnp.array([[xx, xy], [yx, yy]]))
            return [stress[0, 0], stress[0, 1], stress[1, 0], stress[1, 1], *[yy] * free_sides]

        return jax.vmap(at_point)(points[0], points[1], points[2], points[3], cos, sin, points[6])

    (parameters, rates), rotation, (cos, sin) = values[:-1].reshape(2, -1), values[-1], points[4:6]
    if not differentiated:
        return jnp.array([components(parameters, cos, sin)])
    return jnp.array(jax.jvp(components, (parameters, cos, sin), (rates, -sin * rotation, cos * rotation)))


@Program
def _remembered(
    values: jax.Array, rates: jax.Array, state: State, given: jax.Array, steps: jax.Array, *, layout: _Layout
) -> tuple[jax.Array, State]:
    """P (L, 2, 4, T) along L histories, and their last states, from the elastic P and F (L, 2, 8, T).

    Each comes as a pair: its value, and its derivative along that history's `rates` (L, P).
    """

    def along_history(parameters: jax.Array, state: State, given: jax.Array) -> tuple[jax.Array, State]:
        effects = layout.material(parameters)

        def step(state: State, frame: tuple[jax.Array, jax.Array]) -> tuple[State, jax.Array]:
            (elastic, F), time_step = frame[0].reshape(2, 2, 2), frame[1]
            known = replace(effects.elastic, stress=elastic)  # type: ignore[type-var]
            stress, state = effects.over(known).update(state, F, time_step)
            return state, stress.ravel()

        state, stress = jax.lax.scan(step, state, (given.T, steps))
        return stress.T, state

    def paired(rates: jax.Array, *pairs: Any) -> Any:
        value, rate = (jax.tree.map(lambda pair, k=k: pair[k], pairs) for k in (0, 1))
        results = jax.jvp(along_history, (values, *value), (rates, *rate))
        return jax.tree.map(lambda *pair: jnp.stack(pair), *results)

    return jax.vmap(paired)(rates, state, given)
