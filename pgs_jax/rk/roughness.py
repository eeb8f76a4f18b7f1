"""The smoothness penalty on a tensor basis, and penalised fits with it on the host."""

import math

import numpy as np
import scipy.linalg
import scipy.sparse

from pgs_jax.rk.basis import Basis

_BRIDGE = 1e-4
"""The weight of differences that reach outside the specimen: enough to fix the nodes there, too little to
tie the two sides of a hole together."""


def roughness(basis: Basis, used: np.ndarray, degree: int) -> scipy.sparse.csr_array:
    """The matrix (M, M) of the integral of all squared derivatives of one degree, by differences.

    The sum is unchanged by rotation. Lengths are in units of the mean node spacing. `used` (M,) marks
    the nodes that touch data.
    """
    spacing = basis.spacing / np.sqrt(basis.spacing.prod())
    total = scipy.sparse.csr_array((basis.size, basis.size))
    for along_x in range(degree + 1):
        along_y = degree - along_x
        stencil = np.outer(_difference(along_x, spacing[0]), _difference(along_y, spacing[1])).ravel()
        index = basis.windows((along_x + 1, along_y + 1))
        weight = np.sqrt(math.comb(degree, along_x) * np.where(used[index].all(axis=1), 1, _BRIDGE))
        rows = np.repeat(np.arange(len(index)), stencil.size)
        entries = np.outer(weight, stencil).ravel()
        differences = scipy.sparse.csr_array((entries, (rows, index.ravel())), (len(index), basis.size))
        total = total + differences.T @ differences
    return total


def ties(basis: Basis) -> scipy.sparse.csr_array:
    """The matrix (M, M) of the squared differences between nodes and their copies."""
    copies = np.flatnonzero(np.diff(basis.originals) == 0) + 1
    identity = scipy.sparse.eye_array(basis.size, format="csr")
    differences = identity[copies] - identity[copies - 1]
    return scipy.sparse.csr_array(differences.T @ differences)


def fit_on_host(
    basis: Basis, phi: scipy.sparse.csr_array, fields: np.ndarray, stiffness: float
) -> np.ndarray:
    """Coefficients (M, C) for fields (N, C) at the points of phi (N, M), with a light penalty.

    `stiffness` weighs the penalty against the data of one cell.
    """
    used = np.asarray(abs(phi).sum(axis=0)) > 0
    penalty = roughness(basis, used, 3) + 1e-4 * roughness(basis, used, 2)
    upper = scipy.sparse.triu(phi.T @ phi + stiffness * phi.shape[0] / used.sum() * penalty).tocoo()
    width = int((upper.col - upper.row).max())
    bands = np.zeros((width + 1, basis.size), order="F")
    bands[width + upper.row - upper.col, upper.col] = upper.data
    return scipy.linalg.solveh_banded(bands, phi.T @ fields, overwrite_ab=True, check_finite=False)


def _difference(degree: int, step: float) -> np.ndarray:
    return np.array([(-1) ** k * math.comb(degree, k) for k in range(degree + 1)]) / step**degree
