"""Smoothing across frames, and the choice of each smoothing length by marginal likelihood.

The frames of one protocol are mixtures of a few spatial patterns. Their principal components gather each
pattern's signal from all frames, so it can be smoothed lightly, and leave a remainder of noise to be smoothed
hard. No frame is averaged with its neighbours in time, so peaks at load reversals are not clipped and time
steps may be uneven. Unrelated frames leave no remainder, and are then fitted one by one.
"""

from typing import NamedTuple

import numpy as np

from pgs_jax.smoothing.auto.noise import NoiseModel
from pgs_jax.smoothing.auto.smoother import Smoother

_REMAINDER_SAMPLE = 8


class Modes(NamedTuple):
    """How to smooth f frames: as f mixtures of them, each with its own noise and levels."""

    scale: np.ndarray
    """(f,) each frame's noise, which it is divided by."""
    mixing: np.ndarray
    """(f, f) orthonormal, a mode in each column."""
    noise: np.ndarray
    """(f,) of each mode."""
    blend: np.ndarray
    """(L, f) each mode's weights on the levels, summing to 1."""
    patterns: int
    """How many modes hold signal; 0 when frames are fitted one by one."""

    def smooth(self, smoother: Smoother, projected: np.ndarray) -> np.ndarray:
        """Coefficients (f, M, 2) from Phi' u (f, M, 2)."""
        mixed = np.tensordot(self.mixing.T / self.scale, projected, axes=1)
        result = np.zeros_like(mixed)
        for level in np.flatnonzero(self.blend.any(axis=1)).tolist():
            modes = np.flatnonzero(self.blend[level])
            result[modes] += self.blend[level, modes, None, None] * smoother.solve(level, mixed[modes])
        return np.tensordot(self.scale[:, None] * self.mixing, result, axes=1)

    def variances(self) -> np.ndarray:
        """(f, L) the noise variance that reaches each frame through each level."""
        return self.scale[:, None] ** 2 * ((self.mixing * self.noise) ** 2 @ self.blend.T)

    def lengths(self, smoother: Smoother) -> np.ndarray:
        """(f,) the smoothing length of each frame, in node spacings: its finest pattern's."""
        own = np.exp(np.log(smoother.lengths) @ self.blend)
        return np.full_like(own, own.min()) if self.patterns else own


