"""The auto preset: node spacing, noise, outliers and smoothing all come from the data."""

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pgs_jax.errors import warn
from pgs_jax.rk.basis import Basis
from pgs_jax.rk.cloud import point_spacing
from pgs_jax.smoothing.auto import constraint
from pgs_jax.smoothing.auto.modes import Modes, Selector
from pgs_jax.smoothing.auto.nodes import fine_basis, sufficient_basis
from pgs_jax.smoothing.auto.noise import NoiseModel, learn_noise
from pgs_jax.smoothing.auto.outliers import CUT, find_outliers
from pgs_jax.smoothing.auto.screening import Screened, screen
from pgs_jax.smoothing.auto.smoother import GAUGE_PER_LENGTH, Smoother
from pgs_jax.smoothing.config import SmoothConfig
from pgs_jax.smoothing.fit import GAUGE_PER_SPACING, Fit
from pgs_jax.smoothing.method.algorithm import Solver
from pgs_jax.smoothing.neighbours import Neighbours, neighbours_of
from pgs_jax.smoothing.series import split

_CROWDED = 0.42
"""A smoothing length, in node spacings, under which the nodes limit the fit more than the penalty does."""
_FILLING_ROUNDS = 5
_SETTLED = 2e-3
"""Filling ends when it changes a frame by this share of the noise's energy."""


