"""Adam on a material's weights, held as one flat vector so that a step is cheap to compile and to call."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from pgs_jax.pno.networks.material import PNO
from pgs_jax.pno.networks.modules import CosineAngle
from pgs_jax.pno.networks.tables import TRAINING_DEGREES, tabulated
from pgs_jax.pno.training.losses import Frame, FrameLoss, Objective, Outcome, batch_loss
from pgs_jax.programs import Program

_MOMENTUM, _MEMORY = 0.9, 0.99
_FEW_WEIGHTS, _TURN_EVERY = 600, 20
_FLOOR = 1e-7
"""Of the mean second moment. It bounds the step along an axis that no gradient has shown yet."""


class Packing(NamedTuple):
    """How a flat vector becomes a material. Equal packings share their compiled steps."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    tabulate: bool = False
    """Whether the losses see interpolants of the paper's networks."""

    def material(self, weights: Any) -> PNO:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])[:-1]
        parts = (np if isinstance(weights, np.ndarray) else jnp).split(weights, ends)
        return self.tree.unflatten(
            part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)
        )


def packing_of(material: PNO, *, tabulate: bool = False) -> Packing:
    leaves, tree = jax.tree.flatten(material)
    return Packing(tree, tuple(leaf.shape for leaf in leaves), tabulate)


def flatten(material: PNO) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(material)]).astype(np.float32)


def learnt_weights(material: PNO) -> np.ndarray:
    """Which entries of `flatten` are parameters, as against units and origins."""
    variables = jax.tree.leaves(material, is_leaf=lambda node: isinstance(node, nnx.Variable))
    return np.concatenate(
        [np.full(np.size(each.get_value()), isinstance(each, nnx.Param)) for each in variables]
    )


def angle_weights(material: PNO) -> np.ndarray:
    """Which belong to the fibre angle."""
    leaves = jax.tree.leaves_with_path(material)
    return np.concatenate(
        [np.full(np.size(leaf), "angle" in jax.tree_util.keystr(path)) for path, leaf in leaves]
    )


def fresh_moments(weights: np.ndarray) -> np.ndarray:
    """The optimiser's state before its first step, flat: two moments of each weight and the step count.

    For few weights, their gradients' covariance and its principal axes follow.
    """
    count = len(weights)
    turning = [np.zeros(count**2), np.eye(count).ravel()] if count <= _FEW_WEIGHTS else []
    return np.concatenate([np.zeros(2 * count + 1), *turning]).astype(np.float32)


@Program
def loss_gradient(
    weights: Any,
    objective: Objective,
    frames: Frame,
    smoothing: Any,
    *,
    frame_loss: FrameLoss,
    packing: Packing,
) -> tuple[jax.Array, Outcome]:
    """The gradient of a batch's loss plus the fibre field's prior, and each frame's outcome."""

    def total(weights: jax.Array) -> tuple[jax.Array, Outcome]:
        material = packing.material(weights)
        if packing.tabulate:
            material = tabulated(material, objective.extension_range, TRAINING_DEGREES)
        loss, outcome = batch_loss(frame_loss, material, objective, frames)
        if isinstance(material.angle, CosineAngle):
            loss += smoothing * material.angle.roughness()
        return loss, outcome

    with jax.default_matmul_precision("highest"):
        return jax.grad(total, has_aux=True)(weights)


@Program
def adam_step(weights: Any, moments: Any, gradient: Any, rates: Any) -> tuple[jax.Array, jax.Array]:
    """One step, with a rate for each weight. A gradient that is not finite is skipped.

    A few weights are strongly coupled, which Adam's scale for each cannot undo. So it then works along the
    principal axes of the recent gradients, as the SOAP optimiser does.
    """
    count, finite = len(weights), jnp.isfinite(gradient).all()
    first, second, step, turning = jnp.split(moments, [count, 2 * count, 2 * count + 1])
    gradient, step = gradient / jnp.maximum(jnp.linalg.norm(gradient), 1), step + 1
    if len(turning):
        gradient = jnp.where(rates > 0, gradient, 0)
        covariance, axes = turning.reshape(2, count, count)
        covariance = _MEMORY * covariance + (1 - _MEMORY) * jnp.outer(gradient, gradient)
        due = finite & (step[0] % _TURN_EVERY == 0)
        axes, second = jax.lax.cond(due, lambda: _turned(covariance), lambda: (axes, second))
        turning = jnp.stack([covariance, axes]).ravel()
    first = _MOMENTUM * first + (1 - _MOMENTUM) * gradient
    mean, seen = (first @ axes, gradient @ axes) if len(turning) else (first, gradient)
    second = _MEMORY * second + (1 - _MEMORY) * seen**2
    floor = _FLOOR * second.mean() if len(turning) else 0
    direction = mean / (1 - _MOMENTUM**step) / (jnp.sqrt((second + floor) / (1 - _MEMORY**step)) + 1e-8)
    moved = weights - rates * (axes @ direction if len(turning) else direction)
    return jnp.where(finite, moved, weights), jnp.where(
        finite, jnp.concatenate([first, second, step, turning]), moments
    )


def _turned(covariance: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The covariance's principal axes (W, W), and the second moments (W,) along them."""
    new = jnp.linalg.eigh(covariance)[1]
    return new, jnp.sum(new * (covariance @ new), axis=0).clip(0)
