"""The PNO module: kernel, force state and fibre angle together, and its response to uniform strain."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from pgs_jax.errors import PgsError
from pgs_jax.pno import networks
from pgs_jax.pno.bonds import BONDS, DIRECTIONS, LENGTHS, RINGS, WEIGHTS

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


class Scale(nnx.Variable):
    """A unit or an origin. It is never trained."""


class PNO(nnx.Module):
    """A peridynamic neural operator: the force in a bond, from three Flax modules.

        omega(x, xi) = kernel(R(-angle(x)) xi)
        theta(x)     = mean(omega e |xi|) / mean(omega |xi|^2)
        t<xi>        = force_state(omega, theta, e, |xi|)

    xi is a bond and e its extension, both in horizons, and the means are over the ball. omega is scaled so
    that mean(omega |xi|^2) is 1. The module is a pytree, so it passes through `jit`, `grad` and `vmap`.

    Args:
        kernel: maps bonds (..., 2), along and across the fibre, to positive weights (...).
        force_state: maps omega, theta, e and |xi|, all (...), to t (...), one bond at a time. It should give
            0 at rest, and rise with e.
        angle: maps positions (..., 2) to the fibre's direction (...), in radians. By default it is uniform.
        rngs: draws the first weights of the default force state, a small convex network.
        strain_scale: the force state sees theta and e divided by this.
        stress_scale: the stress that t = 1 stands for.

    Example:
        >>> class Spring(nnx.Module):
        ...     def __call__(self, omega, theta, extension, length):
        ...         return omega * extension
        >>> pno = PNO(force_state=Spring())
    """

    def __init__(
        self,
        *,
        kernel: Any = None,
        force_state: Any = None,
        angle: Any = None,
        rngs: nnx.Rngs | None = None,
        strain_scale: float = 1.0,
        stress_scale: float = 1.0,
    ) -> None:
        if force_state is None:
            if rngs is None:
                raise PgsError("the default force state has random weights. Give rngs=nnx.Rngs(0).")
            force_state = networks.ConvexForceState(partial(jax.random.uniform, rngs.params()))
        self.kernel: Any = nnx.data(networks.HarmonicKernel() if kernel is None else kernel)
        self.force_state: Any = nnx.data(force_state)
        self.angle: Any = nnx.data(networks.CosineAngle((1, 1), (1.0, 1.0)) if angle is None else angle)
        self.strain_scale = Scale(np.asarray(strain_scale, dtype=np.float32))
        self.stress_scale = Scale(np.asarray(stress_scale, dtype=float))
        # `angle` sees (position - centre) / half_side, so that a learnt field stays put on any body.
        self.centre, self.half_side = Scale(np.zeros(2)), Scale(np.ones(()))

    def influence_at(self, positions: jax.Array) -> jax.Array:
        """The kernels (K, A, B) at positions (A, 2)."""
        centre, half_side = (held(scale, positions) for scale in (self.centre, self.half_side))
        return self.influence(self.angle((positions - centre[None]) / half_side).reshape(len(positions)))

    def influence(self, angle: jax.Array) -> jax.Array:
        """The kernels (K, A, B) turned to the fibre angles (A,), each with unit second moment."""
        x, y, moment = constants(angle, *BONDS.T[:, None], WEIGHTS * LENGTHS**2)
        cos, sin = jnp.cos(angle)[:, None], jnp.sin(angle)[:, None]
        kernel = self.kernel(jnp.stack([cos * x + sin * y, cos * y - sin * x], axis=-1))
        kernel = kernel.reshape(-1, len(angle), len(BONDS))
        if not self._convex:
            kernel = kernel[-1:]
        elif len(kernel) == 1:  # the convex force state also needs the kernel's isotropic twin
            rings = kernel.reshape(len(angle), RINGS, DIRECTIONS).mean(axis=-1)
            kernel = jnp.stack([jnp.repeat(rings, DIRECTIONS, axis=-1), kernel[0]])
        return kernel / (kernel @ moment)[..., None]

    def measure(self, strain: jax.Array) -> jax.Array:
        """What the dilatation averages, from Green strain: e / |xi|, or for the convex network itself."""
        return strain if self._convex else 2 * strain / (1 + jnp.sqrt(1 + 2 * strain))

    def dilatation(self, influence: jax.Array, strain: jax.Array) -> jax.Array:
        """(K, A) kernel-weighted means of the bonds' strain, from their Green strains (A, B)."""
        (moment,) = constants(strain, WEIGHTS * LENGTHS**2)
        return (influence * self.measure(strain)[None]) @ moment

    def tension(self, influence: jax.Array, dilatation: jax.Array, strain: jax.Array) -> jax.Array:
        """(A, B) the scalar force state over the deformed length, times the quadrature weight."""
        length, weight = constants(strain, LENGTHS[None], (WEIGHTS / LENGTHS)[None])
        scale = held(self.strain_scale, strain)
        if self._convex:
            force = self.force_state(influence, dilatation, strain, length, scale)
        else:
            state = influence[0], dilatation[0, :, None] / scale, self.measure(strain) * length / scale
            force = self.force_state(*jnp.broadcast_arrays(*state, length)).reshape(strain.shape)
        return force * weight / jnp.sqrt(1 + 2 * strain)

    @property
    def _convex(self) -> bool:
        return isinstance(self.force_state, networks.ConvexForceState)


