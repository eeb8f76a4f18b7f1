"""Adam on a material's weights, held as one flat vector so that a step is cheap to compile and to call."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from pgs_jax.pno.losses import Frame, FrameLoss, Objective, Outcome, batch_loss
from pgs_jax.pno.material import PNO
from pgs_jax.pno.networks import CosineAngle
from pgs_jax.pno.tables import TRAINING_DEGREES, tabulated

_OPTIMISER = optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.99))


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


def fresh_moments(weights: np.ndarray) -> np.ndarray:
    """Adam's state before its first step: two moments of each weight, then the step count."""
    return np.zeros(2 * len(weights) + 1, np.float32)


@partial(jax.jit, static_argnames=("frame_loss", "packing"))
def loss_gradient(
    frame_loss: FrameLoss, packing: Packing, weights: Any, objective: Objective, frames: Frame, smoothing: Any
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


@jax.jit
def adam_step(weights: Any, moments: Any, gradient: Any, rates: Any) -> tuple[jax.Array, jax.Array]:
    """One step, with a rate for each weight. A gradient that is not finite is skipped."""
    first, second = moments[:-1].reshape(2, -1)
    state = (optax.EmptyState(), optax.ScaleByAdamState(moments[-1].astype(jnp.int32), first, second))
    direction, (_, adam) = _OPTIMISER.update(gradient, state)
    stepped = jnp.concatenate([adam.mu, adam.nu, moments[-1:] + 1])
    finite = jnp.isfinite(gradient).all()
    return jnp.where(finite, weights - rates * direction, weights), jnp.where(finite, stepped, moments)