class Selector:
    """Chooses Modes for frames on one smoother, under one noise model."""

    def __init__(self, smoother: Smoother, model: NoiseModel, spacing: float, screening_level: int) -> None:
        self.smoother, self.model, self.screening_level = smoother, model, screening_level
        # Each level's response, on an endless grid, tells how much of the noise's spectrum it sees.
        edges = np.concatenate([[0], np.geomspace(1e-3, 1, 60)]) * np.pi / spacing
        waves, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        power = model.correlation.power(waves, spacing)
        squared = (waves[:, None] ** 2 + waves**2) * smoother.unit**2
        passed = np.outer(widths, widths) / (
            1 + smoother.weights[:, None, None] / smoother.density * smoother.stiffness(squared)
        )

        def mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return np.sum(values * weights, axis=(-2, -1)) / np.sum(weights, axis=(-2, -1))

        self.band_power = mean(power, -np.diff(passed[: smoother.count], axis=0))
        """(L - 1,) noise power in the waves that one level keeps and the next drops."""
        self.gradient_power = mean(power, passed * squared)
        """(L,) noise power as each level's gradient sees it."""
        self.leftover_power = mean(power, np.outer(widths, widths) * (squared > np.pi**2) + 1e-300)
        """Noise power in the waves that are too short for the nodes."""
        self.screening_power = (
            mean(power, passed[screening_level]),
            mean(power**2, passed[screening_level] ** 2 / np.outer(widths, widths)),
        )

    def fixed(self, scale: np.ndarray, level: int) -> Modes:
        blend = np.zeros((len(self.smoother.lengths), len(scale)))
        blend[level] = 1
        return Modes(scale, np.eye(len(scale)), np.ones(len(scale)), blend, 0)

    def choose(
        self,
        fields: np.ndarray,
        projected: np.ndarray,
        scale: np.ndarray,
        *,
        across_frames: bool,
        known_noise: bool,
    ) -> Modes:
        """Modes for fields (f, N, 2) with no affine part, their projections (f, M, 2) and noise (f,)."""
        count = len(fields)
        scaled = projected / scale[:, None, None]
        mixing, noise, patterns = np.eye(count), np.ones(count), 0
        if across_frames and count >= 3:
            gram = np.tensordot(
                scaled, self.smoother.solve(self.screening_level, scaled), axes=((1, 2), (1, 2))
            )
            energy, vectors = (part[..., ::-1] for part in np.linalg.eigh((gram + gram.T) / 2))
            # Noise that all frames share, such as the reference image's, gathers in a mode as signal does.
            spreads = noise if known_noise else self.model.of_mixtures(fields, vectors.T / scale)
            typical = max(np.median(spreads), 1e-3)
            found = max(1, int(np.sum(energy > typical**2 * self._noise_ceiling(count))))
            if found < 0.7 * np.count_nonzero(energy > 1e-3):
                mixing, patterns = vectors, found
                noise = np.where(np.arange(count) < found, np.maximum(spreads, typical), typical)

        if not patterns and not known_noise:
            noise = np.maximum(self.model.of_mixtures(fields, mixing / scale), 1e-3)
        distinct = patterns or count
        sample = mixing.T[: distinct + _REMAINDER_SAMPLE] / scale
        explained = self._explained(np.tensordot(sample, projected, axes=1))
        if not known_noise:
            # The patches can miss a bad corner; what the finest level leaves over, anywhere, is noise too.
            flat = fields.reshape(count, -1)
            left = np.sum(sample @ (flat @ flat.T) * sample, axis=1) - explained[0]
            least = np.sqrt(np.maximum(left, 0) / self._spare_freedom(fields.shape[1]))
            noise[:distinct] = np.maximum(noise[:distinct], least[:distinct])
        deviance = self._deviance(explained / noise[: len(explained.T)] ** 2)
        blend = np.zeros((len(self.smoother.lengths), count))
        blend[: self.smoother.count, :distinct] = _blend_at_minimum(deviance[:, :distinct])
        if distinct < count:
            blend[: self.smoother.count, distinct:] = _blend_at_minimum(
                deviance[:, distinct:].sum(axis=1, keepdims=True)
            )
        return Modes(scale, mixing, noise, blend, patterns)

    def _noise_ceiling(self, count: int) -> float:
        """The largest eigenvalue of unit noise in `count` frames: a tenth over the Marchenko-Pastur edge."""
        freedom = self._freedom(self.screening_level)
        mean, square = freedom * self.screening_power[0], 0.75 * freedom * self.screening_power[1]
        return 1.1 * (mean + 2 * np.sqrt(square * count) + count * square / mean)

    def _freedom(self, level: int) -> float:
        """How many numbers a level fits in a frame: the trace of its smoother."""
        near = slice(max(level - 1, 0), min(level + 2, self.smoother.count))
        return 2 * (3 - np.polyfit(np.log(self.smoother.weights[near]), self.smoother.complexity[near], 1)[0])

    def _spare_freedom(self, n_points: int) -> float:
        """The misfit that unit noise leaves at the finest level, or somewhat more."""
        return max(2 * n_points - self._freedom(0), n_points) * max(float(self.leftover_power), 1)

    def _explained(self, projected: np.ndarray) -> np.ndarray:
        """(L, S) the sum of squares that each level explains, for projections (S, M, 2)."""
        levels = range(self.smoother.count)
        return np.stack([np.sum(projected * self.smoother.solve(r, projected), axis=(1, 2)) for r in levels])

    def _deviance(self, explained: np.ndarray) -> np.ndarray:
        """-2 log marginal likelihood (L, S) of each level, from what it explains (L, S) of unit-noise fields.

        From one level to the next the misfit grows by the energy of one band of waves. Dividing each band by
        its own noise power carries the white-noise formula over to correlated noise.
        """
        bands = -np.diff(explained, axis=0, prepend=explained[:1])
        bands[1:] /= self.band_power[:, None]
        return np.cumsum(bands, axis=0) + 2 * self.smoother.complexity[:, None]


def _blend_at_minimum(deviance: np.ndarray) -> np.ndarray:
    """Weights (L, S) on the two levels around the lowest point of a parabola through each column (L, S)."""
    best = deviance.argmin(axis=0)
    inner = np.clip(best, 1, len(deviance) - 2)
    before, middle, after = (deviance[inner + shift, np.arange(len(best))] for shift in (-1, 0, 1))
    offset = np.where(
        best == inner, (before - after) / np.maximum(2 * (before - 2 * middle + after), 1e-12), 0
    )
    return np.maximum(1 - np.abs(np.arange(len(deviance))[:, None] - (best + offset)), 0)
