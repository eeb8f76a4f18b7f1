"""The auto preset's fit of one chunk, under a plan. C counts the displacement's components."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pgs_jax.geometry import segments_of
from pgs_jax.rk.basis import Basis
from pgs_jax.smoothing.auto import constraint
from pgs_jax.smoothing.auto.blur import lost_to_blur
from pgs_jax.smoothing.auto.fields import Evidence, Setting, fields_of
from pgs_jax.smoothing.auto.modes import Modes, Selector
from pgs_jax.smoothing.auto.noise import learn_noise
from pgs_jax.smoothing.auto.outliers import CUT, Screen
from pgs_jax.smoothing.auto.screening import Screened, screen
from pgs_jax.smoothing.auto.smoother import GAUGE_PER_LENGTH, Smoother
from pgs_jax.smoothing.auto.summaries import summarise
from pgs_jax.smoothing.auto.uncertainty import noise_covariance, surroundings_of
from pgs_jax.smoothing.config import SmoothConfig
from pgs_jax.smoothing.fit import GAUGE_PER_SPACING, Fit
from pgs_jax.smoothing.method.algorithm import Solver
from pgs_jax.smoothing.series import split
from pgs_jax.specimen.cuts import Cut

_AVERAGED = 0.3
"""A correlator's subsets average away most of the short waves that bare points would mistake for others. It
sets the coverage on simulated pictures, tracked at steps of a sixth to a half of the subset."""
_OFTEN = 0.15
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
        if self.sample is not None and (rows := _rows_in(self.sample[0], displacement)):
            screened = self.sample[1].of_frames(smoother, rows)
        else:
            weighted = displacement if (self.weights == 1).all() else displacement * self.weights
            screened = screen(smoother, weighted, self.screen)
        screened, modes, coefficients, finest = self._settled(screened)

        model = self.selector.model
        if finest is not None and (model.shared or model.from_subsets):
            finest = _AVERAGED * finest
        if model.from_subsets and model.correlation.shape == "box":
            coefficients = coefficients + lost_to_blur(smoother, screened.projected, model.correlation.length)

        noise, lengths, trusted = np.sqrt(modes.variances()), modes.lengths(smoother), screened.trusted
        neighbours, outlier = self.screen.neighbours, tracked & ~trusted
        evidence = Evidence(
            screened.candidates,
            trusted,
            screened.disordered,
            neighbours.company(trusted),
            noise if self.config.length is None else np.full(len(noise), np.inf),
            noise_covariance(smoother, modes, self.selector.gradient_power),
            finest,
        )
        fitted, gradient, covariance = fields_of(smoother, self._setting, coefficients, evidence)
        supported = neighbours.supported(tracked, trusted, fill_gaps=self.config.fill_gaps)
        # Nothing tells which side of a crack an untrusted point is on, or how far its neighbours are from it.
        supported &= trusted | ~self.screen.flanks
        supported[:, self.screen.blurred] &= ~self.screen.straddled(outlier)
        gauge = np.maximum(GAUGE_PER_LENGTH * lengths, GAUGE_PER_SPACING) * smoother.unit
        return Fit(
            coefficients=coefficients[:, : self.basis.size] / self.weights,
            displacement=fitted,
            gradient=gradient,
            covariance=covariance,
            spread=np.tile(self.weights**-2.0, (len(noise), 1)),
            supported=supported,
            outlier=outlier,
            diagnostics={
                "noise": noise,
                "gauge_length": np.minimum(gauge, np.ptp(self.points, axis=0).max()),
                "shared_patterns": np.full(len(noise), modes.patterns),
            },
            metric=(lengths, 2 * len(self.points) * np.maximum(noise, 100 * self.floor) ** 2),
            disordered=screened.disordered,
        )

    def fit_apart(self, displacement: np.ndarray) -> Fit:
        return self._apart.fit(displacement)

    def fit_heights(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        alike = np.repeat(z[None, :, None], len(self.weights), axis=2)  # so that it shares compiled code
        model = learn_noise(self.points, alike[..., :1], self.screen.spacing, self.config.noise_length)
        plan = dataclasses.replace(
            self,
            config=dataclasses.replace(self.config, noise=None),
            weights=np.ones_like(self.weights),
            sample=None,
            selector=Selector(self.smoother, model, self.screen.spacing),
        )
        fit = plan.fit(alike)
        return (
            fit.coefficients[0, :, 0],
            np.asarray(fit.displacement)[0, :, 0],
            np.asarray(fit.gradient)[0, :, 0],
        )

    def constrain(
        self, fit: Fit, axes: np.ndarray, tangents: np.ndarray | None
    ) -> tuple[Fit, np.ndarray, np.ndarray]:
        return constraint.constrain(self.smoother, fit, axes, tangents, self.solver, self.config.beta)

    def modes(self, screened: Screened, motion: np.ndarray) -> Modes:
        """For frames less their affine motion (f, 3, C), which is in the smoother's `planes`."""
        config, model = self.config, self.selector.model
        summary = summarise(self.smoother, screened.fields, screened.projected, motion, model.members)
        together = config.across_frames and config.length is None
        scale = model.of_frames(summary.on_patches, screened.trusted, together=together)
        scale = np.maximum(scale, self.floor) if config.noise is None else np.full(len(scale), config.noise)
        if config.length is not None:
            return self.selector.fixed(scale, self.smoother.count)
        # Amid failed tracking, fine detail is more of the same.
        orderly = np.count_nonzero(screened.disordered, axis=0) < _OFTEN * len(scale)
        return self.selector.choose(
            summary, scale, orderly, across_frames=config.across_frames, known_noise=config.noise is not None
        )

    @cached_property
    def sample_modes(self) -> Modes:
        assert self.sample is not None
        return self.modes(self.sample[1], self.smoother.planes[0] @ self.sample[1].projected)

    def on(self, smoother: Smoother) -> "AutoPlan":
        """The same choices on other nodes."""
        selector = Selector(smoother, self.selector.model, self.screen.spacing)
        sample = self.sample and (self.sample[0], self.sample[1].on(smoother))
        return dataclasses.replace(self, smoother=smoother, selector=selector, sample=sample)

    def _settled(self, screened: Screened) -> tuple[Screened, Modes, np.ndarray, np.ndarray | None]:
        """Smooth, judge and fill gaps by turns. Also gives `Modes.smooth` of the last turn."""
        smoother, (planes, projections) = self.smoother, self.smoother.planes
        # Affine motion passes every level unchanged, so it goes around them and costs them no digits.
        motion = planes @ screened.projected
        for round_ in range(_FILLING_ROUNDS):
            if self.sample is not None and screened is self.sample[1]:
                modes = self.sample_modes
            elif round_ < 3:
                modes = self.modes(screened, motion)
            coefficients, finest = modes.smooth(smoother, screened.projected - projections.T @ motion)
            coefficients += planes.T @ motion
            if round_ == _FILLING_ROUNDS - 1:
                break
            trusted, disordered = screened.judged(smoother, self.screen, coefficients, CUT)
            screened = screened._replace(disordered=disordered)
            if trusted.all() and screened.trusted.all():
                break
            screened, change = screened.refilled(smoother, coefficients, trusted)
            if np.all(change <= _SETTLED * self.points.shape[0] * len(self.weights) * modes.variances()):
                break
        return screened, modes, coefficients, finest

    @cached_property
    def _apart(self) -> "AutoPlan":
        return dataclasses.replace(self, config=dataclasses.replace(self.config, across_frames=False))

    @cached_property
    def _setting(self) -> Setting:
        smoother = self.smoother
        around = surroundings_of(self.screen.neighbours, smoother.length)
        sizes = (smoother.unit, self.screen.spacing, len(self.points))
        return Setting(
            smoother.system.tiles, around, self.weights, *(np.array(each, float) for each in sizes)
        )


def _rows_in(whole: np.ndarray, part: np.ndarray) -> list[int]:
    """Where the frames of a part (p, n, C) lie in a whole (f, n, C), in order; empty unless all do."""
    later, rows = iter(range(len(whole))), []
    for frame in part.view(np.int64):  # as integers, NaN equals NaN
        alike = (row for row in later if np.array_equal(whole[row].view(np.int64), frame))
        if (found := next(alike, None)) is None:
            return []
        rows.append(found)
    return rows
