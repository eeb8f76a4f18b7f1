"""A material's weights as one flat vector, which is cheap to pass, and the loss's gradient by them."""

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
