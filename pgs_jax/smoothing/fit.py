"""What each preset hands on: fitted frames, and the record of their constraint."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from pgs_jax.rk.basis import Basis

Arrays = dict[str, np.ndarray]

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
    diagnostics: Arrays
    """(f,) each."""
    metric: Any
    """What the preset's constraint needs to know of each frame."""


class Plan(Protocol):
    """What a preset has settled for a series. Using it changes nothing."""

    @property
    def basis(self) -> Basis: ...

    @property
    def settings(self) -> dict[str, Any]: ...

    def chunks(self, protocols: list[np.ndarray]) -> list[np.ndarray]:
        """The groups of frames to fit together."""

    def fit(self, displacement: np.ndarray) -> Fit:
        """The unconstrained fit of one chunk (f, n, 2)."""

    def constrain(self, fit: Fit, axes: np.ndarray) -> tuple[Fit, np.ndarray, np.ndarray]:
        """The fit with no negative strain on the axes (f, 2), and each frame's steps and Stop (f,)."""
