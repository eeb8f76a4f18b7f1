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
    waves = np.indices(modes).reshape(2, -1).T[1:] * np.pi / (2 * half)
    amplitude = (1 + (waves**2).sum(axis=-1) / 4) ** -2 / np.sqrt(half.prod())
    waves, half, amplitude = (xp.asarray(array, dtype=positions.dtype) for array in (waves, half, amplitude))
    return amplitude * xp.cos((positions + half)[:, None, :] * waves).prod(axis=-1)


def features_on(region: Region) -> np.ndarray:
    """(N, W) a constant, then the series' terms, at a region's points."""
    low, high = region.points[region.used].min(axis=0), region.points[region.used].max(axis=0)
    along_x, along_y = ((high - low) / (high - low).min()).tolist()
    positions = (2 * region.points - low - high) / (high - low).min()
    terms = cosine_terms(positions, fibre_modes((along_x, along_y)), (along_x, along_y))
    return np.column_stack([np.ones(len(terms)), terms])
