"""The auto preset: node spacing, noise, outliers and smoothing all come from the data."""

from typing import Any

import numpy as np

from pgs_jax.errors import PgsError, warn
from pgs_jax.kinematics import area_ratio, deformation_gradient
from pgs_jax.rk.basis import Basis
from pgs_jax.rk.cloud import point_spacing
from pgs_jax.smoothing import sparse
from pgs_jax.smoothing.algorithm import Solver
from pgs_jax.smoothing.config import SmoothConfig
from pgs_jax.smoothing.fit import GAUGE_PER_SPACING, Fit
from pgs_jax.smoothing.ladder import GAUGE_PER_LENGTH, Ladder
from pgs_jax.smoothing.modes import Modes, Selector
from pgs_jax.smoothing.noise import NoiseModel
from pgs_jax.smoothing.outliers import find_outliers
from pgs_jax.smoothing.series import split
from pgs_jax.smoothing.support import Neighbours

_FINEST = 1.4
"""Node spacing in point spacings. Finer nodes gain nothing, as the points cannot fix them."""
_BAND_ENTRIES, _MOST_BAND_ENTRIES = 3_000_000, 12_000_000
"""Nodes times band: what the choice stays under, and what users may ask for. A rung holds 16 bytes each."""
_WORTH_COARSENING = 150_000
_SCREENING_ROUNDS, _FILLING_ROUNDS = 5, 4


