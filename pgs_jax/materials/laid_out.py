"""A material as it lies on the specimen that it was found on: what a law and a model have in common."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pgs_jax.kinematics import green_lagrange, principal
from pgs_jax.materials.material import Material
from pgs_jax.materials.relaxation import Relaxing
from pgs_jax.materials.stress import stress_where_defined

_MARGIN = 0.1
"""Of the largest strain that was seen. So far beyond its test, a material is not yet extrapolating."""


class LaidOut(NamedTuple):
    kind: str
    """"law" or "model"."""
    material: Material
    """In its own axes, and in the data's stress unit."""
    at: Callable[[Any], tuple[Any, Any]]
    """Gives its rotation and the factor on its stress at points (N, 2), or for None their means."""
    varies: bool
    """Whether it has a fibre field or a stiffness map."""
    strain_range: np.ndarray | None
    """(2, 2) the least and greatest major, then minor, principal Green strain that it was tested at."""

    @property
    def remembers(self) -> bool:
        return self.material is not self.material.elastic

    @property
    def relaxes(self) -> bool:
        return isinstance(self.material, Relaxing)

    def stress(self, F: Any, points: Any, steps: np.ndarray | None = None, free: Any = False) -> np.ndarray:
        """See `stress_where_defined`."""
        return stress_where_defined(self.material, F, *self.at(points), steps, free)

    def is_untested(self, F: np.ndarray) -> np.ndarray:
        """(...) where a principal strain of F (..., 2, 2) leaves the range. It is false where F is NaN."""
        if self.strain_range is None:
            return np.zeros(F.shape[:-2], bool)
        strain = principal(green_lagrange(F - np.eye(2)))[..., :2]
        (lowest, highest), margin = self.strain_range.T, _MARGIN * np.abs(self.strain_range).max()
        return ((strain < np.minimum(lowest, 0) - margin) | (strain > np.maximum(highest, 0) + margin)).any(
            -1
        )
