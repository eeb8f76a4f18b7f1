"""Smoothing across frames, and the choice of each smoothing length by marginal likelihood.

The frames of one protocol are mixtures of a few spatial patterns. Their principal components gather each
pattern's signal from all frames, so it can be smoothed lightly, and leave a remainder of noise to be smoothed
hard. No frame is averaged with its neighbours in time, so peaks at load reversals are not clipped and time
steps may be uneven. Unrelated frames leave no remainder, and are then fitted one by one.
"""

from typing import NamedTuple

import numpy as np

from pgs_jax.smoothing.ladder import Ladder
from pgs_jax.smoothing.noise import NoiseModel

_REMAINDER_SAMPLE = 8


class Modes(NamedTuple):
    """How to smooth f frames: as f mixtures of them, each with its own noise and rungs."""

    scale: np.ndarray
    """(f,) each frame's noise, which it is divided by."""
    mixing: np.ndarray
    """(f, f) orthonormal, a mode in each column."""
    noise: np.ndarray
    """(f,) of each mode."""
    blend: np.ndarray
    """(L, f) each mode's weights on the rungs, summing to 1."""
    patterns: int
    """How many modes hold signal; 0 when frames are fitted one by one."""

    def smooth(self, ladder: Ladder, projected: np.ndarray) -> np.ndarray:
        """Coefficients (f, M, 2) from Phi' u (f, M, 2)."""
        mixed = np.tensordot(self.mixing.T / self.scale, projected, axes=1)
        result = np.zeros_like(mixed)
        for rung in np.flatnonzero(self.blend.any(axis=1)).tolist():
            modes = np.flatnonzero(self.blend[rung])
            result[modes] += self.blend[rung, modes, None, None] * ladder.solve(rung, mixed[modes])
        return np.tensordot(self.scale[:, None] * self.mixing, result, axes=1)

    def variances(self) -> np.ndarray:
        """(f, L) the noise variance that reaches each frame through each rung."""
        return self.scale[:, None] ** 2 * ((self.mixing * self.noise) ** 2 @ self.blend.T)

    def lengths(self, ladder: Ladder) -> np.ndarray:
        """(f,) the smoothing length of each frame, in node spacings: its finest pattern's."""
        own = np.exp(np.log(ladder.lengths) @ self.blend)
        return np.full_like(own, own.min()) if self.patterns else own


