"""A material's stress and its derivatives at any number of points, in float64. Host code.

The points go to the device in batches of one size, so a material is compiled once for all specimens. Its
elastic part and its inelastic effects are compiled apart, so those are compiled once for all laws.
"""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pgs_jax.errors import PgsError
from pgs_jax.kinematics import area_ratio
from pgs_jax.materials.material import Hyperelastic, Known, Material, State, advanced, free_width
from pgs_jax.materials.tensors import indices_first, indices_last
from pgs_jax.programs import Program

_BATCH, _WIDTH_BATCH = 1024, 128
_OF_A_FIELD, _OF_ONE_POINT = (2, 64, 25), (8, 128, 1)
"""The changes, frames and points in a batch of histories. Markers and curves have one point."""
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
    followed = steps is not None and material is not material.elastic
    with_energy = followed and material.needs_energy
    response = _elastic_response(
        material.elastic, changes, gradient, angle, free if solved else None, with_energy
    )
    stress = response[:, :4]
    if steps is not None and followed:
        moving = np.zeros((len(response) if solved else 1, 4, *gradient.shape[2:]))
        moving[0] = gradient.reshape(moving.shape[1:])
        moving[:, 3] = response[:, -1] if solved else moving[:, 3]
        stress = along_histories(material, changes, response[:, : 4 + with_energy], moving, steps)
    return stress.reshape(len(stress), *gradient.shape)


def with_free_width(material: Material, gradient: np.ndarray, angle: Any, free: Any) -> np.ndarray:
    """F (2, 2, ...) with the F22 that the material takes where its sides are `free`."""
    if material.narrows_as_it_thins or not np.any(free):
        return gradient
    solved = gradient.copy()
    solved[1, 1] = _elastic_response(material.elastic, [], gradient, angle, free, False)[0, -1]
    return solved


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
    material: Material,
    changes: Sequence[Change],
    gradient: np.ndarray,
    angle: Any,
    free: Any,
    with_energy: bool,
) -> np.ndarray:
    """(1 + B, 4 to 6, ...) P, W if asked for, and F22 unless `free` is None, with their derivatives."""
    (values, layout), count = _flattened(material), math.prod(gradient.shape[2:])
    batches = _batches(gradient, angle, free)
    response = np.zeros((1 + len(changes), 4 + with_energy + (free is not None), *batches.shape[::2]))
    rates = [np.append(_flattened(each.rates.elastic)[0], each.rotation) for each in changes]
    acting = {row: each for row, each in enumerate(rates, 1) if each.any()}
    # Energies are fitted, and one program for both the stress and its derivative compiles sooner than two.
    options = {"differentiated": isinstance(material, Hyperelastic), "free_sides": free is not None}
    options["with_energy"] = with_energy
    for row, rate in (acting or {0: np.zeros(len(values) + 1)}).items():
        with jax.enable_x64(True):
            results = [_stress(np.r_[values, rate], batch, layout=layout, **options) for batch in batches]
        for number, result in enumerate(map(np.asarray, results)):
            response[row, :, number], response[0, :, number] = result[-1], result[0]
    flat = response.reshape(*response.shape[:2], -1)[..., :count]
    return flat.reshape(*response.shape[:2], *gradient.shape[2:])


