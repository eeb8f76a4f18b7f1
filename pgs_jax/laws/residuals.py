"""The balance of all of a test's frames as one least-squares problem. Host code."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.optimize
import scipy.sparse

from pgs_jax.laws.constitutive import constitutive
from pgs_jax.laws.energies import Energy
from pgs_jax.specimen.balance import Balance, Frame
from pgs_jax.specimen.experiment import Experiment
from pgs_jax.specimen.fitting import LOAD_WEIGHT
from pgs_jax.specimen.loads import Loads
from pgs_jax.specimen.virtual_work import Bumps

_ROBUST = 0.01
"""Residuals beyond this share of the load count by their size, not by its square."""
_SMOOTHING = 1e-7


@dataclass(frozen=True, eq=False)
class Stack:
    """T frames side by side, as if they were one specimen of T N points."""

    experiment: Experiment
    frames: list[Frame]

    @cached_property
    def gradient(self) -> np.ndarray:
        """(T N, 2, 2)"""
        return np.concatenate([frame.gradient for frame in self.frames])

    @cached_property
    def per_load(self) -> np.ndarray:
        """(T N,) as each frame's stress is divided by its load."""
        return np.repeat([1 / frame.load for frame in self.frames], self.experiment.data.n_points)

    @cached_property
    def weights(self) -> np.ndarray:
        """(R,) of each residual: every bump along x, then along y, then the loads; each frame by frame."""
        work, cuts = 2 * self._parts[0].reach.shape[0], self.experiment.loads.axis
        shares = np.r_[
            np.full(len(cuts), 1 / len(cuts)), np.full(len(np.unique(cuts)), 1 / len(np.unique(cuts)))
        ]
        loads = np.tile(LOAD_WEIGHT * shares / 2, len(self.frames)) / len(self.frames)
        return np.r_[np.ones(work) / max(work, 1), loads]

    @cached_property
    def loads(self) -> Loads:
        """Each cut, then each axis's mean of them.

        A robust fit to the cuts alone would follow their median.
        """
        kind, weights, axis = self.experiment.loads
        means = np.unique(axis)[:, None] == axis
        rows = scipy.sparse.vstack([weights, scipy.sparse.csr_array(means / means.sum(1)[:, None]) @ weights])
        return Loads(kind, rows.tocsr(), np.r_[axis, np.unique(axis)])

    @property
    def load_rows(self) -> int:
        return len(self.frames) * len(self.loads.axis)

    def balance(self, stress: np.ndarray) -> Balance:
        """Of stress (T N, 2, 2), already divided by the loads."""
        bumps, loads, frame, target = self._parts
        return Balance(bumps, loads, frame, stress, target)

    @cached_property
    def _parts(self) -> tuple[Bumps, Loads, Frame, np.ndarray]:
        count, loads = len(self.frames), self.loads

        def repeated(matrix: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
            shift = np.arange(count)[:, None]
            columns, ends = matrix.indices + matrix.shape[1] * shift, matrix.indptr[1:] + matrix.nnz * shift
            entries = np.tile(matrix.data, count), columns.ravel(), np.r_[0, ends.ravel()]
            return scipy.sparse.csr_array(entries, tuple(count * np.array(matrix.shape)))

        return (
            Bumps(*map(repeated, self.experiment.wide_bumps)),
            Loads(loads.kind, repeated(loads.weights), np.tile(loads.axis, count)),
            Frame(self.gradient, np.concatenate([frame.known for frame in self.frames]), np.ones(2), 1.0),
            np.concatenate([frame.nominal[loads.axis] / frame.load for frame in self.frames]),
        )


@dataclass(frozen=True, eq=False)
class Objective:
    """A law on a stack. Its unknowns are the law's P parameters, then the W terms of its direction."""

    energy: Energy
    stack: Stack
    features: np.ndarray
    """(N, W) the terms of the fibre field at each point; W is 0 where no direction is fitted."""
    stiffness: np.ndarray
    """(N,)"""

    @property
    def count(self) -> int:
        return len(self.energy.names)

    @property
    def bounds(self) -> np.ndarray:
        """(2, P + W)"""
        law = constitutive(self.energy)
        return np.c_[[law.lower, law.upper], np.outer([-np.inf, np.inf], np.ones(self.features.shape[1]))]

    @cached_property
    def prior(self) -> np.ndarray:
        """(W - 1, P + W) rows that keep the fibre field smooth."""
        return np.sqrt(_SMOOTHING) * np.eye(self.bounds.shape[1])[self.count + 1 :]

    def residuals(self, unknowns: np.ndarray) -> np.ndarray:
        """(R,)"""
        with np.errstate(over="ignore", invalid="ignore"):  # the solver refuses a step that overflows
            return self.stack.balance(self._stress(unknowns)).residuals

    def slopes(self, unknowns: np.ndarray) -> np.ndarray:
        """(R, P + W)"""
        balance = self.stack.balance(self._stress(unknowns))
        by_parameter, by_angle = map(np.asarray, constitutive(self.energy).slopes(*self._state(unknowns)))
        rows = balance.slopes(self._factor[..., None] * by_parameter)
        if not self.features.size:
            return rows
        return np.hstack([rows, balance.local_slopes(self._factor * by_angle) @ self._tiled_features])

    def robust_weights(self, residuals: np.ndarray) -> np.ndarray:
        return self.stack.weights / np.hypot(1, residuals / _ROBUST)

    def loss(self, unknowns: np.ndarray) -> float:
        return float(self.stack.weights @ (np.hypot(1, self.residuals(unknowns) / _ROBUST) - 1))

    def with_best_moduli(self, unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        """The misfit and the unknowns, once the moduli are fitted to the rest by linear least squares."""
        count, at_rest = len(self.energy.moduli), self.stack.balance(np.zeros_like(self.stack.gradient))
        scale = np.sqrt(self.stack.weights)
        scale[: at_rest.work.size] /= 6  # at rest, work is divided by a fifth of the load alone
        with np.errstate(over="ignore", invalid="ignore"):
            each_alone = [self._stress(np.r_[unit, unknowns[count:]]) for unit in np.eye(count)]
            design = scale[:, None] * at_rest.slopes(np.stack(each_alone, axis=-1))
            sizes = np.linalg.norm(design, axis=0) + 1e-100
        if not np.isfinite(sizes).all():
            return np.inf, unknowns
        found, misfit = scipy.optimize.nnls(design / sizes, -scale * at_rest.residuals)
        # None starts at zero, where its shape parameters would have no slope.
        return misfit, np.r_[np.maximum(found, 0.01 * found.max()) / sizes, unknowns[count:]]

    def minimise(self, start: np.ndarray, steps: int) -> tuple[float, np.ndarray]:
        """The least loss within so many steps, and its unknowns."""
        weights, start = self.stack.weights, start.clip(*self.bounds)

        def loss(squares: np.ndarray) -> np.ndarray:
            data, prior = np.split(squares, [len(weights)])
            root = np.sqrt(1 + data / _ROBUST**2)
            values, slopes = 2 * weights * data / (root + 1), weights / root
            return np.array([np.r_[values, prior], np.r_[slopes, np.ones_like(prior)], 0 * squares])

        if not np.isfinite(self.residuals(start)).all():
            return np.inf, start
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            result = scipy.optimize.least_squares(
                lambda unknowns: np.r_[self.residuals(unknowns), self.prior @ unknowns],
                start,
                lambda unknowns: np.r_[self.slopes(unknowns), self.prior],
                tuple(self.bounds),
                ftol=3e-5,
                gtol=1e-14,
                x_scale="jac",
                loss=loss,
                max_nfev=steps,
            )
        return float(result.cost), result.x

    @cached_property
    def _factor(self) -> np.ndarray:
        return (np.tile(self.stiffness, len(self.stack.frames)) * self.stack.per_load)[:, None, None]

    @cached_property
    def _tiled_features(self) -> np.ndarray:
        return np.tile(self.features, (len(self.stack.frames), 1))

    def _state(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        angle = np.tile(self.features @ unknowns[self.count :], len(self.stack.frames))
        return self.stack.gradient, angle, unknowns[: self.count]

    def _stress(self, unknowns: np.ndarray) -> np.ndarray:
        return self._factor * np.asarray(constitutive(self.energy).stress(*self._state(unknowns)))
