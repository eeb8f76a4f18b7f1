"""Strain measures of a deformation gradient, in a plane or along a surface.

Every function takes NumPy or JAX arrays with any leading axes and returns the same kind. Symmetric tensors
are stored as (..., 3): components 11, 22 and 12 (tensor shear, half the engineering shear).
"""

from typing import TYPE_CHECKING, TypeVar

import numpy as np

if TYPE_CHECKING:  # reading and exporting files should not wait for JAX
    import jax

Array = TypeVar("Array", np.ndarray, "jax.Array")


def deformation_gradient(displacement_gradient: Array) -> Array:
    """F = I + grad u; (..., 2, 2) to (..., 2, 2), with [i, j] the derivative of component i along j.

    From the (..., N, 3, 2) of `along_surface` it gives F between the reference and the current tangent
    frames.
    """
    xp = displacement_gradient.__array_namespace__()
    identity = xp.eye(*displacement_gradient.shape[-2:], dtype=displacement_gradient.dtype)
    stretch = displacement_gradient + xp.broadcast_to(identity, displacement_gradient.shape)
    if stretch.shape[-2] == 2:
        return stretch
    normal = xp.cross(stretch[..., 0], stretch[..., 1])
    # A point whose normal opposes the specimen's has folded over, and must keep its negative determinant.
    usual = xp.nansum(normal, axis=-2, keepdims=True)
    normal = xp.where(xp.sum(normal * usual, axis=-1, keepdims=True) < 0, -normal, normal)
    return tangent_frame(normal).mT @ stretch


def tangent_frame(normal: Array) -> Array:
    """Unit tangents (..., 3, 2) of surfaces with normals (..., 3). The first is the projection of x."""
    xp = normal.__array_namespace__()
    second = xp.stack([xp.zeros_like(normal[..., 0]), normal[..., 2], -normal[..., 1]], axis=-1)
    tangents = xp.stack([xp.cross(second, normal), second], axis=-1)
    return tangents / xp.maximum(xp.linalg.norm(tangents, axis=-2, keepdims=True), 1e-30)


def along_surface(displacement_gradient: np.ndarray, tangents: np.ndarray) -> np.ndarray:
    """From grad (u, v, w) by x and y to the H (..., 3, 2) whose strain is along the tangents (..., 3, 2).

    H is the deformed tangents less the x and y axes, so it is the displacement gradient of a flat specimen.
    """
    return tangents + displacement_gradient @ tangents[..., :2, :] - np.eye(3, 2)


def green_lagrange(displacement_gradient: Array) -> Array:
    """E = (H + H'+ H'H) / 2 from H = grad u; (..., 2, 2) or (..., 3, 2) to (..., 3).

    It starts from H, not from F, so that small strains keep their digits in float32.
    """
    xp = displacement_gradient.__array_namespace__()
    rows = range(displacement_gradient.shape[-2])
    by_x, by_y = ([displacement_gradient[..., i, j] for i in rows] for j in (0, 1))
    xx, yy, xy = (sum(a[i] * b[i] for i in rows) for a, b in ((by_x, by_x), (by_y, by_y), (by_x, by_y)))
    return xp.stack([by_x[0] + xx / 2, by_y[1] + yy / 2, (by_y[0] + by_x[1] + xy) / 2], axis=-1)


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
