"""The library of invariants as a Flax module, with its fibre field and its stiffness map."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from pgs_jax.materials.library import MATRIX_TERMS, SPREAD, TERMS, library
from pgs_jax.materials.material import Material
from pgs_jax.pno.networks.material import Placed, Scale, held
from pgs_jax.pno.networks.modules import CosineAngle


class Library(Placed):
    """A local material: each triangle takes the stress of its own deformation. It has no bonds."""

    def __init__(
        self, modes: tuple[int, int], extent: tuple[float, float], anchors: np.ndarray, strain_scale: float
    ) -> None:
        """The stiffness map has a value at each of the anchors (N, 2), in the fibre field's coordinates."""
        self.constants: Any = nnx.Param(np.zeros(SPREAD + 1))
        self.angle = CosineAngle(modes, extent)
        self.log_stiffness: Any = nnx.Param(np.zeros(len(anchors)))
        self.anchors = Scale(anchors)
        super().__init__(strain_scale, 1.0, float)

    @property
    def has_fibres(self) -> bool:
        return bool(np.any(self.constants[...][MATRIX_TERMS:TERMS] > 0))

    def log_stiffness_at(self, positions: jax.Array) -> jax.Array:
        """(N,) at positions (N, 2): that of the nearest anchor."""
        anchors = held(self.anchors, positions)

        def nearest(position: jax.Array) -> jax.Array:
            return jnp.sum((anchors - position[None]) ** 2, axis=1).argmin()

        own = jax.lax.map(nearest, self.unit_positions(positions), batch_size=256)
        return jnp.asarray(self.log_stiffness[...])[own]

    def aligned(self, stress_scale: Any) -> Material:
        weights, shapes = self.constants.get_value()[:TERMS], self.constants.get_value()[TERMS:]
        return library(2, 1.0).material([*(stress_scale * weights), *shapes, self.strain_scale.get_value()])

    def uniform_stress(self, gradient: jax.Array, angle: jax.Array) -> jax.Array:
        """Stress (N, 2, 2) over its scale, at deformation gradients (N, 2, 2) and fibre angles (N,)."""
        constants = jnp.asarray(self.constants[...], gradient.dtype)
        material = library(2, 1.0).material([*constants, held(self.strain_scale, gradient)])

        def at_point(F: jax.Array, angle: jax.Array) -> jax.Array:
            return material.rotated(jnp.cos(angle), jnp.sin(angle)).relaxed_stress(F)

        return jax.vmap(at_point)(gradient, angle)
