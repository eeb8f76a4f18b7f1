"""What either solver hands to a prediction."""

from typing import Any, NamedTuple

import numpy as np


class Solved(NamedTuple):
    """F frames on the data's N points, in its units."""

    displacement: np.ndarray
    """(F, N, 2)"""
    gradient: np.ndarray
    """(F, N, 2, 2) of the displacement."""
    gradient_as_trained: np.ndarray
    """(F, G, 2, 2) where and how the training range was taken."""
    stress: np.ndarray
    """(F, 2) nominal or mean."""
    springs: tuple[np.ndarray, np.ndarray]
    """The baseline's displacement and stress."""
    free: np.ndarray
    """(N,)"""
    posed: np.ndarray
    """(F,) frames with enough of their collar."""
    converged: np.ndarray
    steps: np.ndarray
    settings: dict[str, Any]
