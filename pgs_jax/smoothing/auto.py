"""The auto preset: node spacing, noise, outliers and smoothing all come from the data."""

from typing import Any

import numpy as np

from pgs_jax.errors import warn
from pgs_jax.rk.basis import Basis
from pgs_jax.rk.cloud import point_spacing
from pgs_jax.smoothing import sparse
from pgs_jax.smoothing.algorithm import Solver
from pgs_jax.smoothing.config import SmoothConfig
from pgs_jax.smoothing.fit import GAUGE_PER_SPACING, Fit
from pgs_jax.smoothing.ladder import GAUGE_PER_LENGTH, Ladder
from pgs_jax.smoothing.modes import Modes, Selector
from pgs_jax.smoothing.noise import NoiseModel
from pgs_jax.smoothing.outliers import CUT, find_outliers
from pgs_jax.smoothing.screening import screen
from pgs_jax.smoothing.series import split
from pgs_jax.smoothing.spacing import fine_basis, sufficient_basis
from pgs_jax.smoothing.support import Neighbours

_CROWDED = 0.42
"""A smoothing length, in node spacings, under which the nodes limit the fit more than the penalty does."""
_FILLING_ROUNDS = 5
_SETTLED = 2e-3
"""Filling ends when it changes a frame by this share of the noise's energy."""


