"""Find where a specimen is not one piece: cracks, tears, slip lines and narrow slots. Host code.

A discontinuity is a line of mesh edges that each carry a jump, while the edges just before and after them
carry next to none. A neck spreads its stretch over those neighbours, and a mistracked point jumps out and
back.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pgs_jax.geometry import crossings, segments_of
from pgs_jax.rk.cloud import spans_plane
from pgs_jax.specimen.mesh import Mesh, mesh_of

_CLEAR, _FAINT = 6.0, 2.5
"""In typical residuals of an edge: the jump that starts a line, and the least that carries it on."""
_SMEAR = 0.2
"""The share of a jump that the edges before and after may carry between them."""
_DOUBTFUL_EDGES = 8
"""A line ends after so many edges in a row without a sharp jump."""
_SHORTEST = 2.5
"""In point spacings."""
_SMALLEST_PIECE = 40
"""A line that fences off fewer points is the outline of a mistracked patch."""
_PAST_TIP = 2.0
"""In point spacings. Nodes just ahead of a tip are seen from both flanks, and would hold them together."""


class Cut(NamedTuple):
    path: np.ndarray
    """(V, 2) between the points on its two sides."""
    extended: np.ndarray
    """The same, carried on a little past a tip, and well past the specimen's edge."""
    jumps: bool
    """Whether displacement was seen to jump across it, unlike a slot that only has no points."""
    blurred: bool = False
    """Whether points beside it carry a part of the jump, as where DIC subsets straddle a crack."""


class _Jumps(NamedTuple):
    """What each edge (E,) carries beyond the smooth field around it."""

    residual: np.ndarray
    """(E, C)"""
    size: np.ndarray
    """In typical residuals."""
    sharp: np.ndarray
    """Clear, and confined to this edge."""
    smear: np.ndarray
    """The share of a clear jump that the edges before and after carry besides."""


def find_cuts(
    points: np.ndarray,
    fields: list[np.ndarray],
    spacing: float,
    widest: float,
    known: list[Cut],
    whole: Mesh | None = None,
) -> list[Cut]:
    """The `known` cuts, and those that fields (N, C) on points (N, 2) show besides. NaN marks lost points.

    A line is followed over gaps up to `widest`. `whole` is the mesh of all the points, if that is at hand.
    """
    cuts = list(known)
    for field in fields:
        tracked = ~np.isnan(field).any(axis=1)
        if tracked.sum() < _SMALLEST_PIECE or not spans_plane(points[tracked]):
            continue
        mesh, field = whole if whole and tracked.all() else mesh_of(points[tracked], widest), field[tracked]
        jumps = _jumps(mesh, field, spacing)
        if not jumps.sharp.any():
            continue
        if (spikes := _spikes(mesh, jumps)).any():
            mesh, field = mesh_of(mesh.points[~spikes], widest), field[~spikes]
            jumps = _jumps(mesh, field, spacing)
        cuts += _trace_jumps(mesh, jumps, spacing, cuts)
    return cuts


def find_slots(
    points: np.ndarray, spacing: float, widest: float, known: list[Cut], whole: Mesh | None = None
) -> list[Cut]:
    """The `known` cuts, and one along each gap in points (N, 2) that is longer than it is wide."""
    if len(points) < _SMALLEST_PIECE:
        return known
    mesh = whole or mesh_of(points, widest)
    length = np.linalg.norm(mesh.vectors, axis=1)
    over_gap = length > mesh.bridge
    long = np.flatnonzero(over_gap)
    over_gap[long] = mesh.tree.query(mesh.crossing(long))[0] > 0.3 * length[long]
    cuts, used = list(known), _already_cut(mesh, known)
    for seed in sorted(np.flatnonzero(over_gap).tolist(), key=lambda edge: round(length[edge] / spacing, 3)):
        if used[seed]:
            continue
        used[seed] = True

        def goes_on(path: list[int]) -> bool:
            fresh, used[path[-1]] = not used[path[-1]], True
            return bool(fresh and over_gap[path[-1]])

        (back, out_back), (on, out_on) = (
            mesh.walk(seed, side, length, goes_on) for side in mesh.beside[seed]
        )
        edges = np.array([*back[::-1], seed, *on])
        if _extent(mesh.crossing(edges)) >= max(_SHORTEST * spacing, length[edges].max()):
            cuts.append(_cut(mesh, edges, (out_back, out_on), spacing, jumps=False))
    return cuts


