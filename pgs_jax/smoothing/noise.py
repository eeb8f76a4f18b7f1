"""The level and the spatial correlation of DIC noise, by restricted likelihood on small patches. Host code.

Overlapping subsets share pixels, so their errors are correlated. Such noise looks smooth, and any rule that
takes it for white (plain cross-validation, for one) keeps it as signal. On each patch the field is modelled as
a quadratic, plus a smooth random signal of its own strength, plus stationary noise.
"""

from typing import Literal, NamedTuple

import numpy as np
import scipy.linalg
from scipy.spatial import KDTree

_PATCH_POINTS, _MOST_PATCHES = 110, 8
_SIGNAL_RATIOS = np.concatenate([[0], np.logspace(-1, 15, 49)])
_EVIDENCE = 0.04
"""The gain in -2 log likelihood, for each value, that correlated noise needs to be believed."""


class Correlation(NamedTuple):
    """How errors at two points are correlated. `length` is the side of the subset that they average over."""

    shape: Literal["white", "box", "gaussian"] = "white"
    length: float = 0.0
    white_share: float = 1.0

    def between(self, offsets: np.ndarray) -> np.ndarray:
        """The correlated part (...) at offsets (..., 2); the white share adds to it at a point itself."""
        if self.shape == "white":
            return np.zeros(offsets.shape[:-1])
        scaled = np.abs(offsets) / self.length
        if self.shape == "box":
            return (1 - self.white_share) * np.maximum(1 - scaled, 0).prod(axis=-1)
        return (1 - self.white_share) * np.exp(-np.pi * np.sum(scaled**2, axis=-1))

    def power(self, waves: np.ndarray, spacing: float) -> np.ndarray:
        """The spectrum (k, k), 1 for white noise, at wavenumbers (k,) each way on a grid of this spacing."""
        steps = np.arange(-(count := int(3 * self.length / spacing)), count + 1) * spacing
        along = self.between(np.stack([steps, 0 * steps], axis=-1)) @ np.cos(np.outer(steps, waves))
        return self.white_share + np.maximum(np.outer(along, along), 0) / max(1 - self.white_share, 1e-12)


class _Patch(NamedTuple):
    index: np.ndarray
    """(p,) its points."""
    offsets: np.ndarray
    """(p, p, 2) between them."""
    contrasts: np.ndarray
    """(p, q) orthonormal, and blind to quadratics."""
    signal: np.ndarray
    """(q, q) covariance of the smoother's own prior."""