def along_histories(
    material: Material, changes: Sequence[Change], elastic: np.ndarray, F: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """(1 + B, 4, n, H) P and its derivatives, from those of the elastic P and W. F has them if it changes."""
    known, (count, length) = Known(None, material.incompressible), elastic.shape[2:]
    values, layout = _flattened(material.over(known))
    rates = np.array([values, *(_flattened(each.rates.over(known))[0] for each in changes)])
    at_once, frames, points = _OF_A_FIELD if count > 1 else _OF_ONE_POINT
    # The rows of the value and of some changes go together. The first changes are repeated to fill a batch.
    groups = np.resize(np.arange(1, len(rates)), (-(-len(changes) // at_once), at_once))
    groups = np.insert(groups, 0, 0, axis=1) if changes else np.zeros((1, 1), int)
    steps = np.append(steps, np.zeros(-length % frames)).reshape(-1, frames)
    elastic, F = (_in_blocks(each, frames, points) for each in (elastic, F))
    is_value = (groups[0] == 0)[:, None] * np.ones(points)
    virgin = jax.tree.map(lambda leaf: np.einsum("rp,...->r...p", is_value, leaf), material.initial_state())
    stress = np.empty((*elastic.shape[:4], 4, points))
    with jax.enable_x64(True):
        for batch, rows in itertools.product(range(len(elastic)), groups):
            state = virgin
            for block, own_steps in enumerate(steps):
                given = elastic[batch, block, rows], F[batch, block, rows if F.shape[2] > 1 else [0]]
                stress[batch, block, rows], state = _remembered(
                    rates[rows], state, *given, own_steps, layout=layout
                )
    return stress.transpose(2, 4, 0, 5, 1, 3).reshape(len(rates), 4, -1, steps.size)[..., :count, :length]


def _in_blocks(values: np.ndarray, frames: int, points: int) -> np.ndarray:
    """(batches, blocks, R, frames, C, points) from (R, C, n, H). Zeros fill the last of each."""
    *leading, count, length = values.shape
    padded = np.zeros((*leading, count + -count % points, length + -length % frames))
    padded[..., :count, :length] = values
    return padded.reshape(*leading, -1, points, padded.shape[-1] // frames, frames).transpose(
        2, 4, 0, 5, 1, 3
    )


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
    values: jax.Array,
    points: jax.Array,
    *,
    layout: _Layout,
    differentiated: bool,
    free_sides: bool,
    with_energy: bool,
) -> jax.Array:
    """(1 or 2, 4 to 6, N) at points (7, N): P, then W if asked for, and F22 if the sides may be free.

    `values` are the material's parameters, their rates, and the rate of its rotation. If it is
    `differentiated`, the derivatives along those follow.
    """

    def components(parameters: jax.Array, cos: jax.Array, sin: jax.Array) -> list[jax.Array]:
        material = layout.material(parameters)

        def at_point(xx: Any, xy: Any, yx: Any, yy: Any, cos: Any, sin: Any, free: Any) -> list[jax.Array]:
            rotated = material.rotated(cos, sin)
            if free_sides:
                yy = jnp.where(free > 0, free_width(rotated, jnp.array([[xx, xy], [yx, yy]])), yy)
            F = jnp.array([[xx, xy], [yx, yy]])
            stress, energy = rotated.relaxed_stress(F), [rotated.stored_energy(F)] if with_energy else []
            return [stress[0, 0], stress[0, 1], stress[1, 0], stress[1, 1], *energy, *[yy] * free_sides]

        return jax.vmap(at_point)(points[0], points[1], points[2], points[3], cos, sin, points[6])

    (parameters, rates), rotation, (cos, sin) = values[:-1].reshape(2, -1), values[-1], points[4:6]
    if not differentiated:
        return jnp.array([components(parameters, cos, sin)])
    return jnp.array(jax.jvp(components, (parameters, cos, sin), (rates, -sin * rotation, cos * rotation)))


@Program
def _remembered(
    values: jax.Array, state: State, elastic: jax.Array, F: jax.Array, steps: jax.Array, *, layout: _Layout
) -> tuple[jax.Array, State]:
    """P (R, T, 4, N) along the histories of N points, and their last states, from the elastic P and from F.

    Of the R rows of each, the first is the value, and the others are derivatives. F may have no others.
    """

    def along_histories(values: jax.Array, state: State, elastic: jax.Array, F: jax.Array = F[0]) -> Any:
        effects = layout.material(values)

        def update(state: State, elastic: jax.Array, F: jax.Array, time_step: jax.Array) -> Any:
            known = Known(elastic[:4].reshape(2, 2), effects.incompressible, elastic[-1])
            stress, state = advanced(effects.over(known), state, F.reshape(2, 2), time_step)
            return state, stress.ravel()

        step = jax.vmap(update, (-1, -1, -1, None), -1)
        return jax.lax.scan(lambda state, frame: step(state, *frame), state, (elastic, F, steps))[::-1]

    arguments = (values, state, elastic, *[F] * (len(F) > 1))
    first, others = (jax.tree.map(itemgetter(rows), arguments) for rows in (0, slice(1, None)))
    if len(values) == 1:
        return jax.tree.map(itemgetter(None), along_histories(*first))
    value, derivatives = jax.vmap(partial(jax.jvp, along_histories, first), out_axes=(None, 0))(others)
    return jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), value, derivatives)
