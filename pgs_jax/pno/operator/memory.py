"""The operator with a memory, for one frame. Sizes are those of `bonds`.

Each site remembers the stress in its bonds as a point of any material does. What that adds to its stress is
shared out over its bonds again, so a uniform history gives just what the local limit gives.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from pgs_jax.materials.material import Known, Material, State
from pgs_jax.pno.networks.material import constants
from pgs_jax.pno.operator import forces
from pgs_jax.pno.operator.bonds import DUAL_BONDS, Body


class RememberingSolid(NamedTuple):
    """A solid, one time step after a state. Displacements are (G, 2)."""

    elastic: forces.Solid
    effects: Material
    """Only its inelastic effects are used."""
    state: State
    """With leaves (A + R, ...)."""
    time_step: jax.Array

    @property
    def body(self) -> Body:
        return self.elastic.body

    def force(self, displacement: jax.Array) -> jax.Array:
        """(G, 2) force density."""
        at_sites = self._update(displacement)[0][:, : len(self.body.share)]
        added = jnp.matmul(at_sites, constants(displacement, DUAL_BONDS.T)[0], precision="highest")
        return forces.on_nodes(self.body, forces.bond_forces(self.elastic, displacement) + added)

    def carried(self, displacement: jax.Array) -> jax.Array:
        return self.elastic.carried(displacement)

    def mean_stress_and_state(self, displacement: jax.Array) -> tuple[jax.Array, State]:
        """P (2, 2) over the whole window, and the state after this frame."""
        added, state = self._update(displacement)
        mean_added = jnp.sum(added * self.body.shares[None, :, None], axis=1)
        return self.elastic.mean_stress(displacement) + mean_added, state

    def _update(self, displacement: jax.Array) -> tuple[jax.Array, State]:
        """What the memory adds to the stress (2, A + R, 2), and the new state."""

        def at_place(state: State, elastic: jax.Array, gradient: jax.Array) -> tuple[jax.Array, State]:
            material = self.effects.over(Known(elastic, self.effects.incompressible))
            stress, state = material.update(
                state, gradient + jnp.eye(2, dtype=gradient.dtype), self.time_step
            )
            return stress - elastic, state

        stress, gradient = (
            forces.local_stress(self.elastic, displacement),
            forces.local_gradient(self.body, displacement),
        )
        return jax.vmap(at_place, (0, 1, 1), (1, 0))(self.state, stress, gradient)
