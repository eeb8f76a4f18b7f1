"""Restricted likelihood of noise on small patches of points. Host code.

On each patch a field is a quadratic, plus a smooth random signal of the patch's own strength, plus
stationary noise that all patches share.
"""

from typing import Literal, NamedTuple

import numpy as np
import scipy.linalg
from scipy.spatial import KDTree

from pgs_jax.rk.cloud import untied

PATCH_POINTS, MOST_PATCHES = 110, 8
_SIGNAL_RATIOS = np.concatenate([[0], np.logspace(-1, 15, 49)])
Shape = Literal["white", "box", "quadratic", "gaussian"]


class Correlation(NamedTuple):
    """How errors at two points are correlated. `length` is the side of the subset that they average over.

    An affine warp weighs a subset's pixels evenly, as a box. A quadratic one weighs its corners negatively.
    """

    shape: Shape = "white"
    length: float = 0.0
    white_share: float = 1.0

    def between(self, offsets: np.ndarray) -> np.ndarray:
        """The correlated part (...) at offsets (..., 2); the white share adds to it at a point itself."""
        if self.shape == "white":
            return np.zeros(offsets.shape[:-1])
        x, y = np.abs(offsets[..., 0]) / self.length, np.abs(offsets[..., 1]) / self.length
        if self.shape == "box":
            return (1 - self.white_share) * np.maximum(1 - x, 0) * np.maximum(1 - y, 0)
        if self.shape == "quadratic":
            return (1 - self.white_share) * _quadratic_overlap(x, y) / 3.5
        return (1 - self.white_share) * np.exp(-np.pi * (x * x + y * y))

    def power(self, waves: np.ndarray, spacing: float) -> np.ndarray:
        """The spectrum (k, k), 1 for white noise, at wavenumbers (k,) each way on a grid of this spacing."""
        count = int(3 * self.length / spacing)
        steps = np.arange(-count, count + 1) * spacing
        cosines = np.cos(np.outer(steps, waves))
        between = self.between(np.stack(np.meshgrid(steps, steps), axis=-1))
        return self.white_share + np.maximum(cosines.T @ between @ cosines, 0)