def make_material(architecture: Architecture, *, strain_scale: float = 1.0, seed: int = 0) -> PNO:
    """An untrained material."""
    rng = np.random.default_rng(seed)
    parts: dict[str, Any] = {}
    if architecture.preset == "paper":
        if architecture.fibres:
            parts["angle"] = networks.PerceptronAngle((128, 128), rng)
        parts["kernel"] = networks.PerceptronKernel((256, 512), rng)
        parts["force_state"] = networks.PerceptronForceState((512, 512), rng)
    else:
        if architecture.fibres:
            along_x, along_y = (round(7.5 * (half + 0.6)) for half in architecture.extent)
            parts["angle"] = networks.CosineAngle((along_x, along_y), architecture.extent)
        parts["force_state"] = networks.ConvexForceState(rng.random)
    return PNO(**parts, strain_scale=strain_scale)


def directional_stiffness(material: PNO, directions: jax.Array, strain: jax.Array | float) -> jax.Array:
    """dS_nn / dE_nn about an equibiaxial Green strain, for directions (D,) in radians from the fibre."""
    x, y, squared = constants(directions, *BONDS.T, LENGTHS**2)
    projection = (jnp.cos(directions)[:, None] * x + jnp.sin(directions)[:, None] * y) ** 2
    influence = material.influence(jnp.zeros(1, directions.dtype))
    influence = jnp.broadcast_to(influence, (len(influence), *projection.shape))

    def normal_stress(bond_strain: jax.Array) -> jax.Array:
        tension = material.tension(influence, material.dilatation(influence, bond_strain), bond_strain)
        return (tension * projection).sum(axis=-1)

    return jax.jvp(normal_stress, (jnp.full_like(projection, strain),), (projection / squared,))[1]


def held(scale: Scale, like: jax.Array) -> jax.Array:
    """A scale's value in the precision of `like`, with no gradient."""
    return jax.lax.stop_gradient(jnp.asarray(scale.get_value(), like.dtype))


def constants(like: jax.Array, *arrays: np.ndarray) -> list[jax.Array]:
    """Host arrays in the precision of `like`, so that the user's x64 setting changes nothing."""
    return [jnp.asarray(array, dtype=like.dtype) for array in arrays]


def on_device(tree: Tree, dtype: type) -> Tree:
    """A pytree with real arrays as `dtype` and integer ones as int32."""

    def convert(leaf: Any) -> jax.Array:
        leaf = np.asarray(leaf)
        return jax.device_put(leaf.astype({"f": dtype, "i": np.int32}.get(leaf.dtype.kind, leaf.dtype)))

    return jax.tree.map(convert, tree)
