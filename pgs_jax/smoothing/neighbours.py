"""Each point's neighbours, and whether enough of them were tracked to give it a strain."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pgs_jax.geometry import crossings
from pgs_jax.rk.cloud import support_distance, surrounded, untied
from pgs_jax.rk.resample import frames_by_pattern

_COUNT = 20


class Neighbours(NamedTuple):
    """A pytree. `fix_a_plane` takes NumPy or JAX arrays; the rest is host code."""

    points: Any
    """(N, 2) about their mean."""
    nearest: Any
    """(N, K) the nearest other points."""
    near: Any
    """(N, K) those at a distance that is normal for the neighbour, unlike a stray point's."""

    def fix_a_plane(self, trusted: Any, rows: Any = slice(None)) -> Any:
        """Whether the trusted (N,) neighbours of some points are enough, and spread enough, for a strain."""
        usable = trusted[self.nearest[rows]] & self.near[rows]
        offsets = (self.points[self.nearest[rows]] - self.points[rows][:, None]) * usable[..., None]
        x, y = offsets[..., 0], offsets[..., 1]
        xx, yy, xy = ((a * b).sum(axis=1) for a, b in ((x, x), (y, y), (x, y)))
        mean, radius, count = (xx + yy) / 2, (((xx - yy) / 2) ** 2 + xy**2) ** 0.5, usable.sum(axis=1)
        return (count >= 3) & ((count > usable.shape[1] // 2) | (mean - radius > 1e-3 * (mean + radius)))

    def supported(self, tracked: np.ndarray, trusted: np.ndarray, *, fill_gaps: bool) -> np.ndarray:
        """(F, N) points that get a value: tracked ones with trusted neighbours that span a plane."""
        result = tracked.copy()
        for frames, pattern in frames_by_pattern(tracked) if fill_gaps else []:
            result[frames] |= fillable(self.points, pattern)
        doubtful = self._count(trusted, self.near) <= max(self.nearest.shape[1] // 2, 2)
        some = np.flatnonzero(doubtful.any(axis=1))
        for frames, pattern in frames_by_pattern(trusted[some]):
            rows = np.flatnonzero(doubtful[some[frames[0]]])
            result[np.ix_(some[frames], rows)] &= self.fix_a_plane(pattern, rows)
        return result

    def company(self, trusted: np.ndarray) -> np.ndarray:
        """How many (F, N) of each point's nearest are trusted (F, N)."""
        return self._count(trusted, np.ones_like(self.near))

    def mean_square(self, values: np.ndarray) -> np.ndarray:
        """(F, N) of the known values (F, N) at each point and its neighbours.

        Where none is known, it is that of the whole frame.
        """
        known, squares = ~np.isnan(values), np.nan_to_num(values) ** 2
        total = squares.copy()
        for neighbour, near in zip(self.nearest.T, self.near.T, strict=True):
            total += squares[:, neighbour] * near
        count = known + self._count(known, self.near)
        overall = squares.sum(axis=1, keepdims=True) / np.maximum(known.sum(axis=1, keepdims=True), 1)
        return np.where(count > 0, total / np.maximum(count, 1), overall)

    def _count(self, trusted: np.ndarray, asked: np.ndarray) -> np.ndarray:
        if trusted.all():
            return np.broadcast_to(asked.sum(axis=1, dtype=np.uint8), trusted.shape)
        # With the frames last, one look-up serves them all.
        by_point = np.vstack([trusted.T, np.zeros(len(trusted), bool)]).astype(np.uint8, order="C")
        count = np.zeros((len(asked), len(trusted)), np.uint8)
        for column in np.where(asked, self.nearest, len(asked)).T:
            count += by_point.take(column, axis=0)
        return count.T


def neighbours_of(points: np.ndarray, cuts: np.ndarray | None = None) -> Neighbours:
    """Of points (N, 2). None is near another across cuts (K, 2, 2)."""
    skewed = untied(points)
    gaps, index = KDTree(skewed).query(skewed, min(_COUNT + 1, len(points)), workers=-1)
    near = gaps[:, 1:] <= 4 * gaps[index[:, 1:], min(4, len(points) - 1)]
    if cuts is not None and len(cuts):
        rows, places = np.nonzero(near)
        crossed = crossings(points[rows], points[index[rows, places + 1]], cuts)[0]
        near[rows, places] = np.bincount(crossed, minlength=len(rows)) % 2 == 0
    return Neighbours(points - points.mean(axis=0), index[:, 1:], near)


def fillable(points: np.ndarray, tracked: np.ndarray) -> np.ndarray:
    """(N,) the tracked ones of points (N, 2), and lost ones that they closely surround."""
    result = tracked.copy()
    if not tracked.all():
        result[~tracked] = surrounded(points[tracked], points[~tracked], support_distance(points))
    return result
