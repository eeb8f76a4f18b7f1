"""A surface over a cloud of points, for drawing."""

import numpy as np
from scipy.spatial import Delaunay, QhullError


def triangles(points: np.ndarray) -> np.ndarray:
    """(T, 3) Delaunay triangles on (N, 2) points, less those that bridge a hole or a notch."""
    try:
        corners = Delaunay(points - points.mean(axis=0)).simplices
    except QhullError:  # too few points, or all on one line
        return np.empty((0, 3), dtype=int)
    longest = longest_edges(points, corners)
    lower, median, upper = np.quantile(longest, [0.25, 0.5, 0.75])
    # The first bound suits a grid, whose triangles are all alike; the second suits scattered points.
    return corners[longest <= max(1.3 * median, upper + 3 * (upper - lower))]


def longest_edges(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """(T,) for (T, 3) triangles."""
    return np.linalg.norm(points[corners] - points[np.roll(corners, 1, axis=1)], axis=2).max(axis=1)
