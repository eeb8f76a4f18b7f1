"""The Flax modules: kernel, force state and fibre angle, in a small convex form and in the paper's.

Everything is dimensionless. K counts kernels, A sites and B bonds. Weights are drawn on the host, so a seed
gives the same start on every device.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from pgs_jax.specimen.fibre_field import cosine_terms

_LEAST_STIFFNESS = 0.01


def parameter(value: Any) -> nnx.Param:
    return nnx.Param(jnp.asarray(value, dtype=np.float32))


class Perceptron(nnx.Module):
    """Tanh layers and a linear last one, which starts near zero."""

    def __init__(self, widths: Sequence[int], rng: np.random.Generator) -> None:
        weights = [rng.normal(size=shape) / np.sqrt(shape[0]) for shape in pairwise(widths)]
        weights[-1] *= 0.01
        self.weights = nnx.List([parameter(weight) for weight in weights])
        self.biases = nnx.List([parameter(0.3 * rng.normal(size=width)) for width in widths[1:-1]])

    def hidden(self, inputs: jax.Array) -> jax.Array:
        for weight, bias in zip(self.weights, self.biases, strict=False):
            inputs = jnp.tanh(inputs @ weight[...] + bias[...])
        return inputs

    def __call__(self, inputs: jax.Array) -> jax.Array:
        """(..., inputs) to (...)."""
        return (self.hidden(inputs) @ self.weights[-1][...])[..., 0]


class HarmonicKernel(nnx.Module):
    """Two kernels on a ring of learnt radius: one isotropic, one mirror-symmetric about the fibre."""

    def __init__(self) -> None:
        # With a radius each, short and long bonds could learn to pull against each other, and buckle.
        self.radius = parameter(0.0)
        self.harmonics = parameter(np.array([1.0, 0.2]))

    def __call__(self, bonds: jax.Array) -> jax.Array:
        """Bonds (..., 2) in the fibre's frame to positive weights (2, ...)."""
        along, across = bonds[..., 0], bonds[..., 1]
        squared = along**2 + across**2
        cosine = (along**2 - across**2) / squared
        angular = self.harmonics[0] * cosine + self.harmonics[1] * (2 * cosine**2 - 1)
        ring = jnp.exp(-16 * (jnp.sqrt(squared) - jax.nn.sigmoid(self.radius[...])) ** 2)
        return jnp.stack([ring, ring * jnp.exp(angular)])


class PerceptronKernel(nnx.Module):
    """The paper's kernel, made positive and even in the bond. If `mirrored`, symmetric about the fibre."""

    def __init__(self, widths: Sequence[int], rng: np.random.Generator, mirrored: bool = False) -> None:
        self.network, self.mirrored = Perceptron((2, *widths, 1), rng), mirrored

    def __call__(self, bonds: jax.Array) -> jax.Array:
        """Bonds (..., 2) in the fibre's frame to positive weights (...)."""
        return jax.nn.softplus(self.before_softplus(bonds))

    def before_softplus(self, bonds: jax.Array) -> jax.Array:
        """(..., 2) to (...)."""
        return (self.hidden(bonds) @ self.network.weights[-1][...])[..., 0]

    def hidden(self, bonds: jax.Array) -> jax.Array:
        """(..., 2) to what the last layer weighs."""
        images = [bonds, jnp.stack([bonds[..., 0], -bonds[..., 1]], axis=-1)][: 1 + self.mirrored]
        return jnp.asarray(
            sum(self.network.hidden(each) + self.network.hidden(-each) for each in images)
        ) / len(images)


@jax.custom_jvp
def _ramp(value: jax.Array, knee: jax.Array) -> jax.Array:
    """A smooth hinge at `knee`, less its value at zero; written so that small values keep their digits."""
    roots = jnp.sqrt((value - knee) ** 2 + 1) + jnp.sqrt(knee**2 + 1)
    return value * (1 + (value - 2 * knee) / roots)


@_ramp.defjvp
def _ramp_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    # Training differentiates twice, and the derivatives of the form above would be most of its time.
    (value, knee), (value_dot, knee_dot) = primals, tangents
    bend = _sine(value - knee)
    return _ramp(value, knee), (1 + bend) * value_dot - (bend + _sine(knee)) * knee_dot


@jax.custom_jvp
def _sine(tangent: jax.Array) -> jax.Array:
    return tangent * (1 / jnp.sqrt(tangent**2 + 1))


_sine.defjvps(lambda dot, _, tangent: dot * (1 / jnp.sqrt(tangent**2 + 1)) ** 3)


