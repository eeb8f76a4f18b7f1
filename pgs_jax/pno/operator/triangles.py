"""The operator on triangles of bonds, for one frame. It fits any outline, as no bond leaves the material.

Each triangle takes the stress that its material has under that uniform deformation. Lengths are in horizons.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pgs_jax.specimen.region import Region

HORIZON = 1.25
"""In point spacings, so that the collar is three rows of points."""


class MeshBody(NamedTuple):
    """E triangles on N points, as a pytree. `points`, `horizon` and `free` are public."""

    points: Any  # (N, 2)
    horizon: Any  # ()
    free: Any  # (M,) points solved for
    corners: Any  # (E, 3)
    area: Any  # (E,)
    slopes: Any  # (E, 3, 2)
    volume: Any  # (N,) each point's share of the area; 1 off the material


def mesh_body(region: Region, horizon: float, free: np.ndarray | None = None) -> MeshBody:
    """Unless the `free` points are given, the collar is two horizons wide along every edge."""
    area = region.area / horizon**2
    volume = np.where(region.used, region.point_area / horizon**2, 1)
    free = np.flatnonzero(region.depth >= 1.999 * horizon) if free is None else free
    return MeshBody(
        region.points,
        np.asarray(horizon, float),
        free,
        region.corners,
        area,
        region.shape_gradients * horizon,
        volume,
    )


class MeshSolid(NamedTuple):
    """A material laid on a mesh body. Displacements are (N, 2)."""

    material: Any
    body: MeshBody
    angle: jax.Array  # (E,)
    stiffness: jax.Array  # (E,)

    def gradient(self, displacement: jax.Array) -> jax.Array:
        """(E, 2, 2) F."""
        own = jnp.einsum(
            "eai,eaj->eij", displacement[self.body.corners], self.body.slopes, precision="highest"
        )
        return own + jnp.eye(2, dtype=own.dtype)[None]

    def stress(self, gradient: jax.Array) -> jax.Array:
        """(E, 2, 2) from F (E, 2, 2)."""
        with jax.default_matmul_precision("highest"):
            return self.stiffness[:, None, None] * self.material.uniform_stress(gradient, self.angle)

    def pulls(self, displacement: jax.Array) -> jax.Array:
        """(E, 3, 2) the force of each triangle on its corners."""
        stress = self.body.area[:, None, None] * self.stress(self.gradient(displacement))
        return -jnp.einsum("eij,eaj->eai", stress, self.body.slopes, precision="highest")

    def blocks(self, displacement: jax.Array) -> jax.Array:
        """(E, 3, 2, 3, 2) each triangle's stiffness."""
        gradient = self.gradient(displacement)
        units = jnp.broadcast_to(jnp.eye(4, dtype=gradient.dtype).reshape(4, 1, 2, 2), (4, *gradient.shape))
        moduli = jax.vmap(lambda unit: jax.jvp(self.stress, (gradient,), (unit,))[1])(units).reshape(
            2, 2, *gradient.shape
        )
        slopes = self.body.slopes
        return jnp.einsum(
            "kleij,eaj,ebl->eaibk",
            moduli,
            self.body.area[:, None, None] * slopes,
            slopes,
            precision="highest",
        )

    def force(self, displacement: jax.Array) -> jax.Array:
        """(N, 2) force density."""
        return (
            jnp.zeros_like(displacement).at[self.body.corners].add(self.pulls(displacement))
            / self.body.volume[:, None]
        )

    def tangent(self, displacement: jax.Array) -> jax.Array:
        """(2M, 2M) minus its slope on the free points, dense."""
        body, size = self.body, 2 * len(self.body.free)
        number = jnp.full(len(body.points), size // 2).at[body.free].set(jnp.arange(size // 2))
        unknown = (2 * number[body.corners][..., None] + jnp.arange(2)[None, None]).reshape(-1, 6)
        blocks = (self.blocks(displacement) / body.volume[body.corners][..., None, None, None]).reshape(
            -1, 6, 6
        )
        return (
            jnp.zeros((size, size), blocks.dtype)
            .at[unknown[:, :, None], unknown[:, None]]
            .add(blocks, mode="drop")
        )

    def carried(self, displacement: jax.Array) -> jax.Array:
        """The size of the forces that meet at a point."""
        return jnp.abs(self.pulls(displacement)).sum() / self.body.area.sum()

    def mean_stress(self, displacement: jax.Array) -> jax.Array:
        """(2, 2)"""
        return jnp.average(self.stress(self.gradient(displacement)), axis=0, weights=self.body.area)


def mesh_solid(material: Any, body: MeshBody) -> MeshSolid:
    with jax.default_matmul_precision("highest"):
        log_stiffness = material.log_stiffness_at(body.points)[body.corners].mean(axis=1)
        angle = material.angle_at(body.points[body.corners].mean(axis=1))
    return MeshSolid(material, body, angle, jnp.exp(log_stiffness))
