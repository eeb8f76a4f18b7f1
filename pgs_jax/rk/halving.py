"""A cubic B-spline basis with every second node left out. Its fields are exactly fields of the finer one."""

import dataclasses

import numpy as np
import scipy.sparse

from pgs_jax.rk.basis import Basis

_SUBDIVISION = np.array([1, 4, 6, 4, 1]) / 8
"""A cubic B-spline as a sum of five that are half as wide."""


def can_halve(basis: Basis) -> bool:
    """Other kernels do not nest, and nor do nodes that were copied across a cut."""
    cubic = (basis.window, basis.support, basis.order) == ("tensor", 2, 1)
    return cubic and basis.size == basis.numbering.size and min(basis.nodes) >= 16


def halved(basis: Basis) -> tuple[Basis, scipy.sparse.csr_array]:
    """The coarser basis, and the matrix (M, m) that turns its coefficients into the finer one's."""
    nodes = np.array(basis.nodes) // 2 + 1
    upper = basis.lower + 2 * basis.spacing * (nodes - 1) * (1 + 1e-12)
    coarse = Basis(**{field.name: getattr(basis, field.name) for field in dataclasses.fields(Basis)})
    coarse = dataclasses.replace(coarse, upper=tuple(upper.tolist()), nodes=tuple(nodes.tolist()))

    def along(axis: int) -> scipy.sparse.csr_array:
        fine, wide = (np.arange(each.numbering.shape[axis]) - each.rings for each in (basis, coarse))
        apart = fine[:, None] - 2 * wide
        return scipy.sparse.csr_array(np.where(np.abs(apart) <= 2, _SUBDIVISION[np.clip(apart + 2, 0, 4)], 0))

    by_position = scipy.sparse.kron(along(0), along(1), format="csr")
    rows, columns = (np.argsort(each.numbering.ravel()) for each in (basis, coarse))
    return coarse, scipy.sparse.csr_array(by_position[rows][:, columns])
