"""A network of equal linear springs: the no-learning baseline, and every solve's start. Host code."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from pgs_jax.pno.operator.bonds import BONDS, LENGTHS, SPRINGS, Body


class Springs(NamedTuple):
    """Linear maps of a displacement field flattened to (2G,), in horizons, for springs of unit modulus."""

    body: Body
    stiffness: scipy.sparse.csr_array  # (2M, 2M) of the free nodes
    compliance: np.ndarray | None  # its inverse, for a body that is small enough to assemble
    coupling: scipy.sparse.csr_array  # (2M, 2G) stiffness between the free nodes and the collar
    stress: np.ndarray  # (2, 2G) to mean P11, P22

    def solve(self, displacement: np.ndarray, body_force: np.ndarray | None = None) -> np.ndarray:
        """Equilibrium (F, G, 2) under body forces (F, M, 2). Only the collar of `displacement` is read."""
        solved = displacement.copy()
        solved[:, self.body.free] = 0
        loads = -solved.reshape(len(solved), -1) @ self.coupling.T
        if body_force is not None:
            loads += body_force.reshape(loads.shape)
        inside = list(map(self._iterated, loads)) if self.compliance is None else loads @ self.compliance
        solved[:, self.body.free] = np.reshape(inside, (len(solved), -1, 2))
        return solved

    def _iterated(self, load: np.ndarray) -> np.ndarray:
        def precondition(forces: np.ndarray) -> np.ndarray:
            return self.body.precondition(forces.reshape(-1, 2)).ravel()

        roughly = scipy.sparse.linalg.LinearOperator(self.stiffness.shape, precondition)
        return scipy.sparse.linalg.cg(self.stiffness, load, rtol=1e-8, M=roughly)[0]

    def mean_stress(self, displacement: np.ndarray) -> np.ndarray:
        """(F, G, 2) to (F, 2)."""
        return displacement.reshape(len(displacement), -1) @ self.stress.T


def make_springs(body: Body, n_nodes: int) -> Springs:
    sites, bonds = len(body.stencil), len(BONDS)
    bond, place = np.nonzero(body.difference)
    values = body.difference[bond, place, None] * (BONDS / LENGTHS[:, None] ** 2)[bond]
    rows = np.arange(sites)[:, None, None] * bonds + bond[:, None]
    columns = 2 * body.stencil[:, place, None] + np.arange(2)
    values, rows, columns = (array.ravel() for array in np.broadcast_arrays(values, rows, columns))
    strain = scipy.sparse.csc_array((values, (rows, columns)), shape=(sites * bonds, 2 * n_nodes))

    unknowns = (2 * body.free[:, None] + np.arange(2)).ravel()
    coupling = (strain[:, unknowns].T @ (strain * np.tile(SPRINGS, sites)[:, None])).tocsr()
    stiffness = coupling[:, unknowns]
    compliance = None if body.assembly is None else np.linalg.inv(stiffness.toarray())

    # Linear springs feel only the mean normal strains, with a Poisson's ratio of a third.
    slope_x, slope_y = body.edge.slopes
    area_x, area_y = (
        np.r_[0.5, np.ones(len(slope) - 2), 0.5] / (len(slope) - 1) for slope in body.edge.slopes
    )
    mean_strain = np.stack([np.kron(area_y, area_x @ slope_x), np.kron(area_y @ slope_y, area_x)], axis=-1)
    stress = (np.array([[3, 1], [1, 3]])[:, None] / 4 * mean_strain).reshape(2, -1)
    return Springs(body, stiffness, compliance, coupling, stress)