def near_cuts(points: np.ndarray, cuts: list[Cut], distance: float) -> np.ndarray:
    """(N,) the points (N, 2) within a distance of a jump."""
    corners = np.concatenate([np.empty((0, 2)), *(cut.path for cut in cuts if cut.jumps)])
    return np.isfinite(KDTree(corners).query(points, distance_upper_bound=distance)[0])


def _jumps(mesh: Mesh, field: np.ndarray, spacing: float) -> _Jumps:
    points, (first, second) = mesh.points, mesh.edges.T
    gradient = _typical_gradient(mesh, field)

    def beyond_trend(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        slope = (gradient[start] + gradient[end]) / 2
        return field[end] - field[start] - np.einsum("ecj,ej->ec", slope, points[end] - points[start])

    residual = beyond_trend(first, second)
    size = np.linalg.norm(residual, axis=1)
    typical = max(float(np.median(size)), 2e-4 * spacing)
    clear = np.flatnonzero(size > _CLEAR * typical)

    # The edges before and after, in line with each clear one and scaled to its length.
    vectors = mesh.vectors[clear]
    length = np.linalg.norm(vectors, axis=1, keepdims=True)
    step = vectors / length * np.clip(length, spacing, 1.5 * spacing)
    beside = []
    for end, sign in ((first[clear], -1), (second[clear], 1)):
        candidates = mesh.tree.query(points[end] + sign * step, 2)[1]
        next_ = np.where(candidates[:, 0] == end, candidates[:, 1], candidates[:, 0])
        advance = sign * np.sum((points[next_] - points[end]) * vectors, axis=1, keepdims=True) / length
        scale = np.clip(length / np.maximum(advance, 1e-9 * spacing), 1, np.maximum(length / spacing, 1))
        beside.append(np.where(advance > 0.3 * spacing, sign * beyond_trend(end, next_) * scale, np.nan))
    own = residual[clear] / size[clear, None] ** 2
    smear = np.zeros(len(size))
    smear[clear] = np.sum((beside[0] + beside[1]) * own, axis=1)
    largest = np.linalg.norm(beside, axis=2).max(axis=0) / size[clear]
    sharp = np.zeros(len(size), bool)
    sharp[clear] = (smear[clear] < _SMEAR) & (largest < 0.5)
    return _Jumps(residual, size / typical, sharp, smear)


def _typical_gradient(mesh: Mesh, field: np.ndarray) -> np.ndarray:
    """(N, C, 2) the median over a few spacings, in which the triangles across a crack are a minority."""
    around, anchor = mesh.neighbourhoods
    # Sorting short contiguous rows is several times quicker than `np.median`.
    ranked = np.sort(np.moveaxis(mesh.gradients(field), 0, -1).take(around, axis=-1))
    middle = (ranked[..., (around.shape[1] - 1) // 2] + ranked[..., around.shape[1] // 2]) / 2
    return np.moveaxis(middle, -1, 0)[anchor]


def _spikes(mesh: Mesh, jumps: _Jumps) -> np.ndarray:
    """(N,) points that lie off to one side of all their neighbours but one. They would lead a line astray."""
    ends, count = mesh.edges.T.ravel(), len(mesh.points)
    pulls, size = np.concatenate([jumps.residual, -jumps.residual]), np.tile(jumps.size, 2)
    net = np.linalg.norm([np.bincount(ends, column, count) for column in pulls.T], axis=0)
    degree = np.bincount(ends, minlength=count)
    mean = np.bincount(ends, size, count) / np.maximum(degree, 1)
    agreeing = np.bincount(ends, size < np.maximum(_CLEAR, 0.3 * mean[ends]), count)
    return (agreeing <= (degree > 4)) & (net >= 0.8 * np.bincount(ends, np.linalg.norm(pulls, axis=1), count))


def _trace_jumps(mesh: Mesh, jumps: _Jumps, spacing: float, known: list[Cut]) -> list[Cut]:
    taken, tried, cuts = _already_cut(mesh, known), np.zeros(len(mesh.edges), bool), []
    for seed in sorted(np.flatnonzero(jumps.sharp).tolist(), key=lambda edge: -jumps.size[edge]):
        if taken[seed] or tried[seed]:
            continue
        seen = {seed}

        def goes_on(path: list[int], seen: set[int] = seen) -> bool:
            fresh = path[-1] not in seen and not taken[path[-2]]
            seen.add(path[-1])
            return bool(
                fresh and jumps.size[path[-1]] > _FAINT and jumps.sharp[path[-_DOUBTFUL_EDGES - 1 :]].any()
            )

        halves, outside = [], []
        for side in mesh.beside[seed]:
            half, out = mesh.walk(seed, side, jumps.size, goes_on)
            if not out and not (half and taken[half[-1]]):  # a tip lies just past the last sharp edge
                half = half[: 2 + max(np.flatnonzero(jumps.sharp[half]), default=-1)]
            halves.append(half)
            outside.append(out)
        edges = np.array([*halves[0][::-1], seed, *halves[1]])
        tried[edges] = True
        if _is_discontinuity(mesh, jumps, edges, spacing, fenced=all(outside)):
            taken[edges] = True
            wide = edges[jumps.size[edges] >= np.median(jumps.size[edges])]
            blurred = np.mean(jumps.smear[wide] > np.maximum(0.02, _CLEAR / jumps.size[wide])) > 0.15
            cuts.append(
                _cut(mesh, edges, (outside[0], outside[1]), spacing, jumps=True)._replace(
                    blurred=bool(blurred)
                )
            )
    return cuts


def _is_discontinuity(mesh: Mesh, jumps: _Jumps, edges: np.ndarray, spacing: float, *, fenced: bool) -> bool:
    """Whether a line of edges is long, mostly sharp, steady in its jump, and not a small patch's outline."""
    path = mesh.crossing(edges)
    size, length = jumps.size[edges], np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
    if _extent(path) < _SHORTEST * spacing or jumps.sharp[edges].sum() < 4:
        return False
    # Edges that run along a line, not across it, have no edges before and after to judge by.
    if size[jumps.sharp[edges]].sum() < 0.6 * size.sum():
        return False
    vectors = jumps.residual[edges]
    gaping = np.median(np.linalg.norm(vectors, axis=1)) > 2 * spacing
    if np.median(jumps.smear[edges][jumps.sharp[edges]]) > _SMEAR / 2 and not gaping:
        return False  # a very narrow neck
    change = np.minimum(*(np.linalg.norm(vectors[1:] + sign * vectors[:-1], axis=1) for sign in (1, -1)))
    if np.median(change / np.linalg.norm(vectors[1:], axis=1)) > 0.35:
        return False
    around = mesh.tree.query(path, min(20, len(mesh.points)))[1]
    if np.median(size) < (4 if _extent(path) > 8 * spacing else 10) * np.median(
        jumps.size[np.isin(mesh.edges, around).all(axis=1)]
    ):
        return False  # all is in disorder here
    x, y = (path - path[0]).T
    enclosed = abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2
    if np.linalg.norm(path[-1] - path[0]) < 0.35 * length:
        return bool(enclosed > _SMALLEST_PIECE * spacing**2)
    return bool(not fenced or _extent(path) > min(6 * spacing, 0.8 * np.ptp(mesh.points, axis=0).min()))


def _cut(mesh: Mesh, edges: np.ndarray, outside: tuple[bool, bool], spacing: float, *, jumps: bool) -> Cut:
    path = extended = mesh.crossing(edges)
    for out in outside:
        extended = extended[::-1]
        heading = extended[-1] - extended[-min(len(extended), 7)]
        heading = heading / np.linalg.norm(heading)
        distance = _way_out(mesh, extended[-1], heading, spacing) if out else _PAST_TIP * spacing
        extended = np.vstack([extended, extended[-1] + distance * heading])
    return Cut(path, extended, jumps)


def _way_out(mesh: Mesh, start: np.ndarray, heading: np.ndarray, spacing: float) -> float:
    """How far a line that leaves the mesh can go straight on, before it meets points again."""
    distances = np.arange(1, 25) * spacing / 2
    clearance = mesh.tree.query(start + distances[:, None] * heading)[0]
    nearing = (clearance[1:] < 1.5 * spacing) & (np.maximum.accumulate(clearance)[:-1] > 2 * spacing)
    return float(distances[nearing.argmax() if nearing.any() else -1])


def _already_cut(mesh: Mesh, cuts: list[Cut]) -> np.ndarray:
    """(E,)"""
    starts, ends = mesh.points[mesh.edges.T]
    crossed = crossings(starts, ends, segments_of([cut.extended for cut in cuts]))[0]
    return np.bincount(crossed, minlength=len(mesh.edges)) > 0


def _extent(path: np.ndarray) -> float:
    """The distance across a path (V, 2), near enough."""
    far = path[np.linalg.norm(path - path[0], axis=1).argmax()]
    return float(np.linalg.norm(path - far, axis=1).max())
