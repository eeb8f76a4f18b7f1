"""The rectangular grid on which the operator is discretised. Host code."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline


@dataclass(frozen=True)
class Grid:
    """Evenly spaced nodes along each axis, x running fastest. The two spacings may differ."""

    lower: tuple[float, float]
    upper: tuple[float, float]
    counts: tuple[int, int]

    @property
    def size(self) -> np.ndarray:
        """(2,) side lengths."""
        return np.subtract(self.upper, self.lower)

    @property
    def spacing(self) -> np.ndarray:
        """(2,)"""
        return self.size / (np.array(self.counts) - 1)

    @property
    def indices(self) -> np.ndarray:
        """(G, 2) column and row of each node."""
        rows, columns = np.divmod(np.arange(self.counts[0] * self.counts[1]), self.counts[0])
        return np.stack([columns, rows], axis=-1)

    @property
    def nodes(self) -> np.ndarray:
        """(G, 2) positions."""
        return self.lower + self.indices * self.spacing

    def depth(self, points: np.ndarray) -> np.ndarray:
        """(N, 2) distance inwards from the nearer edge along each axis; negative outside."""
        return np.minimum(points - self.lower, self.upper - points)

    def unit_positions(self, points: np.ndarray) -> np.ndarray:
        """(N, 2) positions about the centre, scaled so that the shorter side spans -1 to 1."""
        return (2 * points - self.lower - self.upper) / self.size.min()

    def interpolate(self, field: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Cubic-spline values (F, N, 2) and gradients (F, N, 2, 2) at `points` of a nodal field (F, G, 2)."""
        splines = [make_interp_spline(np.arange(count), np.eye(count)) for count in self.counts]
        cells = (points - self.lower) / self.spacing
        field = field.swapaxes(1, 2).reshape(len(field), 2, self.counts[1], self.counts[0])

        def derivative(along_x: int, along_y: int) -> np.ndarray:
            rows, columns = splines[1](cells[:, 1], along_y), splines[0](cells[:, 0], along_x)
            return np.array([np.einsum("cnx,nx->nc", rows @ frame, columns) for frame in field])

        return derivative(0, 0), np.stack([derivative(1, 0), derivative(0, 1)], axis=-1) / self.spacing
