"""A rectangular sheet on four rakes, as a grid of nodes about its centre. Host code."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline


class RakedSheet(NamedTuple):
    """A tine holds a node along its own axis only, as it bends freely sideways."""

    lines: list[np.ndarray]
    """The nodes' x, and their y."""
    sides: np.ndarray
    """(N, 2) 1 or -1 where a component is held by the rake on that side, and else 0."""

    @property
    def grid(self) -> np.ndarray:
        """(rows, columns, 2)"""
        return np.stack(np.meshgrid(*self.lines), axis=-1)

    def weights(self, points: np.ndarray, by_x: int = 0, by_y: int = 0) -> np.ndarray:
        """(P, N) from nodal values to a derivative of their cubic spline at points (P, 2)."""
        across, along = (make_interp_spline(line, np.eye(len(line))) for line in self.lines)
        products = along(points[:, 1], by_y)[:, :, None] * across(points[:, 0], by_x)[:, None]
        return products.reshape(len(points), -1)


def raked_sheet(
    apart: np.ndarray, count: int, spacing: float, overhang: float | None, cells: int, tine_width: float = 0.0
) -> RakedSheet:
    """With rakes `apart` (2,), and about so many cells between the nearer two.

    A tine of no width is one node, and acts as one that is about a cell wide.
    """
    half, tines = apart / 2, (np.arange(count) - (count - 1) / 2) * spacing
    lines = []
    for rake, edge in zip(half, half + (apart / 8 if overhang is None else overhang), strict=True):
        marks, cell = [-edge, -rake, *tines, rake, edge], apart.min() / cells
        gaps = [
            np.linspace(a, b, int(np.clip(round((b - a) / cell), 2, cells)) + 1)[1:]
            for a, b in pairwise(marks)
        ]
        lines.append(np.concatenate([[-edge], *gaps]))
    nodes, reach = RakedSheet(lines, np.zeros(0)).grid.reshape(-1, 2), tine_width / 2 + 1e-9 * spacing
    at_tine = (np.abs(nodes[:, ::-1, None] - tines) <= reach).any(axis=-1)
    return RakedSheet(lines, np.sign(nodes) * (at_tine & (np.abs(np.abs(nodes) - half) <= reach)))
