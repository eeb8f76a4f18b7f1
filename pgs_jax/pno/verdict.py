"""Whether a learnt material explains its test. Host code.

A prescribed collar flatters any model, and so does a mean stress that it was fitted to. These checks need
neither: the stress of the measured field must be in balance, and must add up to the measured loads, in frames
that were not trained on.
"""

from typing import NamedTuple

import numpy as np

from pgs_jax.pno.model import Model
from pgs_jax.specimen.experiment import Experiment

_FRAMES = 8
_LEAST_IMBALANCE, _MOST_IMBALANCE, _MOST_LOAD_ERROR = 0.004, 0.02, 0.06


class Verdict(NamedTuple):
    """Shares of the stress."""

    imbalance: float
    noise: float
    """The imbalance that the measured noise alone would cause; NaN if the noise is not known."""
    load_error: float

    @property
    def leaves_room(self) -> bool:
        """Whether a better material could show."""
        return (
            self.imbalance > np.fmax(1.5 * self.noise, _LEAST_IMBALANCE)
            or self.load_error > _MOST_LOAD_ERROR / 3
        )

    @property
    def unbalanced(self) -> bool:
        return bool(self.imbalance > np.fmax(3 * self.noise, _MOST_IMBALANCE))

    @property
    def misses_loads(self) -> bool:
        return self.load_error > _MOST_LOAD_ERROR

    @property
    def misfit(self) -> float:
        return float(np.nansum([self.imbalance, 0.3 * self.load_error]))


def judge(model: Model, experiment: Experiment) -> Verdict:
    data, region = experiment.data, experiment.region
    unseen = np.union1d(model.split.test, model.split.validation)
    numbers = experiment.spread_over_loads(unseen, _FRAMES)
    frames = experiment.frames(numbers)

    def stresses(gradients: list[np.ndarray]) -> np.ndarray:
        return (
            model.stress(np.reshape(gradients, (-1, data.n_points, 2, 2)), data.points)
            / experiment.stress_scale
        )

    stress = stresses([frame.gradient for frame in frames])
    imbalance, load_error = experiment.errors(frames, list(stress))
    noise = np.nan
    if (
        len(numbers)
        and np.isfinite(
            levels := getattr(data, "diagnostics", {}).get("noise", np.full(data.n_frames, np.nan))[numbers]
        ).all()
    ):
        shaken = levels[:, None, None] * np.random.default_rng(0).normal(
            size=(len(numbers), data.n_points, 2)
        )
        changes = [np.nan_to_num(region.at_points(region.gradient(field))) for field in shaken]
        change = (
            stresses([frame.gradient + each for frame, each in zip(frames, changes, strict=True)]) - stress
        )
        bumps = experiment.wide_bumps
        work = sum(np.linalg.norm(bumps.work(each), axis=1).sum() for each in change)
        noise = work / max(np.sum(bumps.reach @ np.linalg.norm(stress, axis=(2, 3)).T), 1e-300)
    return Verdict(imbalance, float(noise), load_error)
