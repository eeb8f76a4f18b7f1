"""What image correlation adds to the true displacement: noise, and patches of false compression."""

import numpy as np

from pgs_jax.simulate.config import SimulationConfig

_PATCH_WIDTH = 0.1  # of the window's smaller side
_FADING_LOAD = 0.25  # the fraction of the peak load at which a patch has faded to 1/e


def noise(config: SimulationConfig, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(F, N, 2) on the grid of coordinates `x` and `y`; independent between frames and components."""
    field = np.random.default_rng([config.seed, 0]).normal(size=(config.frames, 2, len(y), len(x)))
    if config.noise_length > 0:
        field = _correlator(y / config.noise_length) @ field @ _correlator(x / config.noise_length)
    return config.noise * field.reshape(config.frames, 2, -1).transpose(0, 2, 1)


def artefacts(config: SimulationConfig, protocol: int, points: np.ndarray, load: np.ndarray) -> np.ndarray:
    """(F, N, 2) for one protocol's F loads. Their places do not depend on the grid.

    Where neither axis dominates, the patches take x and y in turn.
    """
    random = np.random.default_rng([config.seed, 1, protocol])
    ratio_x, ratio_y = config.protocols[protocol]
    width = _PATCH_WIDTH * min(config.window)
    at_rest = np.zeros_like(points)
    for patch in range(config.artefacts):
        axis = patch % 2 if ratio_x == ratio_y else int(ratio_y > ratio_x)
        offset = points - np.divide(config.size, 2) - random.uniform(-0.3, 0.3, 2) * config.window
        bell = np.exp(-np.sum(offset**2, axis=1) / (2 * width**2))
        at_rest[:, axis] -= config.artefact_strain * offset[:, axis] * bell
    return np.exp(-load / _FADING_LOAD)[:, None, None] * at_rest


def _correlator(coordinates: np.ndarray) -> np.ndarray:
    """The symmetric square root of the correlation matrix exp(-distance^2)."""
    values, vectors = np.linalg.eigh(np.exp(-(np.subtract.outer(coordinates, coordinates) ** 2)))
    return (vectors * np.sqrt(values.clip(min=0))) @ vectors.T
