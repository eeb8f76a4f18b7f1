"""A smooth fibre field: a cosine series whose terms shrink with frequency, so small weights mean smooth."""

from typing import Any

import numpy as np

from pgs_jax.specimen.region import Region


def fibre_modes(extent: tuple[float, float]) -> tuple[int, int]:
    """The terms of a fibre field along x and y, for a specimen with these half-sides."""
    along_x, along_y = (round(7.5 * (half + 0.6)) for half in extent)
    return along_x, along_y


def cosine_terms(positions: Any, modes: tuple[int, int], extent: tuple[float, float]) -> Any:
    """NumPy or JAX (A, 2) to (A, terms).

    The series' box is wider than the specimen, so its edges are free.
    """
    xp, half = positions.__array_namespace__(), np.add(extent, 0.6)
    orders = np.indices(modes).reshape(2, -1)[:, 1:]
    amplitude = (1 + ((orders.T * np.pi / (2 * half)) ** 2).sum(axis=-1) / 4) ** -2 / np.sqrt(half.prod())
    terms = xp.asarray(amplitude[None], dtype=positions.dtype)
    for axis, (count, side) in enumerate(zip(modes, half.tolist(), strict=True)):
        # A product spreads each cosine over its terms; XLA would work it out anew for each of an index's.
        tables = (np.arange(count)[None] * np.pi / (2 * side), np.eye(count)[:, orders[axis]])
        waves, spread = (xp.asarray(table, dtype=positions.dtype) for table in tables)
        terms = terms * (xp.cos((positions[:, axis, None] + side) * waves) @ spread)
    return terms


def features_on(region: Region) -> np.ndarray:
    """(N, W) a constant, then the series' terms, at a region's points."""
    low, high = region.points[region.used].min(axis=0), region.points[region.used].max(axis=0)
    along_x, along_y = np.round((high - low) / (high - low).min(), 2).tolist()  # as a model stores them
    positions = (2 * region.points - low - high) / (high - low).min()
    terms = cosine_terms(positions, fibre_modes((along_x, along_y)), (along_x, along_y))
    return np.column_stack([np.ones(len(terms)), terms])


def fibre_guess(strain: np.ndarray, stress: np.ndarray) -> np.ndarray:
    """(G,) complex doubled angles: fibres lie where stress (T, 2) is high and strain (T, G, 3) low."""
    size = np.sqrt((strain**2 @ (1, 1, 2)).mean(axis=1))
    strain_bias = (strain @ (1, -1, 2j)).sum(axis=0) / size.sum()
    stress = stress[~np.isnan(stress).any(axis=1)]
    return (stress @ (1, -1)).sum() / max(np.linalg.norm(stress, axis=1).sum(), 1e-12) - strain_bias / 2


def fitted_angle(features: np.ndarray, doubled: np.ndarray) -> np.ndarray:
    """Terms (W,) for features (G, W), the first of them 1, from doubled angles (G,) as complex numbers."""
    waves, mean = features[:, 1:], doubled.mean()

    def ridge(values: np.ndarray) -> np.ndarray:
        return np.linalg.solve(waves.T @ waves + 3e-3 * len(waves) * np.eye(waves.shape[1]), waves.T @ values)

    # Smoothed as a vector first, as an angle has no mean where it wraps.
    vector = mean + waves @ ridge(doubled - mean)
    return np.r_[np.angle(mean) / 2, ridge(np.angle(vector * np.exp(-1j * np.angle(mean))) / 2)]
