"""The virtual fields of a region. A stress in equilibrium does no work under any of them. Host code."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from pgs_jax.specimen.region import Region


class VirtualFields(NamedTuple):
    """Q virtual displacements that lie wholly in tracked material. The matrices are (Q, N)."""

    along_x: scipy.sparse.csr_array
    """Their gradients, times each point's area."""
    along_y: scipy.sparse.csr_array
    reach: scipy.sparse.csr_array
    """The size of those gradients. Each row sums to 1, so it averages over its virtual field."""


def virtual_fields_on(region: Region, radius: float, most: int) -> VirtualFields:
    """At most so many, of this radius in spacings, or less near an edge.

    They keep off the outermost points.
    """
    room = (region.depth - 0.5 * region.spacing).round(9 - int(np.log10(region.spacing)))
    centres = np.flatnonzero(room >= min(1.45, radius) * region.spacing)
    centres = centres[np.lexsort(region.points[centres].T)]
    if len(centres) > most:
        centres = centres[np.sort(np.random.default_rng(0).permutation(len(centres))[:most])]
    radii = np.minimum(radius * region.spacing, room[centres])
    members = KDTree(region.points).query_ball_point(region.points[centres], radii)
    rows = np.repeat(np.arange(len(centres)), [len(each) for each in members])
    columns = np.concatenate([np.empty(0, int), *map(np.array, members)])
    squared = np.sum((region.points[columns] - region.points[centres[rows]]) ** 2, axis=1) / radii[rows] ** 2
    heights = scipy.sparse.csr_array(
        ((1 - squared) ** 2, (rows, columns)), (len(centres), len(region.points))
    )
    # With the gradient of the interpolated field, a uniform stress does exactly no work on any points.
    gradients = (heights @ region.matrix(region.area[:, None] * (region.shape_gradients @ [1, 1j])).T).tocsr()
    gradients = gradients @ region.matrix(np.full(region.corners.shape, 1 / 3))
    gradients = (scipy.sparse.diags_array(1 / abs(gradients).sum(axis=1)) @ gradients).tocsr()
    parts = (gradients.data.real, gradients.data.imag, np.abs(gradients.data))
    return VirtualFields(
        *(
            scipy.sparse.csr_array((part.copy(), gradients.indices, gradients.indptr), gradients.shape)
            for part in parts
        )
    )
