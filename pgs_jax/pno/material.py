"""A material: kernel, force state and fibre angle together, and its response to uniform strain."""

from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from pgs_jax.pno import networks
from pgs_jax.pno.bonds import BONDS, LENGTHS, WEIGHTS

Tree = TypeVar("Tree")


@dataclass(frozen=True, kw_only=True)
class Architecture:
    """All that is needed to build a material's modules again.

    Attributes:
        preset: the convex networks (`fast`) or the paper's perceptrons.
        fibres: whether the angle varies over the specimen.
        extent: the specimen's half-sides, in the fibre field's coordinates.
    """

    preset: Literal["fast", "paper"] = "fast"
    fibres: bool = False
    extent: tuple[float, float] = (1.0, 1.0)


class Material(nnx.Module):
    """A peridynamic law. It is a pytree, so it passes through `jit`, `grad` and `vmap`.

    Lengths are in horizons and stresses in the model's stress scale. The networks see strains divided by
    `strain_scale`, which is not trained.
    """

    def __init__(self, kernel: Any, force_state: Any, angle: Any, strain_scale: float) -> None:
        self.kernel, self.force_state, self.angle = kernel, force_state, angle
        self.strain_scale = nnx.Variable(np.asarray(strain_scale, dtype=np.float32))

    def influence(self, angle: jax.Array) -> jax.Array:
        """The kernels (K, A, B) turned to the fibre angles (A,), each with unit second moment."""
        x, y, moment = constants(angle, *BONDS.T, WEIGHTS * LENGTHS**2)
        cos, sin = jnp.cos(angle)[:, None], jnp.sin(angle)[:, None]
        kernel = self.kernel(cos * x + sin * y, cos * y - sin * x)
        return kernel / (kernel @ moment)[..., None]

    def dilatation(self, influence: jax.Array, strain: jax.Array) -> jax.Array:
        """(K, A) kernel-weighted means of the bonds' strain, from their Green strains (A, B)."""
        (moment,) = constants(strain, WEIGHTS * LENGTHS**2)
        return (influence * self.force_state.measure(strain)) @ moment

    def tension(self, influence: jax.Array, dilatation: jax.Array, strain: jax.Array) -> jax.Array:
        """(A, B) the scalar force state over the deformed length, times the quadrature weight."""
        length, weight = constants(strain, LENGTHS, WEIGHTS / LENGTHS)
        scale = jax.lax.stop_gradient(self.strain_scale[...])
        force = self.force_state(influence, dilatation, strain, length, scale)
        return force * weight / jnp.sqrt(1 + 2 * strain)


def make_material(architecture: Architecture, *, strain_scale: float = 1.0, seed: int = 0) -> Material:
    """An untrained material."""
    rng = np.random.default_rng(seed)
    angle: nnx.Module = networks.CosineAngle((1, 1), (1.0, 1.0))
    if architecture.preset == "paper":
        if architecture.fibres:
            angle = networks.PerceptronAngle((128, 128), rng)
        kernel = networks.PerceptronKernel((256, 512), rng)
        return Material(kernel, networks.PerceptronForceState((512, 512), rng), angle, strain_scale)
    if architecture.fibres:
        along_x, along_y = (round(7.5 * (half + 0.6)) for half in architecture.extent)
        angle = networks.CosineAngle((along_x, along_y), architecture.extent)
    return Material(networks.HarmonicKernel(), networks.ConvexForceState(rng), angle, strain_scale)


def directional_stiffness(material: Material, directions: jax.Array, strain: jax.Array | float) -> jax.Array:
    """dS_nn / dE_nn about an equibiaxial Green strain, for directions (D,) in radians from the fibre."""
    x, y, squared = constants(directions, *BONDS.T, LENGTHS**2)
    projection = (jnp.cos(directions)[:, None] * x + jnp.sin(directions)[:, None] * y) ** 2
    influence = material.influence(jnp.zeros(1, directions.dtype))
    influence = jnp.broadcast_to(influence, (len(influence), *projection.shape))

    def normal_stress(bond_strain: jax.Array) -> jax.Array:
        tension = material.tension(influence, material.dilatation(influence, bond_strain), bond_strain)
        return (tension * projection).sum(axis=-1)

    return jax.jvp(normal_stress, (jnp.full_like(projection, strain),), (projection / squared,))[1]


def constants(like: jax.Array, *arrays: np.ndarray) -> list[jax.Array]:
    """Host arrays in the precision of `like`, so that the user's x64 setting changes nothing."""
    return [jnp.asarray(array, dtype=like.dtype) for array in arrays]


def on_device(tree: Tree, dtype: type) -> Tree:
    """A pytree with real arrays as `dtype` and integer ones as int32."""

    def convert(leaf: Any) -> jax.Array:
        leaf = np.asarray(leaf)
        return jax.device_put(leaf.astype({"f": dtype, "i": np.int32}.get(leaf.dtype.kind, leaf.dtype)))

    return jax.tree.map(convert, tree)
