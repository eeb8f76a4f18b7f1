"""Smoothing across frames, and the choice of each smoothing length by marginal likelihood.

The frames of one protocol are mixtures of a few spatial patterns. Their principal components gather each
pattern's signal from all frames, so it can be smoothed lightly, and leave a remainder of noise to be smoothed
hard. No frame is averaged with its neighbours in time, so peaks at load reversals are not clipped and time
steps may be uneven. Unrelated frames leave no remainder, and are then fitted one by one.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pgs_jax.smoothing.auto.blur import unblurring_gain
from pgs_jax.smoothing.auto.detail import Detail, ordinary_share
from pgs_jax.smoothing.auto.noise import NoiseModel
from pgs_jax.smoothing.auto.smoother import GAUGE_PER_LENGTH, Smoother
from pgs_jax.smoothing.auto.summaries import Summary

FEWEST_TOGETHER = 3
"""Fewer frames are always fitted one by one."""
_REMAINDER_SAMPLE, _AT_ONCE = 8, 16
_BENT = 25.0
"""The energy of a quadratic part that unit noise all but never reaches."""
_SUBSET_GAUGE = 0.85
"""The gauge length, in subsets, of a quadratic warp: the window that halves the same wave."""


class Modes(NamedTuple):
    """How to smooth f frames: as f mixtures of them, each with its own noise and levels."""

    scale: np.ndarray
    """(f,) each frame's noise, which it is divided by."""
    mixing: np.ndarray
    """(f, f) orthonormal, a mode in each column."""
    noise: np.ndarray
    """(f,) of each mode."""
    image_noise: np.ndarray
    """(f,) the part of that which the images' own noise explains. The rest may be drift."""
    blend: np.ndarray
    """(L, f) each mode's weights on the levels, summing to 1."""
    patterns: int
    """How many modes hold signal; 0 when frames are fitted one by one."""
    local: dict[int, np.ndarray]
    """For the modes with local detail, their weights (L, M) on the levels at each node."""
    finest_waves: dict[int, np.ndarray]
    """For those with detail at the limit of what the points can show, its coefficients (M, C)."""
    doubt: np.ndarray
    """(L, f) the blend for uncertainty. The remainder may hold signal too weak to fit, so its is finer."""
    bending: np.ndarray
    """(f,) the share of each mode's quadratic part that goes around the levels."""

    def smooth(self, smoother: Smoother, projected: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Coefficients (f, M, C) from Phi' u (f, M, C), and any part of them that is barely resolved."""
        mixed = np.tensordot(self.mixing.T / self.scale, projected, axes=1)
        result, mixed = _split_bending(smoother, mixed, self.bending)
        used = self.blend > 0
        for mode, weights in self.local.items():
            used[:, mode] = weights.any(axis=1)
        levels = np.flatnonzero(used.any(axis=1)).tolist()
        fits = smoother.solve_levels([mixed[used[level]] for level in levels], levels)
        for level, each in zip(levels, fits, strict=True):
            for mode, fit in zip(np.flatnonzero(used[level]).tolist(), each, strict=True):
                result[mode] += fit * (
                    self.local[mode][level, :, None] if mode in self.local else self.blend[level, mode]
                )
        unmixing = self.scale[:, None] * self.mixing
        finest = (
            np.tensordot(unmixing[:, list(self.finest_waves)], list(self.finest_waves.values()), axes=1)
            if self.finest_waves
            else None
        )
        return np.tensordot(unmixing, result, axes=1), finest

    def variances(self) -> np.ndarray:
        """(f,) of each frame's noise."""
        return self.scale**2 * np.sum((self.mixing * self.noise) ** 2, axis=1)

    def finest(self, smoother: Smoother) -> float:
        """The shortest smoothing length anywhere, in node spacings."""
        local = [np.exp(np.log(smoother.lengths) @ weights).min() for weights in self.local.values()]
        return min([self.lengths(smoother).min(), *local])

    def lengths(self, smoother: Smoother) -> np.ndarray:
        """(f,) the smoothing length of each frame, in node spacings: its finest pattern's."""
        own = np.exp(np.log(smoother.lengths) @ self.blend)
        return np.full_like(own, own.min()) if self.patterns else own


class Selector:
    """Chooses Modes for frames on one smoother, under one noise model."""

    def __init__(self, smoother: Smoother, model: NoiseModel, spacing: float) -> None:
        self.smoother, self.model, screening_level = smoother, model, smoother.screening_level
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
        gain = unblurring_gain(smoother, squared, model.correlation.length) if model.blurs else 1
        self.gradient_power = mean(power * gain**2, passed * squared)
        """(L,) noise power as each level's gradient sees it."""
        self.leftover_power = mean(power, np.outer(widths, widths) * (squared > np.pi**2) + 1e-300)
        """Noise power in the waves that are too short for the nodes."""
        self.screening_power = (
            mean(power, passed[screening_level]),
            mean(power**2, passed[screening_level] ** 2 / np.outer(widths, widths)),
        )

        passes = _SUBSET_GAUGE * model.correlation.length / GAUGE_PER_LENGTH
        self.first_level = smoother.level_near(passes) if model.from_subsets else 0
        """The levels before it add waves that the subsets do not pass, which can only be error."""

        self.detail = Detail(smoother, self.band_power, spacing)

    def fixed(self, scale: np.ndarray, level: int, *, known_noise: bool) -> Modes:
        blend = np.zeros((len(self.smoother.lengths), len(scale)))
        blend[level] = 1
        noise = np.ones(len(scale))
        return Modes(
            scale,
            np.eye(len(scale)),
            noise,
            noise if known_noise else _quietest(scale, noise),
            blend,
            0,
            {},
            {},
            blend,
            np.zeros(len(scale)),
        )

    def choose(
        self,
        summary: Summary,
        scale: np.ndarray,
        orderly: np.ndarray,
        *,
        across_frames: bool,
        known_noise: bool,
    ) -> Modes:
        """Modes for frames with this noise (f,).

        Only the `orderly` (N,) points may have local detail.
        """
        values, products, projected = summary
        count = len(values)
        moving = products.diagonal() > 0
        scaled = projected / scale[:, None, None]
        mixing, noise, patterns, distinct = np.eye(count), np.ones(count), 0, count
        image_noise = noise.copy()
        if across_frames and count >= FEWEST_TOGETHER:
            gram = np.tensordot(
                scaled, self.smoother.solve(self.smoother.screening_level, scaled), axes=((1, 2), (1, 2))
            )
            energy, vectors = (part[..., ::-1] for part in np.linalg.eigh((gram + gram.T) / 2))
            # Noise that all frames share, such as the reference image's, gathers in a mode as signal does.
            spreads = noise if known_noise else self.model.of_mixtures(values, vectors.T / scale)
            typical = max(np.median(spreads), 1e-3)
            in_common = self.model.shared * (np.median(scale) * (moving / scale) @ vectors) ** 2
            if not known_noise:
                image_noise = typical * np.sqrt(1 + in_common)
            if self.model.shared:  # the patches can take it for signal
                spreads = np.maximum(spreads, image_noise)
            found = int(np.sum(energy > typical**2 * self._noise_ceiling(count)))
            if found < 0.7 * np.count_nonzero(energy > 1e-3):
                # Motion that is all affine counts as one pattern, though no mode holds it.
                mixing, patterns, distinct = vectors, max(found, 1), found
                noise = np.where(np.arange(count) < found, np.maximum(spreads, typical), typical)

        if not patterns and not known_noise:
            noise = np.maximum(self.model.of_mixtures(values, mixing / scale), 1e-3)
            image_noise = _quietest(scale, noise)
        # The first modes of the remainder were picked for being strong, so its sample is spread over all.
        rest = np.arange(distinct, count)
        strongest, spread = rest[:_REMAINDER_SAMPLE], rest[:: max(len(rest) // _REMAINDER_SAMPLE, 1)]
        sampled = np.union1d(np.arange(distinct), np.r_[strongest, spread])
        sample = mixing.T[sampled] / scale
        mixed = np.tensordot(sample, projected, axes=1)
        if not known_noise:
            # The patches can miss a bad corner; what the finest level leaves over, anywhere, is noise too.
            left = np.sum(sample @ products * sample, axis=1) - np.sum(
                mixed * self.smoother.solve(0, mixed), axis=(1, 2)
            )
            least = np.sqrt(np.maximum(left, 0) / self._spare_freedom)
            noise[:distinct] = np.maximum(noise[:distinct], least[:distinct])
        mixed /= noise[: len(mixed), None, None]
        # The penalty charges for curvature, which would make plain bending look like fine detail.
        own = mixed[:distinct]
        bent = np.sum((self.smoother.quadratics[0] @ own) ** 2, axis=(1, 2))
        level = self.smoother.screening_level
        signal = np.sum(own * self.smoother.solve(level, own), axis=(1, 2)) if distinct else bent
        plain = bent > 0.97 * signal
        bending = np.zeros(count)
        bending[:distinct] = plain * (1 - _BENT / np.maximum(bent / self.band_power[-1], _BENT))
        mixed = _split_bending(self.smoother, mixed, bending[: len(mixed)])[1]
        blend, deviances = np.zeros((len(self.smoother.lengths), count)), []
        local: dict[int, np.ndarray] = {}
        finest: dict[int, np.ndarray] = {}
        for first in range(0, len(mixed), _AT_ONCE):
            here = int(np.clip(distinct - first, 0, _AT_ONCE))
            deviance, weights, waves = self._levels(mixed[first : first + _AT_ONCE], here, orderly)
            blend[: len(deviance), first : first + here] = _blend_at_minimum(deviance[:, :here])
            local |= {first + mode: each for mode, each in weights.items()}
            finest |= {first + mode: noise[first + mode] * each for mode, each in waves.items()}
            deviances.append(deviance)
        doubt, deviance = blend.copy(), np.hstack(deviances)
        for target, modes in ((blend, spread), (doubt, strongest)):
            pooled = deviance[:, np.searchsorted(sampled, modes)].sum(axis=1, keepdims=True)
            target[: self.smoother.count, distinct:] = _blend_at_minimum(pooled)
        return Modes(
            scale,
            mixing,
            noise,
            np.minimum(image_noise, noise),
            blend,
            patterns,
            local,
            finest,
            doubt,
            bending,
        )

    def _levels(
        self, projected: np.ndarray, patterns: int, orderly: np.ndarray
    ) -> tuple[np.ndarray, dict[int, np.ndarray], dict[int, np.ndarray]]:
        """Each level's deviance (L, S) for unit-noise projections (S, M, C), and the local detail of the
        first so many, which are `patterns`.
        """
        levels = range(self.smoother.count)
        fits = np.stack(self.smoother.solve_levels([projected] * len(levels), levels))
        energy = -np.diff(np.einsum("smc,lsmc->ls", projected, fits), axis=0)
        deviance = self._deviance(energy)
        if not (count := self.detail.count) or not patterns:
            return deviance, {}, {}
        fits, energy = fits[:, :patterns], energy[:, :patterns]
        excess = self.detail.excess(-np.diff(fits[: count + 1], axis=0))
        clear = self.detail.clear_of(~orderly)
        kept = self.detail.kept_share(excess * clear)
        # Details are looked after where they are, so they need not hold the whole field at a short length.
        energy[:count] *= ordinary_share(excess, np.maximum(kept, ~clear), self.smoother.mass)
        everywhere = np.cumsum(_blend_at_minimum(self._deviance(energy)), axis=0)
        local, finest = {}, {}
        aliased, limit = self.smoother.aliased_level, self.smoother.resolved_level
        own = (kept.max(axis=2) > everywhere[:count] + 0.5).any(axis=0) | (not orderly.all())
        for mode in np.flatnonzero(own | (everywhere[limit - 1] > 0)).tolist():
            shares = np.repeat(everywhere[:, mode, None], kept.shape[2], axis=1)
            shares[:count] = np.maximum(shares[:count], kept[:, mode])
            shares = np.maximum.accumulate(shares, axis=0)
            if shares[:limit].any():
                finest[mode] = np.einsum(
                    "lm,lmc->mc", shares[:limit], -np.diff(fits[: limit + 1, mode], axis=0)
                )
            if own[mode]:
                shares[:aliased] = 0
                local[mode] = np.diff(shares, axis=0, prepend=0).round(12)
        return deviance, local, finest

    def _noise_ceiling(self, count: int) -> float:
        """The largest eigenvalue of unit noise in `count` frames: a tenth over the Marchenko-Pastur edge."""
        freedom = self._freedom(self.smoother.screening_level)
        mean, square = freedom * self.screening_power[0], 0.75 * freedom * self.screening_power[1]
        return 1.1 * (mean + 2 * np.sqrt(square * count) + count * square / mean)

    def _freedom(self, level: int) -> float:
        """How many numbers a level fits in a frame: the trace of its smoother."""
        near = slice(max(level - 1, 0), min(level + 2, self.smoother.count))
        slope = np.polyfit(np.log(self.smoother.weights[near]), self.smoother.complexity[near], 1)[0]
        return self.smoother.components * (self.smoother.free_motions - slope)

    @cached_property
    def _spare_freedom(self) -> float:
        """The misfit that unit noise leaves at the finest level, or somewhat more."""
        values = self.smoother.components * self.smoother.n_points
        return max(values - self._freedom(0), values / 2) * max(float(self.leftover_power), 1)

    def _deviance(self, energy: np.ndarray) -> np.ndarray:
        """-2 log marginal likelihood (L, S) of each level, from the energy (L - 1, S) in unit-noise fields'
        bands.

        From one level to the next the misfit grows by the energy of one band of waves. Dividing each band by
        its own noise power carries the white-noise formula over to correlated noise.
        """
        misfit = np.cumsum(np.pad(energy / self.band_power[:, None], [(1, 0), (0, 0)]), axis=0)
        deviance = misfit + self.smoother.components * self.smoother.complexity[:, None]
        if first := min(self.first_level, len(deviance) - 2):
            deviance[:first] = (
                np.maximum(deviance[first], deviance[first + 1]) + 1e-9 * np.abs(deviance).max()
            )
        return deviance


def _quietest(scale: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """(f,) the noise of the quietest of some lone frames, over each one's scale. It has the least drift."""
    levels = scale * noise
    measured = levels > 1e-3 * levels.max()  # not a reference frame's zeros
    return np.minimum(levels[measured].min() / scale, noise)


def _split_bending(
    smoother: Smoother, projected: np.ndarray, share: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients of a share (S,) of the quadratic part of projections (S, M, C), and the rest's
    projections.
    """
    coefficients, projections = smoother.quadratics
    amounts = share[:, None, None] * (coefficients @ projected)
    return coefficients.T @ amounts, projected - projections.T @ amounts


def _blend_at_minimum(deviance: np.ndarray) -> np.ndarray:
    """Weights (L, S) on the two levels around the lowest point of a parabola through each column (L, S)."""
    best = deviance.argmin(axis=0)
    inner = np.clip(best, 1, len(deviance) - 2)
    before, middle, after = (deviance[inner + shift, np.arange(len(best))] for shift in (-1, 0, 1))
    offset = np.where(
        best == inner, (before - after) / np.maximum(2 * (before - 2 * middle + after), 1e-12), 0
    )
    return np.maximum(1 - np.abs(np.arange(len(deviance))[:, None] - (best + offset)), 0)
