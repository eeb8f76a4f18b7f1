"""Stress measures of a membrane, from first Piola-Kirchhoff stress P and F, each (..., 2, 2).

Symmetric tensors are stored as (..., 3): components 11, 22 and 12.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pgs_jax.kinematics import area_ratio


def second_piola(stress: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """S = F^-1 P; (..., 3)."""
    adjugate = gradient[..., ::-1, ::-1].mT * np.array([[1, -1], [-1, 1]])
    area = area_ratio(gradient)[..., None]
    return _symmetric(adjugate @ stress) / np.where(area > 0, area, np.nan)


def cauchy(stress: np.ndarray, gradient: np.ndarray, settings: Mapping[str, Any] | None = None) -> np.ndarray:
    """sigma = P F' / J; (..., 3). J is 1, unless a prediction's settings give it as a power of det F."""
    with np.errstate(invalid="ignore"):
        volume = area_ratio(gradient) ** (settings or {}).get("volume_exponent", 0)
    return _symmetric(stress @ gradient.mT) / volume[..., None]


def von_mises(true_stress: np.ndarray) -> np.ndarray:
    """(...) of plane Cauchy stress (..., 3)."""
    xx, yy, xy = np.moveaxis(true_stress, -1, 0)
    return np.sqrt(xx**2 - xx * yy + yy**2 + 3 * xy**2)


def _symmetric(tensor: np.ndarray) -> np.ndarray:
    shear = (tensor[..., 0, 1] + tensor[..., 1, 0]) / 2
    return np.stack([tensor[..., 0, 0], tensor[..., 1, 1], shear], axis=-1)
