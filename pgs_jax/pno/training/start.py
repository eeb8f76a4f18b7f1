"""First guesses of the fibre field. Training tries each briefly, since a wrong one is a local minimum."""

import copy

import numpy as np

from pgs_jax.pno.networks.material import PNO, on_device
from pgs_jax.pno.networks.modules import CosineAngle, parameter
from pgs_jax.pno.operator.bonds import BONDS
from pgs_jax.pno.training.dataset import Dataset
from pgs_jax.programs import Program
from pgs_jax.specimen.fibre_field import fibre_guess, fitted_angle

_KERNEL_BIAS = 2.5
"""Before its softplus. The material then starts about five times as stiff along its fibres, as tissue is."""


def starts(material: PNO, dataset: Dataset) -> list[PNO]:
    """The guessed field, then uniform ones, so that one is within 30 degrees of any mean direction."""
    frames, count = dataset.frames, len(dataset.strain)
    guess = fibre_guess(dataset.strain, np.where(frames.stress_weight > 0, frames.stress, np.nan)[:count])
    mean = float(np.angle(guess.mean())) / 2
    uniform = [_turned(material, mean + turn) for turn in np.radians([0, 60, 120])]
    if not (isinstance(material.angle, CosineAngle) and material.angle.weights.size):
        return uniform
    positions = dataset.grid.unit_positions(dataset.grid.nodes)
    features = np.asarray(_features(*on_device((material, positions), np.float32)), float)
    weights = fitted_angle(np.column_stack([np.ones(len(features)), features]), guess)[1:]
    field = _turned(material, mean)
    field.angle.weights = parameter(weights)
    return [field, *uniform]


def along_fibres(material: PNO, dataset: Dataset, angles: np.ndarray) -> PNO:
    """The paper's networks, with last layers fitted to angles (G,) and to a kernel stiff along them."""
    material, mean = copy.deepcopy(material), np.angle(np.exp(2j * angles).mean()) / 2
    positions = dataset.grid.unit_positions(dataset.grid.nodes).astype(np.float32)
    hidden, turns = (
        np.asarray(material.angle.network.hidden(positions)),
        np.angle(np.exp(2j * (angles - mean))) / 2,
    )
    weights = _last_layer(hidden - hidden.mean(axis=0), turns - turns.mean(), 1e-4)
    material.angle.network.weights[-1] = parameter(weights[:, None])
    material.angle.mean = parameter(mean + turns.mean() - hidden.mean(axis=0) @ weights)
    hidden = np.asarray(material.kernel.hidden(BONDS.astype(np.float32)))
    weights = _last_layer(hidden, _KERNEL_BIAS * np.cos(2 * np.arctan2(BONDS[:, 1], BONDS[:, 0])), 1e-3)
    material.kernel.network.weights[-1] = parameter(weights[:, None])
    return material


def _last_layer(hidden: np.ndarray, wanted: np.ndarray, ridge: float) -> np.ndarray:
    """(W,) for a hidden layer (n, W). Large weights would magnify every later step of the layers before."""
    hidden = hidden.astype(float)
    return np.linalg.solve(
        hidden.T @ hidden + ridge * len(hidden) * np.eye(hidden.shape[1]), hidden.T @ wanted
    )


def isotropic(material: PNO) -> PNO:
    material = copy.deepcopy(material)
    material.kernel.harmonics = parameter(np.zeros(2))
    return material


def _turned(material: PNO, angle: float) -> PNO:
    material = copy.deepcopy(material)
    material.angle.mean = parameter(angle)
    return material


_features = Program(lambda material, positions: material.angle.features(positions))
