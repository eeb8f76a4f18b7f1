"""Strain measures of a planar deformation gradient.

Every function takes NumPy or JAX arrays with any leading axes and returns the same kind. Symmetric tensors
are stored as (..., 3): components 11, 22 and 12 (tensor shear, half the engineering shear).
"""

from typing import TYPE_CHECKING, TypeVar

import numpy as np

if TYPE_CHECKING:  # reading and exporting files should not wait for JAX
    import jax

Array = TypeVar("Array", np.ndarray, "jax.Array")


def deformation_gradient(displacement_gradient: Array) -> Array:
    """F = I + grad u; (..., 2, 2) to (..., 2, 2), with [i, j] the derivative of component i along j."""
    xp = displacement_gradient.__array_namespace__()
    identity = xp.eye(2, dtype=displacement_gradient.dtype)
    return displacement_gradient + xp.broadcast_to(identity, displacement_gradient.shape)


def green_lagrange(displacement_gradient: Array) -> Array:
    """E = (H + H'+ H'H) / 2 from H = grad u; (..., 2, 2) to (..., 3).

    It starts from H, not from F, so that small strains keep their digits in float32.
    """
    xp = displacement_gradient.__array_namespace__()
    ux, uy = displacement_gradient[..., 0, 0], displacement_gradient[..., 0, 1]
    vx, vy = displacement_gradient[..., 1, 0], displacement_gradient[..., 1, 1]
    normal_x = ux + (ux * ux + vx * vx) / 2
    normal_y = vy + (uy * uy + vy * vy) / 2
    return xp.stack([normal_x, normal_y, (uy + vx + ux * uy + vx * vy) / 2], axis=-1)


def area_ratio(gradient: Array) -> Array:
    """det F; (..., 2, 2) to (...)."""
    return gradient[..., 0, 0] * gradient[..., 1, 1] - gradient[..., 0, 1] * gradient[..., 1, 0]


def principal(strain: Array) -> Array:
    """Major value, minor value and the major direction in radians from +x towards +y; (..., 3) each way."""
    xp = strain.__array_namespace__()
    mean, half_difference = (strain[..., 0] + strain[..., 1]) / 2, (strain[..., 0] - strain[..., 1]) / 2
    radius = xp.hypot(half_difference, strain[..., 2])
    return xp.stack([mean + radius, mean - radius, xp.atan2(strain[..., 2], half_difference) / 2], axis=-1)


def hencky(strain: Array) -> Array:
    """Logarithmic strain ln U from Green-Lagrange strain; (..., 3) to (..., 3)."""
    xp = strain.__array_namespace__()
    axes = principal(strain)
    return _from_principal(xp.log1p(2 * axes[..., :2]) / 2, axes[..., 2])


def engineering(strain: Array) -> Array:
    """Engineering (Biot) strain U - I from Green-Lagrange strain; (..., 3) to (..., 3)."""
    xp = strain.__array_namespace__()
    axes = principal(strain)
    return _from_principal(xp.expm1(xp.log1p(2 * axes[..., :2]) / 2), axes[..., 2])


def _from_principal(values: Array, angle: Array) -> Array:
    xp = values.__array_namespace__()
    mean, radius = (values[..., 0] + values[..., 1]) / 2, (values[..., 0] - values[..., 1]) / 2
    along = radius * xp.cos(2 * angle)
    return xp.stack([mean + along, mean - along, radius * xp.sin(2 * angle)], axis=-1)
