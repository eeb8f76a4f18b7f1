"""From a user's points to a grid: pick the grid, then carry displacements onto it. Host code."""

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree

from pgs_jax.data import Measurement
from pgs_jax.pno.operator.grid import Grid
from pgs_jax.rk.cloud import check_spread, point_spacing
from pgs_jax.rk.resample import frames_by_pattern, resample

_ON_NODE = 0.02  # of a cell
_MOST_FILL_POINTS = 800


def tracked_window(data: Measurement) -> tuple[Grid, bool]:
    """The rectangle that tracked points cover, at their spacing, and whether they lie on its nodes."""
    tracked = (~data.lost).sum(axis=0)
    points = data.points[tracked >= max(tracked.max() / 2, 1)]
    check_spread(points)
    grid = lattice(points)
    regular = grid is not None
    if grid is None:
        spacing = point_spacing(points)
        lower, upper = points.min(axis=0) + spacing / 4, points.max(axis=0) - spacing / 4
        grid = _grid(lower, upper, np.maximum(np.ceil((upper - lower) / spacing) + 1, 2))
    gaps = KDTree(points / grid.spacing).query(grid.nodes / grid.spacing)[0]
    bare = (gaps > (1.1 if regular else 1.5)).reshape(grid.counts[::-1])

    # An outline that is no rectangle is trimmed, barest edge first, until only corners need filling in.
    bounds = np.array([[0, 0], np.array(grid.counts) - 1])
    while (bounds[1] - bounds[0]).min() > 1:
        (left, low), (right, high) = bounds
        inside = bare[low : high + 1, left : right + 1]
        edges = [inside[:, 0].mean(), inside[0].mean(), inside[:, -1].mean(), inside[-1].mean()]
        if max(edges) <= 0.2:
            break
        end, axis = divmod(int(np.argmax(edges)), 2)
        bounds[end, axis] += 1 - 2 * end
    lower, upper = grid.lower + bounds * grid.spacing
    return _grid(lower, upper, bounds[1] - bounds[0] + 1), regular


def regrid(window: Grid, resolution: int) -> Grid:
    """The same rectangle with `resolution` nodes along its shorter side, and cells that are nearly square."""
    counts = np.round((resolution - 1) * window.size / window.size.min()) + 1
    return _grid(np.array(window.lower), np.array(window.upper), counts)


def node_of(grid: Grid, points: np.ndarray) -> np.ndarray:
    """(N,) the node that each point lies on; -1 for none."""
    cells = (points - grid.lower) / grid.spacing
    nearest = np.round(cells).astype(int)
    on_node = ((np.abs(cells - nearest) <= _ON_NODE) & (nearest >= 0) & (nearest < grid.counts)).all(axis=-1)
    return np.where(on_node, nearest @ (1, grid.counts[0]), -1)


def point_order(grid: Grid, points: np.ndarray) -> np.ndarray | None:
    """(G,) which of points (N, 2) lies on each node; None unless they are the grid's nodes, each once."""
    node = node_of(grid, points)
    order = np.argsort(node)
    return order if np.array_equal(node[order], np.arange(len(grid.nodes))) else None


def onto_nodes(
    points: np.ndarray, displacement: np.ndarray, grid: Grid, nodes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Displacements (F, Q, 2) at some nodes (Q,), and where (F, Q) they rest on a measurement.

    Points on nodes are copied, others go through the RK fit, and a thin-plate spline bridges the gaps.
    A frame with too few tracked points is NaN.
    """
    targets, node = grid.nodes[nodes], node_of(grid, points)
    values = np.full((len(displacement), len(grid.nodes), 2), np.nan)
    values[:, node[node >= 0]] = displacement[:, node >= 0]
    values = values[:, nodes]
    if (node[(grid.depth(points) > 0).all(axis=-1)] < 0).any() or np.isin(nodes, node).mean() < 0.5:
        values = np.where(np.isnan(values), resample(points, displacement, targets)[0], values)
    measured = np.isfinite(values).all(axis=-1)

    order = np.lexsort(points.T)
    order = order[np.r_[True, np.diff(points[order], axis=0).any(axis=1)]]
    gappy = np.flatnonzero(~measured.all(axis=1) & (measured.mean(axis=1) >= 0.25))
    for group, tracked in frames_by_pattern(np.isfinite(displacement[gappy][:, order]).all(axis=-1)):
        frames = gappy[group]
        sources = np.random.default_rng(0).permutation(order[tracked])[:_MOST_FILL_POINTS]
        fields = displacement[frames][:, sources].swapaxes(0, 1)
        spline = RBFInterpolator(grid.unit_positions(points[sources]), fields, smoothing=1e-5)
        bridged = spline(grid.unit_positions(targets)).swapaxes(0, 1)
        values[frames] = np.where(measured[frames, :, None], values[frames], bridged)
    return values, measured


def lattice(points: np.ndarray) -> Grid | None:
    """The axis-aligned grid that the points lie on, if they fill at least half of one."""
    lower, upper = points.min(axis=0), points.max(axis=0)
    counts = []
    for values, size in zip(points.T, upper - lower, strict=True):
        gaps = np.diff(np.sort(values))
        counts.append(round(size / np.median(gaps[gaps > 0.05 * gaps.max()])) + 1)
    if min(counts) < 2 or counts[0] * counts[1] > 2 * len(points):
        return None
    grid = _grid(lower, upper, np.array(counts))
    return grid if (node_of(grid, points) >= 0).all() else None


def _grid(lower: np.ndarray, upper: np.ndarray, counts: np.ndarray) -> Grid:
    return Grid(tuple(lower.tolist()), tuple(upper.tolist()), tuple(counts.astype(int).tolist()))
