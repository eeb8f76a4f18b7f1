"""The operator G, its tangent and the mean stress, for one frame.

    G[u](x) = mean over the ball of (t[u, x]<xi> + t[u, x + xi]<-xi>) D<xi>

Each bond pulls its two ends together with equal and opposite forces along its deformed direction, so linear
and angular momentum are conserved. Displacements (G, 2) are in horizons; sizes are those of `bonds`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from pgs_jax.pno.networks.material import PNO, constants, deform
from pgs_jax.pno.operator.bonds import BONDS, DUAL_BONDS, LENGTHS, WEIGHTS, Body


class Solid(NamedTuple):
    """A material laid on a body. The kernels do not change with deformation, so they are made once."""

    material: PNO
    body: Body
    influence: jax.Array  # (K, A, B)
    edge_influence: jax.Array  # (K, R, B)

    def force(self, displacement: jax.Array) -> jax.Array:
        return internal_force(self, displacement)

    def carried(self, displacement: jax.Array) -> jax.Array:
        """The size of the forces that meet at a site."""
        return jnp.abs(bond_forces(self, displacement)).sum() / len(self.body.share)

    def mean_stress(self, displacement: jax.Array) -> jax.Array:
        return mean_stress(self, displacement)


# Products ask for full precision throughout: a GPU's default would stall Newton's method.
def make_solid(material: PNO, body: Body) -> Solid:
    with jax.default_matmul_precision("highest"):
        influence = material.influence(
            material.angle_at(jnp.concatenate([body.positions, body.edge.positions]))
        )
        return Solid(material, body, *jnp.split(influence, [len(body.positions)], axis=1))


def bond_forces(solid: Solid, displacement: jax.Array) -> jax.Array:
    """(2, A, B) the weighted force with which each bond pulls its site."""
    return solid.material.bond_forces(solid.influence, _relative(solid.body, displacement))


def internal_force(solid: Solid, displacement: jax.Array) -> jax.Array:
    """(G, 2) force density. It is G[u] at free nodes; in the collar it is the reaction."""
    return on_nodes(solid.body, bond_forces(solid, displacement))


def on_nodes(body: Body, forces: jax.Array) -> jax.Array:
    """(G, 2) the force density of the bonds' forces (2, A, B)."""
    pulls = jnp.matmul(forces, body.difference, precision="highest")
    return jnp.zeros(body.points.shape, forces.dtype).at[body.stencil].add(-jnp.moveaxis(pulls, 0, -1))


def mean_stress(solid: Solid, displacement: jax.Array) -> jax.Array:
    """(2, 2) first Piola-Kirchhoff stress, averaged over the whole window."""
    return stress_shares(solid, displacement).sum(axis=1)


def stress_shares(solid: Solid, displacement: jax.Array) -> jax.Array:
    """(2, A + R, 2) the `local_stress`, times each place's share of the area."""
    return local_stress(solid, displacement) * solid.body.shares[None, :, None]


@jax.default_matmul_precision("highest")
def local_stress(solid: Solid, displacement: jax.Array) -> jax.Array:
    """(2, A + R, 2) P at the sites, then in the edge strip.

    Bonds in the edge strip would leave the window, so they follow their node's deformation gradient instead.
    """
    (bonds,) = constants(displacement, BONDS)
    edge = solid.material.bond_forces(
        solid.edge_influence, _edge_gradient(solid.body, displacement) @ bonds.T
    )
    return jnp.concatenate([bond_forces(solid, displacement) @ bonds, edge @ bonds], axis=1)


@jax.default_matmul_precision("highest")
def local_gradient(body: Body, displacement: jax.Array) -> jax.Array:
    """(2, A + R, 2) the displacement gradient at the same places. A site's is the best for its bonds."""
    (dual,) = constants(displacement, DUAL_BONDS)
    return jnp.concatenate([_relative(body, displacement) @ dual, _edge_gradient(body, displacement)], axis=1)


def _edge_gradient(body: Body, displacement: jax.Array) -> jax.Array:
    """(2, R, 2)"""
    along_x, along_y = body.edge.slopes
    field = displacement[body.order].T.reshape(2, len(along_y), len(along_x))
    return jnp.stack([field @ along_x.T, along_y @ field], axis=-1).reshape(2, -1, 2)[:, body.edge.nodes]


def stiffness(solid: Solid, displacement: jax.Array) -> jax.Array:
    """(2M, 2M) the tangent -dG/du on the free nodes, assembled from per-bond derivatives.

    A bond's force depends on its own strain and on its site's K dilatations, so 1 + K derivative passes
    give all of it, where differentiating G takes 2M.
    """
    material, body, influence, _ = solid
    weights, squared = constants(displacement, WEIGHTS, LENGTHS**2)
    with jax.default_matmul_precision("highest"):
        deformed, strain = deform(_relative(body, displacement))
        dilatation = material.dilatation(influence, strain)
        tension, by_strain = jax.jvp(
            lambda strain: material.tension(influence, dilatation, strain),
            (strain,),
            (jnp.ones_like(strain),),
        )
        by_dilatation = jax.jacfwd(
            lambda shift: material.tension(influence, dilatation + shift[:, None], strain)
        )(jnp.zeros(len(influence), strain.dtype))
        measure_slope = jax.jvp(material.measure, (strain,), (jnp.ones_like(strain),))[1]

        x, y = deformed
        axial = by_strain / squared
        own = _assemble(body, jnp.stack([tension + axial * x * x, axial * x * y, tension + axial * y * y]))
        response = _spread(body, deformed[:, None] * jnp.moveaxis(by_dilatation, -1, 0))
        cause = _spread(body, deformed[:, None] * (influence * measure_slope * weights))
        return own + response.T @ cause


def _relative(body: Body, displacement: jax.Array) -> jax.Array:
    """(2, A, B) the displacement of each bond's far end, less that of its site."""
    return jnp.matmul(jnp.moveaxis(displacement[body.stencil], -1, 0), body.difference.T, precision="highest")


def _assemble(body: Body, blocks: jax.Array) -> jax.Array:
    """Sum the bonds' symmetric 2 x 2 blocks, given as (3, A, B), into (2M, 2M)."""
    assert body.assembly is not None
    pair_weights, source, target, _ = body.assembly
    size = len(body.free)
    entries = (blocks @ pair_weights).reshape(3, -1).T[source]
    xx, xy, yy = jax.ops.segment_sum(entries, target, size * size).T.reshape(3, size, size)
    return jnp.stack([jnp.stack([xx, xy], axis=-1), jnp.stack([xy, yy], axis=-1)], axis=1).reshape(
        2 * size, 2 * size
    )


def _spread(body: Body, vectors: jax.Array) -> jax.Array:
    """Carry per-bond vectors (2, K, A, B) to the free nodes: (A K, 2M)."""
    assert body.assembly is not None
    padded = jnp.pad(body.difference, ((0, 0), (0, 1)))
    on_stencil = jnp.transpose(vectors @ padded, (2, 3, 1, 0))
    on_free = on_stencil[jnp.arange(len(on_stencil))[:, None], body.assembly.slot]
    return jnp.swapaxes(on_free, 1, 2).reshape(-1, 2 * len(body.free))