class Selector:
    """Chooses Modes for frames on one ladder, under one noise model."""

    def __init__(self, ladder: Ladder, model: NoiseModel, spacing: float, pilot: int) -> None:
        self.ladder, self.model, self.pilot = ladder, model, pilot
        # Each rung's response, on an endless grid, tells how much of the noise's spectrum it sees.
        edges = np.concatenate([[0], np.geomspace(1e-3, 1, 60)]) * np.pi / spacing
        waves, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        power = model.correlation.power(waves, spacing)
        squared = (waves[:, None] ** 2 + waves**2) * ladder.unit**2
        passed = np.outer(widths, widths) / (
            1 + ladder.weights[:, None, None] / ladder.density * ladder.stiffness(squared)
        )

        def mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return np.sum(values * weights, axis=(-2, -1)) / np.sum(weights, axis=(-2, -1))

        self.band_power = mean(power, -np.diff(passed[: ladder.count], axis=0))
        """(L - 1,) noise power in the waves that one rung keeps and the next drops."""
        self.gradient_power = mean(power, passed * squared)
        """(L,) noise power as each rung's gradient sees it."""
        self.leftover_power = mean(power, np.outer(widths, widths) * (squared > np.pi**2) + 1e-300)
        """Noise power in the waves that are too short for the nodes."""
        self.pilot_power = (
            mean(power, passed[pilot]),
            mean(power**2, passed[pilot] ** 2 / np.outer(widths, widths)),
        )

    def fixed(self, scale: np.ndarray, rung: int) -> Modes:
        blend = np.zeros((len(self.ladder.lengths), len(scale)))
        blend[rung] = 1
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
            gram = np.tensordot(scaled, self.ladder.solve(self.pilot, scaled), axes=((1, 2), (1, 2)))
            energy, vectors = (part[..., ::-1] for part in np.linalg.eigh((gram + gram.T) / 2))
            # Noise that all frames share, such as the reference image's, gathers in a mode as signal does.
            levels = noise if known_noise else self.model.of_mixtures(fields, vectors.T / scale)
            typical = max(np.median(levels), 1e-3)
            found = max(1, int(np.sum(energy > typical**2 * self._noise_ceiling(count))))
            if found < 0.7 * np.count_nonzero(energy > 1e-3):
                mixing, patterns = vectors, found
                noise = np.where(np.arange(count) < found, np.maximum(levels, typical), typical)

        if not patterns and not known_noise:
            noise = np.maximum(self.model.of_mixtures(fields, mixing / scale), 1e-3)
        distinct = patterns or count
        sample = mixing.T[: distinct + _REMAINDER_SAMPLE] / scale
        explained = self._explained(np.tensordot(sample, projected, axes=1))
        if not known_noise:
            # The patches can miss a bad corner; what the finest rung leaves over, anywhere, is noise too.
            flat = fields.reshape(count, -1)
            left = np.sum(sample @ (flat @ flat.T) * sample, axis=1) - explained[0]
            least = np.sqrt(np.maximum(left, 0) / self._spare_freedom(fields.shape[1]))
            noise[:distinct] = np.maximum(noise[:distinct], least[:distinct])
        deviance = self._deviance(explained / noise[: len(explained.T)] ** 2)
        blend = np.zeros((len(self.ladder.lengths), count))
        blend[: self.ladder.count, :distinct] = _blend_at_minimum(deviance[:, :distinct])
        if distinct < count:
            blend[: self.ladder.count, distinct:] = _blend_at_minimum(
                deviance[:, distinct:].sum(axis=1, keepdims=True)
            )
        return Modes(scale, mixing, noise, blend, patterns)

    def _noise_ceiling(self, count: int) -> float:
        """The largest eigenvalue of unit noise in `count` frames: a tenth over the Marchenko-Pastur edge."""
        freedom = self._freedom(self.pilot)
        mean, square = freedom * self.pilot_power[0], 0.75 * freedom * self.pilot_power[1]
        return 1.1 * (mean + 2 * np.sqrt(square * count) + count * square / mean)

    def _freedom(self, rung: int) -> float:
        """How many numbers a rung fits in a frame: the trace of its smoother."""
        near = slice(max(rung - 1, 0), min(rung + 2, self.ladder.count))
        return 2 * (3 - np.polyfit(np.log(self.ladder.weights[near]), self.ladder.complexity[near], 1)[0])

    def _spare_freedom(self, n_points: int) -> float:
        """The misfit that unit noise leaves at the finest rung, or somewhat more."""
        return max(2 * n_points - self._freedom(0), n_points) * max(float(self.leftover_power), 1)

    def _explained(self, projected: np.ndarray) -> np.ndarray:
        """(L, S) the sum of squares that each rung explains, for projections (S, M, 2)."""
        rungs = range(self.ladder.count)
        return np.stack([np.sum(projected * self.ladder.solve(r, projected), axis=(1, 2)) for r in rungs])

    def _deviance(self, explained: np.ndarray) -> np.ndarray:
        """-2 log marginal likelihood (L, S) of each rung, from what it explains (L, S) of unit-noise fields.

        From one rung to the next the misfit grows by the energy of one band of waves. Dividing each band by
        its own noise power carries the white-noise formula over to correlated noise.
        """
        bands = -np.diff(explained, axis=0, prepend=explained[:1])
        bands[1:] /= self.band_power[:, None]
        return np.cumsum(bands, axis=0) + 2 * self.ladder.complexity[:, None]


def _blend_at_minimum(deviance: np.ndarray) -> np.ndarray:
    """Weights (L, S) on the two rungs around the lowest point of a parabola through each column (L, S)."""
    best = deviance.argmin(axis=0)
    inner = np.clip(best, 1, len(deviance) - 2)
    before, middle, after = (deviance[inner + shift, np.arange(len(best))] for shift in (-1, 0, 1))
    offset = np.where(
        best == inner, (before - after) / np.maximum(2 * (before - 2 * middle + after), 1e-12), 0
    )
    return np.maximum(1 - np.abs(np.arange(len(deviance))[:, None] - (best + offset)), 0)
