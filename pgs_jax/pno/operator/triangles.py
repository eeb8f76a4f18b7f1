"""The operator on triangles of bonds, for one frame. It fits any outline, as no bond leaves the material.

Each triangle takes the stress that its material has under that uniform deformation. Lengths are in horizons.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pgs_jax.materials.elements import Elements
from pgs_jax.specimen.region import Region


class MeshBody(NamedTuple):
    """E triangles on N points, as a pytree. `points`, `horizon` and `free` are public."""

    points: Any  # (N, 2)
    horizon: Any  # ()
    free: Any  # (M,) points solved for
    elements: Elements
    volume: Any  # (N,) each point's share of the area; 1 off the material

    def precondition(self, forces: jax.Array) -> jax.Array:
        return forces


def mesh_body(region: Region, horizon: float, free: np.ndarray | None = None) -> MeshBody:
    """Unless the `free` points are given, the collar is two horizons wide along every edge."""
    volume = np.where(region.used, region.point_area / horizon**2, 1)
    free = np.flatnonzero(region.depth >= 1.999 * horizon) if free is None else free
    gradients, areas = region.shape_gradients[:, None] * horizon, region.area[:, None] / horizon**2
    elements = Elements(region.corners, gradients, areas)
    return MeshBody(region.points, np.asarray(horizon, float), free, elements, volume)


class MeshSolid(NamedTuple):
    """A material laid on a mesh body. Displacements are (N, 2)."""

    material: Any
    body: MeshBody
    angle: jax.Array  # (E,)
    stiffness: jax.Array  # (E,)

    def force(self, displacement: jax.Array) -> jax.Array:
        """(N, 2) force density."""
        held = jnp.zeros_like(displacement).at[self.body.elements.nodes].add(self._holding(displacement))
        return -held / self.body.volume[:, None]

    def carried(self, displacement: jax.Array) -> jax.Array:
        """The size of the forces that meet at a point."""
        return jnp.abs(self._holding(displacement)).sum() / self.body.elements.weights.sum()

    def mean_stress(self, displacement: jax.Array) -> jax.Array:
        """(2, 2)"""
        return jnp.average(self._stress(displacement), axis=0, weights=self.body.elements.weights[:, 0])

    @jax.default_matmul_precision("highest")
    def _stress(self, displacement: jax.Array) -> jax.Array:
        """(E, 2, 2)"""
        gradient = self.body.elements.gradient(displacement)[:, 0]
        return self.stiffness[:, None, None] * self.material.uniform_stress(gradient, self.angle)

    @jax.default_matmul_precision("highest")
    def _holding(self, displacement: jax.Array) -> jax.Array:
        """(E, 3, 2) the forces on each triangle's corners that hold it."""
        return self.body.elements.forces(self._stress(displacement)[:, None])


def mesh_solid(material: Any, body: MeshBody) -> MeshSolid:
    corners = body.elements.nodes
    with jax.default_matmul_precision("highest"):
        log_stiffness = material.log_stiffness_at(body.points)[corners].mean(axis=1)
        angle = material.angle_at(body.points[corners].mean(axis=1))
    return MeshSolid(material, body, angle, jnp.exp(log_stiffness))
