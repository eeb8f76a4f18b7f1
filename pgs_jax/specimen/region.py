"""The tracked material as triangles, with no hole or crack bridged. Host code."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from pgs_jax.data import Measurement
from pgs_jax.errors import PgsError
from pgs_jax.geometry import cross, triangles
from pgs_jax.rk.cloud import check_spread, point_spacing

COLLAR_HORIZON = 1.25
"""In point spacings. A collar on triangles is two of these wide, which is three rows of points."""


@dataclass(frozen=True, eq=False)
class Region:
    """E triangles on N points. Points that no triangle uses are off the material."""

    points: np.ndarray
    corners: np.ndarray
    """(E, 3)"""
    area: np.ndarray
    """(E,) halved where both diagonals of a grid are used."""
    shape_gradients: np.ndarray
    """(E, 3, 2) gradient of each corner's hat function."""
    depth: np.ndarray
    """(N,) distance to the nearest edge of any kind; 0 off the material."""
    spacing: float
    rim: np.ndarray
    """(K, 2, 2) the segments of its edges."""

    @cached_property
    def used(self) -> np.ndarray:
        """(N,)"""
        return np.bincount(self.corners.ravel(), minlength=len(self.points)) > 0

    @cached_property
    def point_area(self) -> np.ndarray:
        """(N,)"""
        return np.bincount(self.corners.ravel(), np.repeat(self.area / 3, 3), len(self.points))

    @property
    def is_rectangle(self) -> bool:
        """Whether it fills a rectangle along x and y, but for ragged edges, with no hole or crack."""
        points = self.points[self.used]
        to_box = np.minimum(points - points.min(axis=0), points.max(axis=0) - points).min(axis=1)
        return bool(np.max(to_box - self.depth[self.used]) <= 2.5 * self.spacing)

    def matrix(self, entries: np.ndarray) -> scipy.sparse.csr_array:
        """(E, N) with entries (E, 3) at each triangle's corners."""
        starts = np.arange(0, self.corners.size + 1, 3)
        return scipy.sparse.csr_array(
            (entries.ravel(), self.corners.ravel(), starts), (len(self.area), len(self.points))
        )

    def gradient(self, displacement: np.ndarray) -> np.ndarray:
        """(..., E, 2, 2) of displacements (..., N, 2); NaN where a corner is lost."""
        return np.moveaxis(displacement[..., self.corners, :], -1, -2) @ self.shape_gradients

    def at_points(self, values: np.ndarray) -> np.ndarray:
        """(N, ...) area-weighted means of values (E, ...) around each point; NaN off the material."""
        means = (self.to_points @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
        means[~self.used] = np.nan
        return means

    @cached_property
    def to_points(self) -> scipy.sparse.csr_array:
        """(N, E) that takes those means."""
        return self.matrix(self.area[:, None] / 3 / self.point_area[self.corners]).T.tocsr()


def region_of(data: Measurement, *, both_diagonals: bool = False, keep: np.ndarray | None = None) -> Region:
    """Of the points that are tracked in at least half as many frames as the best, and any to `keep` (N,)."""
    tracked = (~data.lost).sum(axis=0)
    wanted = tracked >= max(tracked.max() / 2, 1)
    return region_on(
        data.points,
        wanted if keep is None else wanted | keep,
        getattr(data, "discontinuities", None),
        both_diagonals=both_diagonals,
    )


def region_on(
    points: np.ndarray, wanted: np.ndarray, cuts: np.ndarray | None, *, both_diagonals: bool
) -> Region:
    """Of the wanted (N,) points (N, 2), parted along cuts (K, 2, 2).

    One diagonal makes a grid a little stiffer along it, so a solver takes both, at half weight.
    """
    index = np.flatnonzero(wanted)
    index = index[np.lexsort(points[index].T)]
    check_spread(points[index])
    spacing = point_spacing(points[index])
    meshes = [
        index[triangles(points[index], cuts, lean=lean, mend=4.2 * spacing**2)]
        for lean in (1, -1)[: 1 + both_diagonals]
    ]
    return region_of_triangles(points, meshes, spacing)


def region_of_triangles(points: np.ndarray, meshes: list[np.ndarray], spacing: float) -> Region:
    """Each of the meshes (E, 3) covers the whole of it."""
    corners = np.concatenate(meshes)
    if not len(corners):
        raise PgsError("the tracked points make no surface. Check the export.")
    spans = points[corners[:, 1:]] - points[corners[:, :1]]
    inverse = np.linalg.inv(spans).mT
    shape_gradients = np.concatenate([-inverse.sum(axis=1, keepdims=True), inverse], axis=1)

    pairs = np.sort(np.stack([meshes[0], np.roll(meshes[0], 1, axis=1)], axis=2).reshape(-1, 2), axis=1)
    pairs, counts = np.unique(pairs, axis=0, return_counts=True)
    rim = points[pairs[counts == 1]]
    depth = KDTree(np.concatenate([rim[:, 0], rim[:, 1], rim.mean(axis=1)])).query(points)[0]
    depth[np.bincount(meshes[0].ravel(), minlength=len(points)) == 0] = 0
    area = np.abs(cross(spans[:, 0], spans[:, 1])) / (2 * len(meshes))
    return Region(points, corners, area, shape_gradients, depth, spacing, rim)


def with_lone_gaps_filled(region: Region, fields: np.ndarray) -> np.ndarray:
    """Fields (F, N, ...) in which a lost point amid tracked ones is put on their best plane."""
    flat = fields.reshape(*fields.shape[:2], np.prod(fields.shape[2:]))
    filled, known = flat.copy(), np.flatnonzero(region.used)
    frames, lost = np.nonzero(np.isnan(flat[..., 0]) & (region.depth > 0))
    if len(lost):
        around = known[KDTree(region.points[known]).query(region.points[lost], min(9, len(known)))[1]]
        values = flat[frames[:, None], around]
        tracked = ~np.isnan(values[..., :1])
        offsets = (region.points[around] - region.points[lost, None]) / region.spacing
        design = np.concatenate([np.ones_like(offsets[..., :1]), offsets], axis=2) * tracked
        plane = np.linalg.pinv(design) @ np.nan_to_num(values)
        filled[frames, lost] = np.where(tracked.sum(axis=1) >= 6, plane[:, 0], np.nan)
    return filled.reshape(fields.shape)
