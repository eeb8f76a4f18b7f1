"""Smooth fibre fields."""

import numpy as np

from pgs_jax.simulate.config import SimulationConfig


def fibre_angle(config: SimulationConfig, points: np.ndarray) -> np.ndarray:
    """Radians from +x towards +y at (..., 2) points of the specimen."""
    side = np.linspace(-1, 1, 41)
    in_window = _pattern(config, np.stack(np.meshgrid(side, side), axis=-1))
    pattern = _pattern(config, (2 * points - config.size) / config.window)
    departure = (pattern - in_window.mean()) / np.abs(in_window - in_window.mean()).max()
    return np.radians(config.fibre_mean_degrees + config.fibre_variation_degrees * departure)


def _pattern(config: SimulationConfig, position: np.ndarray) -> np.ndarray:
    """Of any scale and offset; `position` is (..., 2) and runs from -1 to 1 across the window."""
    x, y = position[..., 0], position[..., 1]
    if config.fibre_pattern == "fan":
        return np.tanh(1.5 * x) + 0.3 * y
    if config.fibre_pattern == "wave":
        return np.sin(2.2 * y + 0.8 * x)
    random = np.random.default_rng(config.fibre_seed)
    wave_vectors, phases = random.normal(scale=1.2, size=(2, 8)), random.uniform(0, 2 * np.pi, 8)
    return np.cos(position @ wave_vectors + phases).sum(axis=-1)
