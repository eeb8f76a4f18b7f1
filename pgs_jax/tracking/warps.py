"""A warp (2, 6) gives u and v round a point, as multiples of 1, x, y, x^2, xy and y^2 of the offset in
pixels.
"""

from typing import Any

import numpy as np


def monomials(offsets: np.ndarray) -> np.ndarray:
    """(..., 6) at offsets (..., 2)."""
    x, y = offsets[..., 0], offsets[..., 1]
    return np.stack([np.ones_like(x), x, y, x * x, x * y, y * y], axis=-1)


def square(side: int) -> np.ndarray:
    """The offsets (side^2, 2) of a square's pixels from its centre, row by row."""
    y, x = np.mgrid[:side, :side].reshape(2, -1) - (side - 1) / 2
    return np.stack([x, y], axis=1)


def slopes(offsets: np.ndarray) -> np.ndarray:
    """(..., 6, 2) the gradients of the monomials."""
    x, y = offsets[..., 0], offsets[..., 1]
    zero, one = np.zeros_like(x), np.ones_like(x)
    along_x, along_y = [zero, one, zero, 2 * x, y, zero], [zero, zero, one, zero, x, 2 * y]
    return np.stack([np.stack(along_x, axis=-1), np.stack(along_y, axis=-1)], axis=-1)


def stretch_of(warps: Any) -> Any:
    """The deformation gradients (..., 2, 2) at the centres of warps (..., 2, 6)."""
    return warps[..., 1:3] + np.eye(2, dtype=warps.dtype)


def carried(warps: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Affine warps (n, 2, 6) for points at offsets (n, 2) from those of `warps` (n, 2, 6).

    Curvature is too noisy to be carried far, so it is dropped.
    """
    result = np.zeros_like(warps)
    result[..., 1:3] = warps[..., 1:3]
    result[..., 0] = warps[..., 0] + np.einsum("nij,nj->ni", warps[..., 1:3], offsets)
    return result