def chunks(protocols: list[np.ndarray], n_points: int) -> list[np.ndarray]:
    most = int(np.clip(2_000_000 // n_points, 12, 128))
    return [chunk for frames in protocols for chunk in split(frames, most)]


class AutoPreset:
    def __init__(self, points: np.ndarray, sample: np.ndarray, config: SmoothConfig, solver: Solver) -> None:
        """Set up for points (n, 2), from the chunk (f, n, 2) that holds the most uneven frame."""
        self.points, self.config, self.solver = points, config, solver
        self.spacing = point_spacing(points)
        self.neighbours = Neighbours(points)
        self.floor = 1e-9 * np.ptp(points, axis=0).max()
        self.centre = points.mean(axis=0)
        self.affine = np.column_stack([points - self.centre, np.ones(len(points))])
        self.to_affine = np.linalg.pinv(self.affine)

        self._use(fine_basis(points, self.spacing, config))
        fields, trusted, _ = screen(self.ladder, self.pilot, sample, self._inliers)
        self.model = NoiseModel(points, fields, self.spacing, config.noise_length)
        if config.nodes is None:
            self._fit_nodes_to(fields - self.affine @ (self.to_affine @ fields), trusted)
        self.selector = self._selector()
        self.affine_projected = self.ladder.project(np.repeat(self.affine.T[..., None], 2, axis=2))[..., 0].T
        if config.length is not None and config.length < 0.99 * GAUGE_PER_SPACING * self.ladder.unit:
            warn(
                f"a gauge length of {config.length:g} is finer than the nodes resolve; "
                f"the result's is {GAUGE_PER_SPACING * self.ladder.unit:.3g}."
            )
        self.settings: dict[str, Any] = {
            "beta": config.beta,
            "noise_shape": self.model.correlation.shape,
            "noise_length": float(self.model.correlation.length),
        }

    def chunks(self, protocols: list[np.ndarray]) -> list[np.ndarray]:
        return chunks(protocols, len(self.points))

    def fit(self, displacement: np.ndarray) -> Fit:
        ladder, tracked = self.ladder, ~np.isnan(displacement[..., 0])
        fields, trusted, projected = screen(ladder, self.pilot, displacement, self._inliers)
        # Affine motion passes every rung unchanged, so it goes around them and costs them no digits.
        motion = self.to_affine @ fields
        trend = self.affine @ motion
        fields, projected = fields - trend, projected - self.affine_projected @ motion
        for round_ in range(_FILLING_ROUNDS):
            if round_ < 3:
                modes = self._modes(fields, projected, trusted)
            coefficients = modes.smooth(ladder, projected)
            fitted = ladder.values(coefficients) + trend
            if round_ == _FILLING_ROUNDS - 1:
                break
            before, trusted = trusted, self._inliers(displacement, fitted, trusted, CUT)
            gaps = np.nonzero(~(before & trusted))
            refilled = np.where(trusted[gaps][:, None], displacement[gaps], fitted[gaps]) - trend[gaps]
            change = np.bincount(gaps[0], np.sum((refilled - fields[gaps]) ** 2, axis=1), len(fields))
            if np.all(change <= _SETTLED * 2 * len(self.points) * modes.variances().sum(axis=1)):
                break
            fields[gaps] = refilled
            projected = ladder.project(fields)

        variances = modes.variances() * self.selector.gradient_power
        rungs = np.flatnonzero(variances.any(axis=0)).tolist()
        covariance = np.tensordot(
            variances[:, rungs], np.stack([ladder.covariance(r) for r in rungs]), axes=1
        )
        covariance /= self.neighbours.coverage(trusted)[..., None]
        lengths = modes.lengths(ladder)
        noise = np.sqrt(modes.variances().sum(axis=1))
        nodes = np.column_stack([self.basis.positions - self.centre, np.ones(self.basis.size)])
        gauge = np.maximum(GAUGE_PER_LENGTH * lengths, GAUGE_PER_SPACING) * ladder.unit
        coefficients[:, : self.basis.size] += nodes @ motion
        return Fit(
            coefficients=coefficients[:, : self.basis.size],
            displacement=fitted,
            gradient=ladder.gradients(coefficients),
            covariance=covariance,
            supported=self.neighbours.supported(tracked, trusted, fill_gaps=self.config.fill_gaps),
            outlier=tracked & ~trusted,
            diagnostics={
                "noise": noise,
                "gauge_length": np.minimum(gauge, np.ptp(self.points, axis=0).max()),
                "shared_patterns": np.full(len(fields), modes.patterns),
            },
            metric=(lengths, 2 * len(self.points) * np.maximum(noise, 100 * self.floor) ** 2),
        )

    def constrain(self, fit: Fit, axes: np.ndarray) -> tuple[Fit, np.ndarray, np.ndarray]:
        return sparse.constrain(self.ladder, fit, axes, self.solver, self.config.beta)

    def _fit_nodes_to(self, fields: np.ndarray, trusted: np.ndarray) -> None:
        """Coarsen the nodes if these fields (f, n, 2) allow it, or refine them if they ask for it."""
        length = self.config.length and self.config.length / GAUGE_PER_LENGTH
        basis = sufficient_basis(self.points, self.spacing, self.basis, fields, self.model, length)
        if basis == self.basis:
            self.selector = self._selector()
            if (
                self._modes(fields, self.ladder.project(fields), trusted).lengths(self.ladder).min()
                < _CROWDED
            ):
                basis = fine_basis(self.points, self.spacing, self.config, finest=True)
        if basis.spacing.prod() < 0.85 * self.ladder.unit**2 or basis.size < self.basis.size:
            self._use(basis)

    def _selector(self) -> Selector:
        return Selector(self.ladder, self.model, self.spacing, self.pilot)

    def _use(self, basis: Basis) -> None:
        fixed = () if self.config.length is None else (self.config.length / GAUGE_PER_LENGTH,)
        self.basis, self.ladder = basis, Ladder(self.points, basis, fixed)
        self.pilot = self.ladder.rung_near(max(1.03 * self.spacing, 0.7 * self.ladder.unit))

    def _inliers(
        self, measured: np.ndarray, fitted: np.ndarray, trusted: np.ndarray, cut: float
    ) -> np.ndarray:
        tracked = ~np.isnan(measured[..., 0])
        if not self.config.robust:
            return tracked
        return tracked & ~find_outliers(measured, fitted, trusted, self.neighbours, self.spacing, cut)

    def _modes(self, fields: np.ndarray, projected: np.ndarray, trusted: np.ndarray) -> Modes:
        config = self.config
        scale = self.model.of_frames(fields, trusted, together=config.across_frames and config.length is None)
        scale = np.maximum(scale, self.floor) if config.noise is None else np.full(len(fields), config.noise)
        if config.length is not None:
            return self.selector.fixed(scale, self.ladder.count)
        return self.selector.choose(
            fields, projected, scale, across_frames=config.across_frames, known_noise=config.noise is not None
        )
