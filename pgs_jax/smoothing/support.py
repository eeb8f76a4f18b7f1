"""Each point's neighbours, and whether enough of them were tracked to give it a strain. Host code."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from pgs_jax.rk.cloud import reach, surrounded, untied
from pgs_jax.rk.resample import frames_by_pattern

_COUNT = 20


class Neighbours:
    def __init__(self, points: np.ndarray) -> None:
        self.points = points
        skewed = untied(points)
        gaps, index = KDTree(skewed).query(skewed, min(_COUNT + 1, len(points)))
        self.index = index[:, 1:]
        """(N, K) the nearest other points."""
        self.near = gaps[:, 1:] <= 4 * gaps[self.index, min(4, len(points) - 1)]
        """(N, K) those at a distance that is normal for the neighbour, unlike a stray point's."""

    def supported(self, tracked: np.ndarray, trusted: np.ndarray, *, fill_gaps: bool) -> np.ndarray:
        """(F, N) points that get a value: tracked ones with trusted neighbours that span a plane."""
        result = np.empty_like(tracked)
        for frames, pattern in frames_by_pattern(trusted):
            result[frames] = self._fixed_by_all if pattern.all() else self._fixed_by(pattern)
        wanted = tracked.copy()
        for frames, pattern in frames_by_pattern(tracked) if fill_gaps else []:
            wanted[frames] |= fillable(self.points, pattern)
        return result & wanted

    def coverage(self, trusted: np.ndarray) -> np.ndarray:
        """The share (F, N) of trusted points (F, N) around each point, kept above zero."""
        result = np.ones(trusted.shape)
        for frame in np.flatnonzero(~trusted.all(axis=1)):
            result[frame] = (trusted[frame][self.index].sum(axis=1) + 1) / (self.index.shape[1] + 1)
        return result

    @cached_property
    def _fixed_by_all(self) -> np.ndarray:
        return self._fixed_by(np.ones(len(self.points), bool))

    def _fixed_by(self, trusted: np.ndarray) -> np.ndarray:
        usable = trusted[self.index] & self.near
        count = usable.sum(axis=1)
        fixed = count >= 3
        doubtful = np.flatnonzero(fixed & (count <= self.index.shape[1] // 2))
        offsets = self.points[self.index[doubtful]] - self.points[doubtful, None]
        offsets *= usable[doubtful, :, None]
        spread = np.linalg.eigvalsh(offsets.transpose(0, 2, 1) @ offsets)
        fixed[doubtful] = spread[:, 0] > 1e-3 * spread[:, 1]
        return fixed


def fillable(points: np.ndarray, tracked: np.ndarray) -> np.ndarray:
    """(N,) the tracked ones of points (N, 2), and lost ones that they closely surround."""
    result = tracked.copy()
    if not tracked.all():
        result[~tracked] = surrounded(points[tracked], points[~tracked], 2.5 * reach(points))
    return result