def chunks(protocols: list[np.ndarray], n_points: int) -> list[np.ndarray]:
    most = int(np.clip(3_000_000 // n_points, 12, 128))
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

        self._use(self._basis(_FINEST * self.spacing))
        fields, trusted = self._screen(sample)
        self.model = NoiseModel(points, fields, self.spacing, config.noise_length)
        self.selector = Selector(self.ladder, self.model, self.spacing, self.pilot)
        if config.nodes is None and self.basis.size * self.basis.band > _WORTH_COARSENING:
            fields -= self.affine @ (self.to_affine @ fields)
            finest = self._modes(fields, self.ladder.project(fields), trusted).lengths(self.ladder).min()
            wanted = min(finest * self.ladder.unit / 0.9, np.sqrt(np.ptp(points, axis=0).prod()) / 20)
            if wanted > 1.3 * self.ladder.unit:
                self._use(self._basis(wanted))
                self.selector = Selector(self.ladder, self.model, self.spacing, self.pilot)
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
        fields, trusted = self._screen(displacement)
        # Affine motion passes every rung unchanged, so it goes around them and costs them no digits.
        motion = self.to_affine @ fields
        trend = self.affine @ motion
        measured = displacement - trend
        fields -= trend
        for round_ in range(_FILLING_ROUNDS):
            projected = ladder.project(fields)
            if round_ < _FILLING_ROUNDS - 1:
                modes = self._modes(fields, projected, trusted)
            coefficients = modes.smooth(ladder, projected)
            fitted = ladder.values(coefficients)
            if round_ < _FILLING_ROUNDS - 1:
                before, trusted = trusted, tracked & ~self._outliers(measured - fitted, tracked, trusted)
                fields = np.where(trusted[..., None], measured, fitted)
                if before.all() and trusted.all():
                    break

        variances = modes.variances() * self.selector.gradient_power
        rungs = np.flatnonzero(variances.any(axis=0))
        covariance = np.tensordot(
            variances[:, rungs], np.stack([ladder.covariance(r) for r in rungs]), axes=1
        )
        if not trusted.all():
            covariance /= np.maximum(
                (trusted + trusted[:, self.neighbours.index].sum(axis=2))
                / (1 + self.neighbours.index.shape[1]),
                0.05,
            )[..., None]
        lengths = modes.lengths(ladder)
        loss_u = np.sum((fields - fitted) ** 2, axis=(1, 2)) + len(self.points) * (100 * self.floor) ** 2
        nodes = np.column_stack([self.basis.positions - self.centre, np.ones(self.basis.size)])
        gauge = np.maximum(GAUGE_PER_LENGTH * lengths, GAUGE_PER_SPACING) * ladder.unit
        gradient = ladder.gradients(coefficients) + motion[:, None, :2].swapaxes(2, 3)
        supported = self.neighbours.supported(tracked, trusted, fill_gaps=self.config.fill_gaps)
        folded = supported & (area_ratio(deformation_gradient(gradient)) <= 0)
        return Fit(
            coefficients=coefficients[:, : self.basis.size] + nodes @ motion,
            displacement=fitted + trend,
            gradient=gradient,
            covariance=covariance,
            supported=supported & ~folded,
            outlier=tracked & ~trusted,
            diagnostics={
                "noise": np.sqrt(modes.variances().sum(axis=1)),
                "gauge_length": np.minimum(gauge, np.ptp(self.points, axis=0).max()),
                "folded": folded.sum(axis=1),
                "shared_patterns": np.full(len(fields), modes.patterns),
            },
            metric=(lengths, loss_u),
        )

    def constrain(self, fit: Fit, axes: np.ndarray) -> Fit:
        return sparse.constrain(self.ladder, fit, axes, self.solver, self.config.beta)

    def _basis(self, spacing: float) -> Basis:
        """The user's nodes, or the finest grid from this spacing up whose factors fit in memory."""
        kernel: dict[str, Any] = {"support": self.config.support or 2, "order": self.config.order}
        if kernel["support"] <= 1 or kernel["support"] > 5:
            size = "small" if kernel["support"] <= 1 else "large"
            raise PgsError(f"the support {kernel['support']:g} is too {size}. Give --support from 2 to 5.")
        if self.config.nodes is None:
            while (
                basis := Basis.with_spacing(self.points, spacing, **kernel)
            ).size * basis.band > _BAND_ENTRIES:
                spacing *= 1.05
            return basis
        basis = Basis.around(self.points, nodes=self.config.nodes, window="tensor", **kernel)
        if np.prod(basis.nodes) > len(self.points):
            raise PgsError(
                f"{basis.nodes[0]} x {basis.nodes[1]} nodes are more than the {len(self.points)} tracked points "
                "can fix. Give fewer --nodes, or none to have them chosen."
            )
        if basis.size * basis.band > _MOST_BAND_ENTRIES:
            raise PgsError(
                f"{basis.size:,} nodes would not fit in memory. Give fewer --nodes, or a smaller --roi."
            )
        return basis

    def _use(self, basis: Basis) -> None:
        fixed = () if self.config.length is None else (self.config.length / GAUGE_PER_LENGTH,)
        self.basis, self.ladder = basis, Ladder(self.points, basis, fixed)
        self.pilot = self.ladder.rung_near(max(1.03 * self.spacing, 0.7 * self.ladder.unit))

    def _screen(self, displacement: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Frames (f, n, 2) with lost and wild values replaced by a fit to the rest, and the rest (f, n)."""
        tracked = ~np.isnan(displacement[..., 0])
        trusted, fitted = tracked.copy(), displacement.copy()
        pending = np.flatnonzero(self.config.robust | ~tracked.all(axis=1))
        for round_ in range(_SCREENING_ROUNDS):
            whole = trusted[pending].all(axis=1)
            if len(frames := pending[whole]):
                projected = self.ladder.project(displacement[frames])
                fitted[frames] = self.ladder.values(self.ladder.solve(self.pilot, projected))
            if len(frames := pending[~whole]):
                solved = self.ladder.solve_weighted(self.pilot, displacement[frames], trusted[frames])
                fitted[frames] = self.ladder.values(solved)
            if round_ == _SCREENING_ROUNDS - 1:
                break
            residual = displacement[pending] - fitted[pending]
            kept = tracked[pending] & ~self._outliers(residual, tracked[pending], trusted[pending])
            changed = (kept != trusted[pending]).any(axis=1)
            trusted[pending], pending = kept, pending[changed]
        return np.where(trusted[..., None], displacement, fitted), trusted

    def _outliers(self, residual: np.ndarray, tracked: np.ndarray, trusted: np.ndarray) -> np.ndarray:
        if not self.config.robust:
            return np.zeros_like(tracked)
        return find_outliers(residual, tracked, trusted, self.neighbours, 1e3 * self.floor)

    def _modes(self, fields: np.ndarray, projected: np.ndarray, trusted: np.ndarray) -> Modes:
        config = self.config
        scale = self.model.of_frames(fields, trusted, together=config.across_frames and config.length is None)
        scale = np.maximum(scale, self.floor) if config.noise is None else np.full(len(fields), config.noise)
        if config.length is not None:
            return self.selector.fixed(scale, self.ladder.count)
        return self.selector.choose(
            fields, projected, scale, across_frames=config.across_frames, known_noise=config.noise is not None
        )
