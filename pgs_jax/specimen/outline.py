"""A specimen's true edge, and a mesh that reaches it. Host code.

Tracking stops short of every edge, so a mesh of the tracked points alone is too narrow and its holes are too
large. The edge is taken from the image where the data has it. Otherwise the tracked region is grown by the
margin that was not tracked. An outline (L, 2) is closed rings, parted by rows of NaN.
"""

import contourpy
import numpy as np
from scipy import ndimage
from scipy.spatial import Delaunay, KDTree

from pgs_jax.geometry import cross, crossings, within
from pgs_jax.materials.tensors import rotation
from pgs_jax.specimen.experiment import Experiment
from pgs_jax.specimen.loads import spans_across

_CELL = 0.25
"""Of the raster on which the edge is traced. Lengths here are in point spacings."""
_CLEARANCE, _STAIRS = 0.5, 0.3
"""How near to an edge a point is taken to be tracked, and how much a grid's steps add to that on average."""
_AT_THE_END = 2.5


def grip_lines(test: Experiment, loaded: np.ndarray, turn: float) -> np.ndarray:
    """(2, 2) along each loading axis: the two places between which the whole width was tracked.

    They are infinite on an axis that is not `loaded` (2,).
    """
    region, lines = test.region, np.array([[-np.inf, np.inf]] * 2)
    positions = region.points[region.used] @ rotation(turn)
    for axis in np.flatnonzero(loaded):
        lane = np.floor((positions[:, 1 - axis] - positions[:, 1 - axis].min()) / (1.5 * region.spacing))
        for end, sense in enumerate((-1, 1)):
            reach = np.array(ndimage.maximum(sense * positions[:, axis], lane, np.unique(lane)))
            lines[axis, end] = sense * np.quantile(reach[reach > reach.max() - 4 * region.spacing], 0.25)
    return lines


def whole_outline(test: Experiment, before: np.ndarray) -> np.ndarray | None:
    """Out to the grips, if nearly all its length was tracked. `before` (2, 2) is the reference image's F.

    It is None for a window that spans no cross-section, and for a crack, which growing would close.
    """
    if test.loads.kind != "sections" or np.any(getattr(test.data, "discontinuities", False)):
        return None
    turn, size = test.loads.turn, size_in_image(test, test.loads.turn, before)
    lines = grip_lines(test, test.loaded, turn)
    missing = size - np.ptp(lines, axis=1)
    reached = np.abs(missing) < 2 * _AT_THE_END * test.region.spacing
    return outline_of(
        test, turn, test.loaded, lines + np.where(reached, missing / 2, 0)[:, None] * [-1, 1], size
    )


def size_in_image(test: Experiment, turn: float, before: np.ndarray) -> np.ndarray:
    """(2,) the specimen's stated size along its loading axes, once a preload has stretched it."""
    return test.data.gauge_lengths * np.diag(rotation(turn).T @ before @ rotation(turn))


def outline_of(
    test: Experiment, turn: float, loaded: np.ndarray, lines: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """Between some `grip_lines`, for a test whose tracked region spans the width of its `loaded` (2,) axes.

    `widths` (2,) is the specimen's size along each loading axis, in the reference image.
    """
    region, axes, step = test.region, rotation(turn), test.region.spacing
    tracked = grip_lines(test, loaded, turn) + step * np.array([1, -1])
    edges = (region.rim if test.data.outline is None else _segments(test.data.outline)) @ axes
    samples = _along(edges, _CELL * step)
    samples = samples[
        ((samples >= tracked[:, 0] - step / 2) & (samples <= tracked[:, 1] + step / 2)).all(axis=1)
    ]
    margins = (
        _margins(test, axes, loaded, samples, widths) if test.data.outline is None else np.zeros(len(samples))
    )

    room = max(margins.max(), 0) + 2 * step
    box = np.transpose([edges.min(axis=(0, 1)) - room, edges.max(axis=(0, 1)) + room])
    x, y = (
        np.linspace(low, high, int((high - low) / (_CELL * step)) + 2)
        for low, high in np.where(np.isinf(lines), box, lines)
    )
    # Near the grips the tracked rows are ragged, so the specimen is taken to run straight on into them.
    probes = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2).clip(*tracked.T)
    distance, nearest = KDTree(samples).query(probes)
    inside = within(np.pad(edges, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan).reshape(-1, 2), probes)
    depth = (np.where(inside, distance, -distance) + margins[nearest]).reshape(len(y), len(x))
    depth = ndimage.gaussian_filter(depth, 0.5 / _CELL, mode="nearest")
    traced = contourpy.contour_generator(x, y, depth, fill_type="OuterOffset").filled(0, depth.max() + step)
    rings = [
        ring for vertices, starts in zip(*traced, strict=True) for ring in np.split(vertices, starts[1:-1])
    ]
    rings = [_evenly_spaced(ring, lines, step) for ring in rings]
    return joined_rings([ring @ axes.T for ring in rings if len(ring) > 3])


def joined_rings(rings: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.r_[ring, np.full((1, 2), np.nan)] for ring in rings])[:-1]