def _quadratic_overlap(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Of the weights of two subsets that are x and y sides apart, under a quadratic warp.

    The weight is 1 + h(s) + h(t) for s and t from -1 to 1, with h = -5/2 of Legendre's second polynomial.
    """

    def along(apart: np.ndarray) -> tuple[np.ndarray, ...]:
        """The overlaps of 1 with 1, of 1 with h, and of h with h."""
        d = np.minimum(apart, 1)
        return 1 - d, 2.5 * d * (1 - d) * (1 - 2 * d), 1.25 * (1 - 5 * d + 10 * d**3 - 6 * d**5)

    (flat_x, mixed_x, bent_x), (flat_y, mixed_y, bent_y) = along(x), along(y)
    return (flat_x + 2 * mixed_x + bent_x) * flat_y + flat_x * (2 * mixed_y + bent_y) + 2 * mixed_x * mixed_y


class Patches(NamedTuple):
    """P patches of p points."""

    members: np.ndarray
    """(P, p)"""
    offsets: np.ndarray
    """(P, p, p, 2) between their points."""
    contrasts: np.ndarray
    """(P, p, p - 6) orthonormal, and blind to quadratics."""
    signal: np.ndarray
    """(P, p - 6, p - 6) covariance of the smoother's own prior."""

    def first(self, count: int) -> "Patches":
        return Patches(*(part[:count] for part in self))


def lay_patches(points: np.ndarray, thinning: float) -> Patches:
    """Patches spread over points (N, 2), each a random one in thinning^2 of the points around its centre."""
    size, spread = min(PATCH_POINTS, len(points)), untied(points)
    tree, generator = KDTree(spread), np.random.default_rng(0)
    centre, distance, chosen = spread.mean(axis=0) + 1e-5, np.full(len(points), np.inf), []
    for _ in range(np.clip(len(points) // 80, 1, MOST_PATCHES)):
        around = tree.query(centre, min(int(size * thinning**2), len(points)))[1]
        chosen.append(generator.permutation(np.sort(around))[:size])
        distance = np.minimum(distance, np.linalg.norm(spread - centre, axis=1))
        centre = spread[distance.argmax()]
    index = np.array(chosen)
    offsets = points[index, None] - points[index][:, None]
    scaled = offsets / np.abs(offsets).max(axis=(1, 2, 3), keepdims=True)
    x, y = np.moveaxis(scaled.mean(axis=2), 2, 0)
    contrasts = np.linalg.qr(np.stack([x**0, x, y, x * x, x * y, y * y], axis=2), "complete")[0][..., 6:]
    squared = np.sum(scaled**2, axis=3)
    kernel = -(squared**2) * np.log(np.where(squared > 0, squared, 1))
    return Patches(index, offsets, contrasts, contrasts.mT @ kernel @ contrasts)


class Likelihood:
    """Of values (S, P, p, C), S fields on the patches, under one correlation."""

    def __init__(self, patches: Patches, correlation: Correlation) -> None:
        self.patches, self.correlation = patches, correlation
        contrasts = patches.contrasts
        self.count = contrasts.shape[0] * contrasts.shape[2]
        """The number of independent values in one component of a field."""
        if not self.count:
            return
        noise = contrasts.mT @ correlation.between(patches.offsets) @ contrasts
        noise += correlation.white_share * np.eye(contrasts.shape[2])
        self.unit_energy = np.trace(noise, axis1=1, axis2=2)
        pairs = (
            scipy.linalg.eigh(*pair, check_finite=False) for pair in zip(patches.signal, noise, strict=True)
        )
        strengths, vectors = map(np.array, zip(*pairs, strict=True))
        variances = 1 + np.maximum(strengths / strengths[:, -1:], 0)[..., None] * _SIGNAL_RATIOS
        self.whiten, self.precisions = (contrasts @ vectors).mT, 1 / variances
        self.volumes = np.log(variances).sum(axis=1) + np.linalg.slogdet(noise)[1][:, None]

    def level(self, values: np.ndarray) -> np.ndarray:
        """The likeliest standard deviation (S,) of the noise."""
        return np.sqrt(self._maximise(values)[0]) if self.count else np.zeros(len(values))

    def plain_level(self, values: np.ndarray) -> np.ndarray:
        """The standard deviation (S,) if all the patches held quadratics and noise alone."""
        return np.sqrt(np.mean(self.levels_without_signal(values) ** 2, axis=(1, 2)))

    def levels_without_signal(self, values: np.ndarray) -> np.ndarray:
        """The standard deviations (S, P, C) if each patch held a quadratic and noise alone."""
        return np.sqrt(np.sum((self.patches.contrasts.mT @ values) ** 2, axis=2) / self.unit_energy[:, None])

    def deviance(self, values: np.ndarray) -> float:
        """-2 log likelihood for each value, up to a constant."""
        return float(self.deviances(values).mean())

    def deviances(self, values: np.ndarray) -> np.ndarray:
        """(S,) that of each field."""
        return self._maximise(values)[1] / self.count

    def plain_deviance(self, values: np.ndarray) -> float:
        """The same if the patches held no signal, which could stand in for the long reach of some noise."""
        variance = np.mean((self.whiten @ values) ** 2, axis=(1, 2, 3))
        return float(np.log(variance + 1e-300).mean() + self.volumes[:, 0].sum() / self.count)

    def _maximise(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Variance (S,) and deviance (S,), by turns between the noise and each patch's signal ratio."""
        patches, size, components = values.shape[1:]
        whitened = values.transpose(1, 3, 0, 2).reshape(patches, -1, size) @ self.whiten.mT
        energy = np.mean(whitened.reshape(patches, components, len(values), whitened.shape[2]) ** 2, axis=1)
        squares, volumes = np.maximum(energy @ self.precisions, 1e-200), self.volumes[:, None, :]
        share = self.count / len(squares)
        choice = np.argmin(share * np.log(squares) + volumes, axis=2, keepdims=True)
        variance = np.median(np.take_along_axis(squares, choice, axis=2)[..., 0], axis=0) / share
        for _ in range(8):
            choice, before = np.argmin(squares / variance[:, None] + volumes, axis=2, keepdims=True), variance
            variance = np.take_along_axis(squares, choice, axis=2).sum(axis=(0, 2)) / self.count
            if np.array_equal(variance, before):
                break
        volume = np.take_along_axis(volumes, choice, axis=2).sum(axis=(0, 2))
        return variance, self.count * np.log(variance) + volume
