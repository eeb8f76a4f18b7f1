"""Peridynamic laws in closed form, and test data made with them."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from pgs_jax.pno.networks.material import PNO, Architecture, make_material, on_device
from pgs_jax.pno.operator.bonds import make_body
from pgs_jax.pno.operator.forces import make_solid
from pgs_jax.pno.operator.grid import Grid

GRID = Grid((10.0, -3.0), (16.0, 3.0), (13, 13))
HORIZON = 0.9


class KnownKernel(nnx.Module):
    def __init__(self, bias):
        self.bias = bias

    def __call__(self, bonds):
        along, across = bonds[..., 0], bonds[..., 1]
        return jnp.exp(self.bias * (along**2 - across**2) / (along**2 + across**2))


class KnownForce(nnx.Module):
    """t = kernel * length * (stretch + stiffening * stretch^3 + bulk * dilatation)"""

    def __init__(self, stiffening, bulk):
        self.stiffening, self.bulk = stiffening, bulk

    def __call__(self, kernel, dilatation, extension, length):
        stretch = extension / length
        return kernel * length * (stretch + self.stiffening * stretch**3 + self.bulk * dilatation)


class KnownAngle(nnx.Module):
    def __call__(self, positions):
        return 2.0 + 0.5 * (positions[:, 0] - 13) / 3


def known_law(*, bias=0.0, stiffening=0.0, bulk=0.0):
    return PNO(kernel=KnownKernel(bias), force_state=KnownForce(stiffening, bulk), angle=KnownAngle())


def random_material(preset):
    """Untrained networks, shaken so that no weight is special."""
    rng = np.random.default_rng(1)
    material = make_material(Architecture(preset=preset, fibres=True), strain_scale=0.1)
    return jax.tree.map(lambda leaf: leaf + 0.01 * rng.normal(size=leaf.shape), material)


def solid_of(material, grid=GRID, horizon=HORIZON):
    return jax.jit(make_solid)(*on_device((material, make_body(grid, horizon)), np.float64))


def wavy_fields(count, *, seed=0, grid=GRID, waves=0.03):
    """(count, G, 2) biaxial stretches of growing size, with shear and a ripple."""
    rng = np.random.default_rng(seed)
    position = grid.nodes - grid.nodes.mean(axis=0)
    gradient = rng.uniform(0.03, 0.2, (count, 2, 1)) * np.eye(2) + 0.03 * rng.normal(size=(count, 2, 2))
    ripple = np.sin(position @ rng.normal(scale=0.7, size=(count, 2, 2)) + rng.uniform(0, 6, (count, 1, 2)))
    return np.linspace(0.3, 1, count)[:, None, None] * (position @ gradient + waves * grid.size[0] * ripple)
