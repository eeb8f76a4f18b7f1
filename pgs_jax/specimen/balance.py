"""How far a stress field is from balance and from the measured loads, and the slopes of that. Host code."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from pgs_jax.specimen.loads import Loads
from pgs_jax.specimen.virtual_work import Bumps


class Frame(NamedTuple):
    """One frame on N points. Stresses are in the stress scale."""

    gradient: np.ndarray
    """(N, 2, 2) deformation gradient; the identity where it is not known."""
    known: np.ndarray
    """(N,)"""
    nominal: np.ndarray
    """(2,) measured; NaN where unknown."""
    load: float
    """Its size, with a floor."""


def make_frame(displacement_gradient: np.ndarray, nominal: np.ndarray, least_load: float) -> Frame:
    gradient = displacement_gradient + np.eye(2)
    known = (
        np.nan_to_num(gradient[:, 0, 0] * gradient[:, 1, 1] - gradient[:, 0, 1] * gradient[:, 1, 0]) > 0.05
    )
    load = float(np.linalg.norm(np.nan_to_num(nominal))) + least_load
    return Frame(np.where(known[:, None, None], gradient, np.eye(2)), known, nominal, load)


class Balance:
    """Residuals (2 Q + K,) of one frame: each bump's work along x, then along y, then each load's error.

    Work is divided by the stress around it. Otherwise a fit would go soft wherever the noise is high.
    """

    def __init__(
        self, bumps: Bumps, loads: Loads, frame: Frame, stress: np.ndarray, target: np.ndarray | None = None
    ) -> None:
        """Of a stress (N, 2, 2). Each load's `target` (K,) is by default the frame's on its axis."""
        self.bumps, self.loads, self.stress = bumps, loads, stress
        size = np.sqrt(np.sum(stress**2, axis=(1, 2))) + 1e-12
        self.direction = stress / size[:, None, None]
        self.per_bump = (bumps.reach @ ~frame.known == 0) / (bumps.reach @ size + 0.2 * frame.load)
        self.work = bumps.work(stress).T * self.per_bump
        target = frame.nominal[loads.axis] if target is None else target
        covered = loads.weights @ frame.known / loads.weights.sum(axis=1)
        measured = ~np.isnan(target) & (covered > 0.9)
        self.per_load = measured / (frame.load * np.maximum(covered, 0.9))
        self.target = np.where(measured, target, 0) / frame.load

    @property
    def residuals(self) -> np.ndarray:
        return np.concatenate([self.work.ravel(), self.loads.sums(self.stress) * self.per_load - self.target])

    @property
    def counted(self) -> np.ndarray:
        """Which residuals rest on tracked material and a measured load."""
        return np.concatenate([self.per_bump, self.per_bump, self.per_load]) > 0

    def slopes(self, change: np.ndarray) -> np.ndarray:
        """(2 Q + K, P) by parameters that change the stress by (N, 2, 2, P)."""
        growth = self.bumps.reach @ np.einsum("nij,nijp->np", self.direction, change)
        rows = (self.bumps.work(change).swapaxes(0, 1) - self.work[..., None] * growth) * self.per_bump[
            :, None
        ]
        return np.concatenate([*rows, self.loads.sums(change) * self.per_load[:, None]])

    def local_slopes(self, change: np.ndarray) -> scipy.sparse.csr_array:
        """(2 Q + K, N) by a field whose value at each point changes that one's stress by (N, 2, 2)."""
        along_x, along_y, reach = self.bumps
        row, point = np.repeat(np.arange(reach.shape[0]), np.diff(reach.indptr)), reach.indices
        growth = reach.data * np.sum(self.direction * change, axis=(1, 2))[point]
        blocks = []
        for i in (0, 1):
            entries = (
                along_x.data * change[point, i, 0]
                + along_y.data * change[point, i, 1]
                - self.work[i, row] * growth
            )
            blocks.append(
                scipy.sparse.csr_array((entries * self.per_bump[row], point, reach.indptr), reach.shape)
            )
        weights = self.loads.weights
        row = np.repeat(np.arange(weights.shape[0]), np.diff(weights.indptr))
        axis = self.loads.axis[row]
        entries = weights.data * change[weights.indices, axis, axis] * self.per_load[row]
        blocks.append(scipy.sparse.csr_array((entries, weights.indices, weights.indptr), weights.shape))
        return scipy.sparse.vstack(blocks, format="csr")
