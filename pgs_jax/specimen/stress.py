"""Evaluate a stress law on the deformation gradients that a user gives."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pgs_jax.errors import PgsError
from pgs_jax.kinematics import area_ratio

_BATCH = 512


def stress_in_batches(
    law: Callable[[np.ndarray, np.ndarray], Any], gradient: Any, angle: Any, scale: Any
) -> np.ndarray:
    """Stress (..., 2, 2) at deformation gradients (..., 2, 2); NaN where they are NaN or inside out.

    `law` takes a fixed number of them, with their fibre angles. The angle and the stiffness `scale` are
    numbers, or (N,) for gradients (..., N, 2, 2).
    """
    gradient = np.asarray(gradient, float)
    if gradient.shape[-2 - np.ndim(angle) :] != (wanted := (*np.shape(angle), 2, 2)):
        raise PgsError(f"F has shape {gradient.shape}, but must end in {wanted}.")
    flat, angle = gradient.reshape(-1, 2, 2), np.broadcast_to(angle, gradient.shape[:-2]).ravel()
    result, known = np.full(flat.shape, np.nan), np.flatnonzero(area_ratio(flat) > 0)
    for first in range(0, len(known), _BATCH):
        rows = np.resize(known[first : first + _BATCH], _BATCH)
        result[rows] = law(flat[rows], angle[rows])
    return np.asarray(scale)[..., None, None] * result.reshape(gradient.shape)
