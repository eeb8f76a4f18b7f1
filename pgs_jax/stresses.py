"""Stress measures of an incompressible membrane, from first Piola-Kirchhoff stress P and F, each (..., 2, 2).

Symmetric tensors are stored as (..., 3): components 11, 22 and 12.
"""

import numpy as np

from pgs_jax.kinematics import area_ratio


def second_piola(stress: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """S = F^-1 P; (..., 3)."""
    adjugate = gradient[..., ::-1, ::-1].mT * np.array([[1, -1], [-1, 1]])
    area = area_ratio(gradient)[..., None]
    return _symmetric(adjugate @ stress) / np.where(area > 0, area, np.nan)


def cauchy(stress: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """sigma = P F', as the thinning keeps the volume; (..., 3)."""
    return _symmetric(stress @ gradient.mT)


def von_mises(true_stress: np.ndarray) -> np.ndarray:
    """(...) of plane Cauchy stress (..., 3)."""
    xx, yy, xy = np.moveaxis(true_stress, -1, 0)
    return np.sqrt(xx**2 - xx * yy + yy**2 + 3 * xy**2)


def _symmetric(tensor: np.ndarray) -> np.ndarray:
    shear = (tensor[..., 0, 1] + tensor[..., 1, 0]) / 2
    return np.stack([tensor[..., 0, 0], tensor[..., 1, 1], shear], axis=-1)
