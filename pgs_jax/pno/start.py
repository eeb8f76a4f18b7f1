"""First guesses of the fibre field. Training tries each briefly, since a wrong one is a local minimum."""

import copy

import jax
import numpy as np

from pgs_jax.pno.dataset import Dataset
from pgs_jax.pno.material import PNO, on_device
from pgs_jax.pno.networks import CosineAngle, parameter


def fibre_guess(dataset: Dataset) -> np.ndarray:
    """(G,) the doubled angle as a complex number: fibres lie where stress is high and strain is low."""
    strain, count = dataset.strain, len(dataset.strain)
    size = np.sqrt((strain**2 @ (1, 1, 2)).mean(axis=1))
    strain_bias = (strain @ (1, -1, 2j)).sum(axis=0) / size.sum()
    stress = dataset.frames.stress[:count][dataset.frames.stress_weight[:count].all(axis=1)]
    stress_bias = (stress @ (1, -1)).sum() / max(np.linalg.norm(stress, axis=1).sum(), 1e-12)
    return stress_bias - strain_bias / 2


def starts(material: PNO, dataset: Dataset) -> list[PNO]:
    """The guessed field, then uniform ones, so that one is within 30 degrees of any mean direction."""
    guess = fibre_guess(dataset)
    mean = float(np.angle(guess.mean())) / 2
    uniform = [_turned(material, mean + turn) for turn in np.radians([0, 60, 120])]
    if not (isinstance(material.angle, CosineAngle) and material.angle.weights.size):
        return uniform
    positions = dataset.grid.unit_positions(dataset.grid.nodes)
    features = np.asarray(_features(*on_device((material, positions), np.float32)), float)
    # Smoothed as a vector first, as an angle has no mean where it wraps.
    vector = guess.mean() + features @ _ridge(features, guess - guess.mean())
    weights = _ridge(features, np.angle(vector * np.exp(-2j * mean)) / 2)
    field = _turned(material, mean)
    field.angle.weights = parameter(weights)
    return [field, *uniform]


def isotropic(material: PNO) -> PNO:
    material = copy.deepcopy(material)
    material.kernel.harmonics = parameter(np.zeros(2))
    return material


def _turned(material: PNO, angle: float) -> PNO:
    material = copy.deepcopy(material)
    material.angle.mean = parameter(angle)
    return material


def _ridge(features: np.ndarray, values: np.ndarray) -> np.ndarray:
    normal = features.T @ features + 3e-3 * len(features) * np.eye(features.shape[1])
    return np.linalg.solve(normal, features.T @ values)


_features = jax.jit(lambda material, positions: material.angle.features(positions))
