"""What each preset hands on: fitted frames, and the record of their constraint."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from pgs_jax.rk.basis import Basis

GAUGE_PER_SPACING = 1.6
"""A strain window this many node spacings wide halves the shortest wave that the nodes can hold."""


class Fit(NamedTuple):
    """f frames on the n points that were ever tracked, in the data's units."""

    coefficients: np.ndarray
    """(f, M, 2)"""
    displacement: np.ndarray
    """(f, n, 2)"""
    gradient: np.ndarray
    """(f, n, 2, 2)"""
    covariance: np.ndarray
    """(f, n, 3) xx, yy and xy covariance of the gradient of either displacement component."""
    supported: np.ndarray
    """(f, n)"""
    outlier: np.ndarray
    """(f, n)"""
    diagnostics: dict[str, np.ndarray]
    """(f,) each."""
    metric: Any
    """What the preset's constraint needs to know of each frame."""


class Preset(Protocol):
    basis: Basis
    settings: dict[str, Any]

    def chunks(self, protocols: list[np.ndarray]) -> list[np.ndarray]:
        """The groups of frames to fit together."""

    def fit(self, displacement: np.ndarray) -> Fit:
        """The unconstrained fit of one chunk (f, n, 2)."""

    def constrain(self, fit: Fit, axes: np.ndarray) -> Fit:
        """The fit with no negative normal strain on the axes (f, 2); adds `steps` and `stop` diagnostics."""


def strain_std(strain: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Standard uncertainty (..., 3) of Green-Lagrange strain (..., 3), from a Fit's covariance (..., 3)."""
    c11, c22, c12 = 1 + 2 * strain[..., 0], 1 + 2 * strain[..., 1], 2 * strain[..., 2]
    xx, yy, xy = covariance[..., 0], covariance[..., 1], covariance[..., 2]
    variance = np.stack([c11 * xx, c22 * yy, (c22 * xx + c11 * yy + 2 * c12 * xy) / 4], axis=-1)
    return np.sqrt(np.maximum(variance, 0))
