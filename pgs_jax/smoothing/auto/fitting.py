"""The auto preset's fit of one chunk, under a plan. C counts the displacement's components."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from pgs_jax.geometry import segments_of
from pgs_jax.rk.basis import Basis
from pgs_jax.smoothing.auto import constraint
from pgs_jax.smoothing.auto.modes import Modes, Selector
from pgs_jax.smoothing.auto.noise import learn_noise
from pgs_jax.smoothing.auto.outliers import CUT, Screen, Verdict
from pgs_jax.smoothing.auto.screening import Screened, screen
from pgs_jax.smoothing.auto.smoother import GAUGE_PER_LENGTH, Smoother
from pgs_jax.smoothing.auto.uncertainty import bias_variance, disorder_variance, noise_covariance
from pgs_jax.smoothing.config import SmoothConfig
from pgs_jax.smoothing.fit import GAUGE_PER_SPACING, Fit
from pgs_jax.smoothing.method.algorithm import Solver
from pgs_jax.smoothing.series import split
from pgs_jax.specimen.cuts import Cut

_OFTEN = 0.15
_FILLING_ROUNDS = 5
_SETTLED = 2e-3
"""Filling ends when it changes a frame by this share of the noise's energy."""


def chunks(protocols: list[np.ndarray], n_points: int) -> list[np.ndarray]:
    most = int(np.clip(2_000_000 // n_points, 12, 128))
    return [chunk for frames in protocols for chunk in split(frames, most)]


def affine_terms(positions: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(Q, 3) x, y and 1 at positions (Q, 2), about the centre of points (n, 2)."""
    return np.column_stack([positions - points.mean(axis=0), np.ones(len(positions))])


@dataclass(frozen=True, eq=False)
class AutoPlan:
    """What the auto preset has settled for a series on n points."""

    config: SmoothConfig
    solver: Solver
    points: np.ndarray
    weights: np.ndarray
    """(C,) what makes every component as noisy as those in the plane."""
    cuts: tuple[Cut, ...]
    screen: Screen
    smoother: Smoother
    selector: Selector
    sample: tuple[np.ndarray, Screened] | None = None
    """The chunk that it was planned on, if that was screened on these very nodes."""

    @property
    def basis(self) -> Basis:
        return self.smoother.basis

    @property
    def settings(self) -> dict[str, Any]:
        shape, length, _ = self.selector.model.correlation
        lengths = [np.linalg.norm(np.diff(cut.path, axis=0), axis=1).sum() for cut in self.cuts if cut.jumps]
        return {
            "beta": self.config.beta,
            "noise_shape": shape,
            "noise_length": float(length),
            "cracks": [cut.path[[0, -1]] for cut in self.cuts if cut.jumps],
            "slots": len(self.cuts) - len(lengths),
        }

    @property
    def discontinuities(self) -> np.ndarray:
        return segments_of([cut.path for cut in self.cuts if cut.jumps])

    @property
    def floor(self) -> float:
        """The least noise that is believed."""
        return 1e-9 * np.ptp(self.points, axis=0).max()

    def chunks(self, protocols: list[np.ndarray]) -> list[np.ndarray]:
        return chunks(protocols, len(self.points))

    def fit(self, displacement: np.ndarray) -> Fit:
        smoother, tracked = self.smoother, ~np.isnan(displacement[..., 0])
        if self.sample is not None and np.array_equal(self.sample[0], displacement, equal_nan=True):
            screened = self.sample[1]
        else:
            screened = screen(smoother, displacement * self.weights, self.screen)
        measured, fields, trusted, disordered, projected = screened
        # Affine motion passes every level unchanged, so it goes around them and costs them no digits.
        affine = affine_terms(self.points, self.points)
        motion = np.linalg.pinv(affine) @ fields
        trend = affine @ motion
        affine_projected = smoother.project(np.repeat(affine.T[..., None], len(self.weights), axis=2))[
            ..., 0
        ].T
        fields, projected = fields - trend, projected - affine_projected @ motion
        for round_ in range(_FILLING_ROUNDS):
            if round_ < 3:
                modes = self.modes(fields, projected, trusted, disordered)
            coefficients, finest = modes.smooth(smoother, projected)
            fitted = smoother.values(coefficients) + trend
            if round_ == _FILLING_ROUNDS - 1:
                break
            before = trusted
            trusted, disordered = self.screen.judge(measured, fitted, Verdict(trusted, disordered), CUT)
            gaps = np.nonzero(~(before & trusted))
            refilled = np.where(trusted[gaps][:, None], measured[gaps], fitted[gaps]) - trend[gaps]
            change = np.bincount(gaps[0], np.sum((refilled - fields[gaps]) ** 2, axis=1), len(fields))
            if np.all(change <= _SETTLED * fields[0].size * modes.variances()):
                break
            fields[gaps] = refilled
            projected = smoother.project(fields)

        noise, lengths, neighbours = (
            np.sqrt(modes.variances()),
            modes.lengths(smoother),
            self.screen.neighbours,
        )
        covariance = noise_covariance(smoother, modes, self.selector.gradient_power)
        coverage = neighbours.coverage(trusted)
        covariance /= coverage[..., None]
        if self.config.length is None:
            residual = np.where(trusted[..., None], measured - fitted, 0)
            # The posterior allows for an average bias already, so the two are not added.
            bias = bias_variance(smoother, self.screen, finest, residual, noise)
            np.maximum(covariance[..., :2], bias[..., None], out=covariance[..., :2])
        gauge = np.maximum(GAUGE_PER_LENGTH * lengths, GAUGE_PER_SPACING) * smoother.unit
        coefficients[:, : self.basis.size] += affine_terms(self.basis.positions, self.points) @ motion
        coefficients, outlier = coefficients / self.weights, tracked & ~trusted
        supported = neighbours.supported(tracked, trusted, fill_gaps=self.config.fill_gaps)
        gradient = smoother.gradients(coefficients)
        covariance[..., :2] += disorder_variance(gradient, disordered, coverage)[..., None]
        # Nothing tells which side of a crack an untrusted point is on, or how far its neighbours are clear of
        # it.
        supported &= trusted | ~self.screen.flanks
        supported[:, self.screen.blurred] &= ~self.screen.straddled(outlier)
        return Fit(
            coefficients=coefficients[:, : self.basis.size],
            displacement=fitted / self.weights,
            gradient=gradient,
            covariance=covariance,
            spread=np.tile(self.weights**-2.0, (len(fields), 1)),
            supported=supported,
            outlier=outlier,
            diagnostics={
                "noise": noise,
                "gauge_length": np.minimum(gauge, np.ptp(self.points, axis=0).max()),
                "shared_patterns": np.full(len(fields), modes.patterns),
            },
            metric=(lengths, 2 * len(self.points) * np.maximum(noise, 100 * self.floor) ** 2),
        )

    def fit_heights(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        alike = np.repeat(z[None, :, None], len(self.weights), axis=2)  # so that it shares compiled code
        model = learn_noise(self.points, alike[..., :1], self.screen.spacing, self.config.noise_length)
        plan = dataclasses.replace(
            self,
            config=dataclasses.replace(self.config, noise=None),
            weights=np.ones_like(self.weights),
            selector=Selector(self.smoother, model, self.screen.spacing),
        )
        fit = plan.fit(alike)
        return fit.coefficients[0, :, 0], fit.displacement[0, :, 0], fit.gradient[0, :, 0]

    def constrain(
        self, fit: Fit, axes: np.ndarray, tangents: np.ndarray | None
    ) -> tuple[Fit, np.ndarray, np.ndarray]:
        return constraint.constrain(self.smoother, fit, axes, tangents, self.solver, self.config.beta)

    def modes(
        self, fields: np.ndarray, projected: np.ndarray, trusted: np.ndarray, disordered: np.ndarray
    ) -> Modes:
        config, model = self.config, self.selector.model
        scale = model.of_frames(fields, trusted, together=config.across_frames and config.length is None)
        scale = np.maximum(scale, self.floor) if config.noise is None else np.full(len(fields), config.noise)
        if config.length is not None:
            return self.selector.fixed(scale, self.smoother.count)
        # Amid failed tracking, fine detail is more of the same.
        orderly = disordered.mean(axis=0) < _OFTEN
        return self.selector.choose(
            fields,
            projected,
            scale,
            orderly,
            across_frames=config.across_frames,
            known_noise=config.noise is not None,
        )
