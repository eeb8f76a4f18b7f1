"""Triangles over a cloud of points, and lines that cross. Host code."""

import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError


def triangles(points: np.ndarray, cuts: np.ndarray | None = None) -> np.ndarray:
    """(T, 3) Delaunay triangles on (N, 2) points, less those over a hole, a notch or cuts (K, 2, 2)."""
    try:
        corners = Delaunay(points - points.mean(axis=0)).simplices
    except QhullError:  # too few points, or all on one line
        return np.empty((0, 3), dtype=int)
    longest = longest_edges(points, corners)
    corners = corners[longest <= longest_bridge(longest)]
    if cuts is not None:
        starts, ends = (points[each].reshape(-1, 2) for each in (corners, np.roll(corners, 1, axis=1)))
        corners = np.delete(corners, crossings(starts, ends, cuts)[0] // 3, axis=0)
    return corners


def longest_edges(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """(T,) for (T, 3) triangles."""
    return np.linalg.norm(points[corners] - points[np.roll(corners, 1, axis=1)], axis=2).max(axis=1)


def longest_bridge(longest: np.ndarray) -> float:
    """The length past which an edge spans a gap, from all triangles' longest edges (T,)."""
    lower, median, upper = np.quantile(longest, [0.25, 0.5, 0.75])
    # The first bound suits a grid, whose triangles are all alike; the second suits scattered points.
    return max(1.3 * median, upper + 3 * (upper - lower))


def crossings(starts: np.ndarray, ends: np.ndarray, segments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs (P,), (P,) of a line from starts to ends (Q, 2) and one of segments (K, 2, 2) that cross.

    A line through the joint of two segments crosses just one of them.
    """
    if not len(starts) or not len(segments):
        return np.empty(0, int), np.empty(0, int)
    reach = np.linalg.norm(ends - starts, axis=1).max()
    near = KDTree((starts + ends) / 2, balanced_tree=False).query_ball_point(
        segments.mean(axis=1), 0.501 * (reach + np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1))
    )
    line = np.concatenate([np.array(each, int) for each in near])
    segment = np.repeat(np.arange(len(segments)), [len(each) for each in near])
    a, b, c, d = starts[line], ends[line], segments[segment, 0], segments[segment, 1]
    crossed = (_is_left(a, b, c) != _is_left(a, b, d)) & (_is_left(c, d, a) != _is_left(c, d, b))
    return line[crossed], segment[crossed]


def segments_of(paths: list[np.ndarray]) -> np.ndarray:
    """(K, 2, 2) the pieces of paths (V, 2)."""
    return np.concatenate([np.empty((0, 2, 2)), *(np.stack([path[:-1], path[1:]], axis=1) for path in paths)])


def beside(segments: np.ndarray) -> np.ndarray:
    """(2, K, 2) positions just left and just right of the middles of segments (K, 2, 2)."""
    across = 1e-4 * (segments[:, 1] - segments[:, 0]) @ [[0, 1], [-1, 0]]
    return segments.mean(axis=1) + np.stack([across, -across])


def cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(..., 2) each to (...)."""
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def _is_left(start: np.ndarray, end: np.ndarray, point: np.ndarray) -> np.ndarray:
    return cross(end - start, point - start) > 0