def chunks(protocols: list[np.ndarray], n_points: int) -> list[np.ndarray]:
    most = int(np.clip(2_000_000 // n_points, 12, 128))
    return [chunk for frames in protocols for chunk in split(frames, most)]


@dataclass(frozen=True, eq=False)
class AutoPlan:
    """What the auto preset has settled for a series on n points."""

    config: SmoothConfig
    solver: Solver
    points: np.ndarray
    spacing: float
    neighbours: Neighbours
    smoother: Smoother
    model: NoiseModel
    selector: Selector
    sample: tuple[np.ndarray, Screened] | None = None
    """The chunk that it was planned on, if that was screened on these very nodes."""

    @property
    def basis(self) -> Basis:
        return self.smoother.basis

    @property
    def settings(self) -> dict[str, Any]:
        shape, length, _ = self.model.correlation
        return {"beta": self.config.beta, "noise_shape": shape, "noise_length": float(length)}

    @property
    def floor(self) -> float:
        """The least noise that is believed."""
        return 1e-9 * np.ptp(self.points, axis=0).max()

    def chunks(self, protocols: list[np.ndarray]) -> list[np.ndarray]:
        return chunks(protocols, len(self.points))

    def fit(self, displacement: np.ndarray) -> Fit:
        smoother, tracked = self.smoother, ~np.isnan(displacement[..., 0])
        inliers = partial(_inliers, self.config, self.neighbours, self.spacing)
        if self.sample is not None and np.array_equal(self.sample[0], displacement, equal_nan=True):
            fields, trusted, projected = self.sample[1]
        else:
            fields, trusted, projected = screen(
                smoother, self.selector.screening_level, displacement, inliers
            )
        affine = _affine(self.points, self.points)
        # Affine motion passes every level unchanged, so it goes around them and costs them no digits.
        motion = np.linalg.pinv(affine) @ fields
        trend = affine @ motion
        affine_projected = smoother.project(np.repeat(affine.T[..., None], 2, axis=2))[..., 0].T
        fields, projected = fields - trend, projected - affine_projected @ motion
        for round_ in range(_FILLING_ROUNDS):
            if round_ < 3:
                modes = self.modes(fields, projected, trusted)
            coefficients = modes.smooth(smoother, projected)
            fitted = smoother.values(coefficients) + trend
            if round_ == _FILLING_ROUNDS - 1:
                break
            before, trusted = trusted, inliers(displacement, fitted, trusted, CUT)
            gaps = np.nonzero(~(before & trusted))
            refilled = np.where(trusted[gaps][:, None], displacement[gaps], fitted[gaps]) - trend[gaps]
            change = np.bincount(gaps[0], np.sum((refilled - fields[gaps]) ** 2, axis=1), len(fields))
            if np.all(change <= _SETTLED * 2 * len(self.points) * modes.variances().sum(axis=1)):
                break
            fields[gaps] = refilled
            projected = smoother.project(fields)

        variances = modes.variances() * self.selector.gradient_power
        levels = np.flatnonzero(variances.any(axis=0)).tolist()
        covariance = np.tensordot(
            variances[:, levels], np.stack([smoother.covariance(r) for r in levels]), axes=1
        )
        covariance /= self.neighbours.coverage(trusted)[..., None]
        lengths = modes.lengths(smoother)
        noise = np.sqrt(modes.variances().sum(axis=1))
        nodes = _affine(self.basis.positions, self.points)
        gauge = np.maximum(GAUGE_PER_LENGTH * lengths, GAUGE_PER_SPACING) * smoother.unit
        coefficients[:, : self.basis.size] += nodes @ motion
        return Fit(
            coefficients=coefficients[:, : self.basis.size],
            displacement=fitted,
            gradient=smoother.gradients(coefficients),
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
        return constraint.constrain(self.smoother, fit, axes, self.solver, self.config.beta)

    def modes(self, fields: np.ndarray, projected: np.ndarray, trusted: np.ndarray) -> Modes:
        config = self.config
        scale = self.model.of_frames(fields, trusted, together=config.across_frames and config.length is None)
        scale = np.maximum(scale, self.floor) if config.noise is None else np.full(len(fields), config.noise)
        if config.length is not None:
            return self.selector.fixed(scale, self.smoother.count)
        return self.selector.choose(
            fields, projected, scale, across_frames=config.across_frames, known_noise=config.noise is not None
        )


def plan_auto(points: np.ndarray, sample: np.ndarray, config: SmoothConfig, solver: Solver) -> AutoPlan:
    """For points (n, 2), from the chunk (f, n, 2) that holds the most uneven frame."""
    spacing, neighbours = point_spacing(points), neighbours_of(points)
    fixed = () if config.length is None else (config.length / GAUGE_PER_LENGTH,)

    def screening_level(smoother: Smoother) -> int:
        return smoother.level_near(max(1.03 * spacing, 0.7 * smoother.unit))

    def plan_on(smoother: Smoother) -> AutoPlan:
        selector = Selector(smoother, model, spacing, screening_level(smoother))
        return AutoPlan(config, solver, points, spacing, neighbours, smoother, model, selector)

    fine = Smoother(points, fine_basis(points, spacing, config), fixed)
    screened = screen(fine, screening_level(fine), sample, partial(_inliers, config, neighbours, spacing))
    model = learn_noise(points, screened.fields, spacing, config.noise_length)
    plan = dataclasses.replace(plan_on(fine), sample=(sample, screened))
    if config.nodes is None and (basis := _fitting_basis(plan, screened)) != fine.basis:
        plan = plan_on(Smoother(points, basis, fixed))
    if config.length is not None and config.length < 0.99 * GAUGE_PER_SPACING * plan.smoother.unit:
        warn(
            f"a gauge length of {config.length:g} is finer than the nodes resolve; "
            f"the result's is {GAUGE_PER_SPACING * plan.smoother.unit:.3g}."
        )
    return plan


def _fitting_basis(plan: AutoPlan, screened: Screened) -> Basis:
    """Coarser nodes than the plan's if the sample allows them, or finer ones if it asks for them."""
    affine, smoother = _affine(plan.points, plan.points), plan.smoother
    fields = screened.fields - affine @ (np.linalg.pinv(affine) @ screened.fields)
    length = plan.config.length and plan.config.length / GAUGE_PER_LENGTH
    basis = sufficient_basis(plan.points, plan.spacing, plan.basis, fields, plan.model, length)
    if basis != plan.basis:
        return basis if basis.size < plan.basis.size else plan.basis
    if plan.modes(fields, smoother.project(fields), screened.trusted).lengths(smoother).min() < _CROWDED:
        basis = fine_basis(plan.points, plan.spacing, plan.config, finest=True)
    return basis if basis.spacing.prod() < 0.85 * smoother.unit**2 else plan.basis


def _affine(positions: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(Q, 3) x, y and 1 at positions (Q, 2), about the centre of points (n, 2)."""
    return np.column_stack([positions - points.mean(axis=0), np.ones(len(positions))])


def _inliers(
    config: SmoothConfig,
    neighbours: Neighbours,
    spacing: float,
    measured: np.ndarray,
    fitted: np.ndarray,
    trusted: np.ndarray,
    cut: float,
) -> np.ndarray:
    tracked = ~np.isnan(measured[..., 0])
    return (
        tracked & ~find_outliers(measured, fitted, trusted, neighbours, spacing, cut)
        if config.robust
        else tracked
    )