def rings_of(outline: np.ndarray) -> list[np.ndarray]:
    parts = np.split(outline, np.flatnonzero(np.isnan(outline[:, 0])))
    return [part[~np.isnan(part[:, 0])] for part in parts]


def mesh_within(
    outline: np.ndarray, points: np.ndarray, cuts: np.ndarray | None, used: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Nodes (M, 2) that start with the points (N, 2), and triangles (E, 3) that fill an outline.

    Points that are not `used` (N,), or lie outside or almost on the outline, are in no triangle. No triangle
    crosses the cuts (K, 2, 2).
    """
    segments = _segments(outline)
    step = float(np.median(np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)))
    used = np.ones(len(points), bool) if used is None else used
    # A grid fills any part in which nothing was tracked.
    low, high = np.nanmin(outline, axis=0), np.nanmax(outline, axis=0)
    grid = np.mgrid[low[0] : high[0] : step, low[1] : high[1] : step].reshape(2, -1).T
    grid = grid[KDTree(points[used]).query(grid)[0] > 1.2 * step]
    inner = np.r_[points, grid[within(outline, grid)]]
    clear = within(outline, inner) & (KDTree(_along(segments, step / 4)).query(inner)[0] > 0.4 * step)
    clear[: len(points)] &= used
    nodes = np.r_[inner, segments[:, 0]]
    index = np.r_[np.flatnonzero(clear), len(inner) : len(nodes)]
    corners = index[Delaunay(nodes[index] - low).simplices]
    doubled_area = np.abs(cross(*(nodes[corners[:, k]] - nodes[corners[:, 0]] for k in (1, 2))))
    corners = corners[within(outline, nodes[corners].mean(axis=1)) & (doubled_area > 0.02 * step**2)]
    if cuts is not None:
        starts, ends = (nodes[each].reshape(-1, 2) for each in (corners, np.roll(corners, 1, axis=1)))
        corners = np.delete(corners, crossings(starts, ends, cuts)[0] // 3, axis=0)
    return nodes, corners


def _margins(
    test: Experiment, axes: np.ndarray, loaded: np.ndarray, samples: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """(S,) how far the true edge lies beyond samples (S, 2) of the tracked rim, in the loading axes.

    The stated width gives it along the sides. Those also bound the clearance that is taken elsewhere.
    """
    region, step = test.region, test.region.spacing
    points, margins, gaps = region.points[region.used] @ axes, np.full(len(samples), np.nan), []
    for axis in np.flatnonzero(loaded):
        order, width = [axis, 1 - axis], widths[1 - axis]
        spans = spans_across(points[:, order], step, width, forced=False)
        if not spans:
            continue
        (low, high), (along, across) = np.transpose(list(spans.values())), samples[:, order].T
        gaps.append((width - np.median(high - low)) / 2)
        to_side = width / 2 - np.abs(across - np.median(low + high) / 2)
        near_a_span = np.abs(along[:, None] - list(spans)).min(axis=1) < 4.5 * step
        margins = np.where(near_a_span & (np.abs(to_side - gaps[-1]) < 1.2 * step), to_side, margins)
    gap = np.mean(gaps or [_CLEARANCE * step])
    clearance = np.clip(_CLEARANCE * step, gap - step, gap)
    return np.where(np.isnan(margins), clearance + _STAIRS * step, margins)


def _segments(outline: np.ndarray) -> np.ndarray:
    """(K, 2, 2)"""
    pairs = np.stack([outline[:-1], outline[1:]], axis=1)
    return pairs[~np.isnan(pairs).any(axis=(1, 2))]


def _along(segments: np.ndarray, step: float) -> np.ndarray:
    """(S, 2) points on segments (K, 2, 2), at most a step apart."""
    counts = np.ceil(np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1) / step).astype(int)
    own = np.repeat(np.arange(len(segments)), counts)
    shares = (np.arange(len(own)) - (np.cumsum(counts) - counts)[own] + 0.5) / counts[own]
    return segments[own, 0] + shares[:, None] * (segments[own, 1] - segments[own, 0])


def _evenly_spaced(ring: np.ndarray, lines: np.ndarray, step: float) -> np.ndarray:
    """A closed ring (V, 2) with its vertices about a step apart. Its corners on the grip lines stay."""
    on_a_line = np.isclose(ring[:-1, :, None], lines, rtol=0, atol=1e-6 * step).any(axis=(1, 2))
    is_corner = on_a_line & ~(np.roll(on_a_line, 1) & np.roll(on_a_line, -1))
    length = np.r_[0, np.cumsum(np.linalg.norm(np.diff(ring, axis=0), axis=1))]
    marks = length[:-1][is_corner] if is_corner.any() else np.zeros(1)
    ends = np.r_[marks[1:], marks[0] + length[-1]]
    runs = [
        np.linspace(a, b, max(round((b - a) / step), 1), endpoint=False)
        for a, b in zip(marks, ends, strict=True)
    ]
    places = np.r_[np.concatenate(runs), marks[0]] % length[-1]
    return np.column_stack([np.interp(places, length, values) for values in ring.T])