class NoiseModel:
    """Estimates the noise in any field on the points, given how the noise is correlated."""

    def __init__(self, patches: list[_Patch], correlation: Correlation) -> None:
        self.correlation = correlation
        self.index = np.array([patch.index for patch in patches], int)
        self.spectra = [_diagonalise(patch, correlation) for patch in patches]
        self.count = 2 * sum(patch.contrasts.shape[1] for patch in patches)

    def level(self, fields: np.ndarray, *, mixing: np.ndarray | None = None) -> np.ndarray:
        """The noise's standard deviation (S,) in each of fields (S, N, 2), or in mixtures (S, S) of them."""
        if not self.count:
            return np.zeros(len(fields))
        values = fields[:, self.index]
        return np.sqrt(self._likeliest(values if mixing is None else np.tensordot(mixing, values, axes=1))[0])

    def share(self, trusted: np.ndarray) -> np.ndarray:
        """The share (S,) of the patches' points that are trusted (S, N)."""
        return (
            np.maximum(trusted[:, self.index].mean(axis=(1, 2)), 0.1) if self.count else np.ones(len(trusted))
        )

    def deviance(self, fields: np.ndarray) -> float:
        """-2 log likelihood for each value of fields (S, N, 2), up to a constant."""
        return float(self._likeliest(fields[:, self.index])[1].mean()) / self.count

    def _likeliest(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The noise variance (S,) that P patches' values (S, P, p, 2) share, and its deviance (S,)."""
        squares = np.stack(
            [
                np.sum((transform @ values[:, patch]) ** 2, axis=2) @ shrink
                for patch, (transform, shrink, _) in enumerate(self.spectra)
            ]
        )
        squares = np.maximum(squares, 1e-200)
        volumes = np.stack([volume for *_, volume in self.spectra])[:, None, :]
        share = self.count / len(self.spectra)
        choice = np.argmin(share * np.log(squares) + volumes, axis=2, keepdims=True)
        variance = np.median(np.take_along_axis(squares, choice, axis=2)[..., 0], axis=0) / share
        for _ in range(8):
            choice = np.argmin(squares / variance[:, None] + volumes, axis=2, keepdims=True)
            variance = np.take_along_axis(squares, choice, axis=2).sum(axis=(0, 2)) / self.count
        return variance, self.count * np.log(variance) + np.take_along_axis(volumes, choice, axis=2).sum(
            axis=(0, 2)
        )


def noise_model(
    points: np.ndarray, frames: np.ndarray, spacing: float, length: float | None = None
) -> NoiseModel:
    """The model for frames (F, N, 2) with no gaps. A given correlation `length` is taken as it is."""
    if length is not None:
        thinning = max(1.0, length / (6 * spacing))
        given = Correlation("box", length, 0.02) if length > spacing else Correlation()
        return NoiseModel(_patches(points, thinning), given)
    samples = _without_signal(frames)
    model = _likeliest_model(_patches(points, 1), samples, spacing, spacing)
    for thinning in (3, 9):  # noise that is correlated across a whole patch needs a wider, sparser one
        if model.correlation.length < 2.4 * thinning * spacing or len(points) < _PATCH_POINTS * thinning**2:
            break
        model = _likeliest_model(_patches(points, thinning), samples, spacing, thinning * spacing)
    return model


def _likeliest_model(patches: list[_Patch], samples: np.ndarray, spacing: float, step: float) -> NoiseModel:
    white = NoiseModel(patches, Correlation())
    if white.count < 100 or not len(samples):
        return white
    scores: dict[Correlation, float] = {}

    def score(correlation: Correlation) -> float:
        if correlation not in scores:
            scores[correlation] = NoiseModel(patches, correlation).deviance(samples)
        return scores[correlation]

    bar = white.deviance(samples) - _EVIDENCE
    if min(score(Correlation("box", width * step, 0.3)) for width in (2, 5)) > bar + _EVIDENCE:
        return white
    widths = np.array([1.3, 1.6, 2, 2.5, 3, 4, 5, 6, 7, 9]) * step
    box = min((Correlation("box", width, 0.05) for width in widths), key=score)
    box = min((box._replace(white_share=share) for share in (0.002, 0.05, 0.3)), key=score)
    # A smooth signal under white noise would pass for Gaussian noise with a white share, so it gets none.
    gaussians = [Correlation("gaussian", width, 1e-6) for width in 1.8 * 1.19 ** np.arange(11) * spacing]
    gaussian = min(gaussians, key=score)
    if gaussian == gaussians[-1] and score(gaussian) < score(box):
        return white  # smoother than any subset makes it: this is signal with next to no noise
    best = min(box, gaussian, key=score)
    return NoiseModel(patches, best) if score(best) < bar else white


def _without_signal(frames: np.ndarray, most: int = 8) -> np.ndarray:
    """Up to `most` combinations (S, N, 2) of frames that cancel whatever follows the load smoothly."""
    flat = frames.reshape(len(frames), -1)
    moving = np.flatnonzero(np.abs(flat).max(axis=1) > 0)
    if len(moving) < 8:
        return frames[moving]
    second, load = np.linalg.eigh(flat[moving] @ flat[moving].T)[1][:, -2:].T
    trends = np.column_stack([np.vander(load / np.abs(load).max(), 4), second])
    mixes = np.random.default_rng(0).normal(size=(len(moving), min(most, len(moving) - 5)))
    contrasts = np.linalg.qr(np.column_stack([trends, mixes]))[0][:, 5:]
    return np.tensordot(contrasts.T, frames[moving], axes=1)


def _patches(points: np.ndarray, thinning: float) -> list[_Patch]:
    """Patches spread over the points, each a random one in thinning^2 of the points around its centre."""
    size = min(_PATCH_POINTS, len(points))
    # The slight skew breaks a grid's ties the same way in any unit.
    skewed = (points - points.mean(axis=0)) @ np.array([[1, 3e-5], [0, 1 + 1e-4]]) + 1e-5 * np.ptp(
        points, axis=0
    )
    tree, generator = KDTree(skewed), np.random.default_rng(0)
    count = int(np.clip(len(points) // 80, 1, _MOST_PATCHES))
    centre, distance, patches = np.zeros(2), np.full(len(points), np.inf), []
    for _ in range(count if size > 8 else 0):
        around = tree.query(centre, min(int(size * thinning**2), len(points)))[1]
        index = generator.permutation(np.sort(around))[:size]
        patches.append(_patch(index, points[index]))
        distance = np.minimum(distance, np.linalg.norm(skewed - centre, axis=1))
        farthest = skewed[distance.argmax()]
        centre = skewed[tree.query(0.7 * farthest)[1]] if len(points) > 20 * size else farthest
        distance = np.minimum(distance, np.linalg.norm(skewed - farthest, axis=1))
    return patches


def _patch(index: np.ndarray, points: np.ndarray) -> _Patch:
    offsets = points[:, None] - points[None]
    extent = np.abs(offsets).max()
    x, y = ((points - points.mean(axis=0)) / extent).T
    contrasts = np.linalg.qr(np.stack([x**0, x, y, x * x, x * y, y * y], axis=1), mode="complete")[0][:, 6:]
    squared = np.sum((offsets / extent) ** 2, axis=2)
    kernel = -(squared**2) * np.log(np.where(squared > 0, squared, 1))
    return _Patch(index, offsets, contrasts, contrasts.T @ kernel @ contrasts)


def _diagonalise(patch: _Patch, correlation: Correlation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A transform (q, p) that whitens the noise; for each signal ratio, precisions (q, R) and volumes (R,)."""
    noise = patch.contrasts.T @ correlation.between(patch.offsets) @ patch.contrasts
    noise += correlation.white_share * np.eye(len(noise))
    strengths, vectors = scipy.linalg.eigh(patch.signal, noise, check_finite=False)
    variances = 1 + np.outer(np.maximum(strengths / strengths[-1], 0), _SIGNAL_RATIOS)
    volume = 2 * (np.log(variances).sum(axis=0) + np.linalg.slogdet(noise)[1])
    return (patch.contrasts @ vectors).T, 1 / variances, volume