class ConvexForceState(nnx.Module):
    """A one-layer network that is the gradient of an energy, convex in the bonds' Green strains.

    t = |deformed bond| sum_k kernel_k (f_k(strain) + g_k(dilatations)), where each f_k rises with strain
    and g is the gradient of a sum of convex ridge functions.
    """

    def __init__(self, uniform: Callable[[tuple[int]], Any]) -> None:
        """`uniform` draws an array of a given shape from 0 to 1."""
        self.bond_gain = parameter(np.full((2, 2), -2.0))
        self.bond_slope = parameter(np.array([[-1.0, 1.0], [-1.0, 1.0]]))
        self.bond_knee = parameter(np.array([[0.0, 1.0], [0.0, 1.0]]))
        # Half of the ridges start near the mix of dilatations that is the strain along the fibre.
        turn = np.radians(np.r_[np.linspace(25, 55, 6), 0, 90, 160, 180, 200, 300])
        ridges = len(turn)
        self.ridge_slope = parameter(np.stack([np.cos(turn), np.sin(turn)]))
        self.ridge_gain = parameter(np.full(ridges, -3.0))
        self.ridge_stiffening = parameter(np.full(ridges, -7.0))
        self.ridge_knee = parameter(2 * uniform((ridges,)))

    def __call__(
        self, kernel: jax.Array, dilatation: jax.Array, strain: jax.Array, length: jax.Array, scale: jax.Array
    ) -> jax.Array:
        """Kernel (2, A, B), dilatation (2, A), Green strain (A, B) and length (1, B) to t (A, B)."""
        # The second input is the dilatations' difference, which is the strain's bias towards the fibre.
        mixing = jnp.array([[1.0, -2.0], [0.0, 2.0]], dtype=strain.dtype)
        slope = mixing @ self.ridge_slope[...]
        ridges = _ramp(dilatation.T @ slope / scale, self.ridge_knee[...][None])
        secant = jnp.exp(self.ridge_gain[...])[None] + jnp.exp(self.ridge_stiffening[...])[None] * ridges**2
        collective = slope @ (secant * ridges).T
        rate, knee, scaled = self.bond_slope[...], self.bond_knee[...], strain / scale
        gain = jnp.exp(self.bond_gain[...]) * rate
        # Term by term, so that no array is larger than the strain.
        total = sum(
            kernel[k]
            * sum(
                (gain[k, j] * _ramp(scaled * rate[k, j], knee[k, j]) for j in (0, 1)),
                start=_LEAST_STIFFNESS * scaled + collective[k, :, None],
            )
            for k in (0, 1)
        )
        return total * (length * jnp.sqrt(1 + 2 * strain))


class PerceptronForceState(nnx.Module):
    """The paper's t(kernel, dilatation, extension, length), less its value at rest.

    A linear spring is added, so that the first solves have a stable material.
    """

    def __init__(self, widths: Sequence[int], rng: np.random.Generator) -> None:
        self.network = Perceptron((4, *widths, 1), rng)

    def __call__(
        self, kernel: jax.Array, dilatation: jax.Array, extension: jax.Array, length: jax.Array
    ) -> jax.Array:
        """All (...)."""
        rest = jnp.zeros_like(kernel)
        loaded = self.learnt(kernel, dilatation, extension, length)
        return kernel * extension + loaded - self.learnt(kernel, rest, rest, length)

    def learnt(
        self, kernel: jax.Array, dilatation: jax.Array, extension: jax.Array, length: jax.Array
    ) -> jax.Array:
        """The network alone; all (...)."""
        return self.network(jnp.stack([kernel / 2, dilatation, extension, length], axis=-1))


class CosineAngle(nnx.Module):
    """A fibre angle as a smooth cosine series.

    With one mode a side the angle is uniform.
    """

    def __init__(self, modes: tuple[int, int], extent: tuple[float, float]) -> None:
        self.modes, self.extent = modes, extent
        self.mean = parameter(0.0)
        self.weights = parameter(np.zeros(modes[0] * modes[1] - 1))

    def features(self, positions: jax.Array) -> jax.Array:
        """(A, 2) to (A, terms)."""
        return cosine_terms(jnp.asarray(positions), self.modes, self.extent)

    def roughness(self) -> jax.Array:
        return jnp.sum(self.weights[...] ** 2)

    def __call__(self, positions: jax.Array) -> jax.Array:
        """(A, 2) to radians (A,)."""
        return self.mean[...] + self.features(positions) @ self.weights[...]


class PerceptronAngle(nnx.Module):
    """The paper's fibre angle."""

    def __init__(self, widths: Sequence[int], rng: np.random.Generator) -> None:
        self.mean = parameter(0.0)
        self.network = Perceptron((2, *widths, 1), rng)

    def __call__(self, positions: jax.Array) -> jax.Array:
        """(A, 2) to radians (A,)."""
        return self.mean[...] + self.network(positions)
