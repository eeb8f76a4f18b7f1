"""Find one law's parameters, direction and stiffness map, from several starts. Host code."""

import dataclasses

import numpy as np

from pgs_jax.errors import PgsError
from pgs_jax.kinematics import green_lagrange
from pgs_jax.laws.constitutive import constitutive
from pgs_jax.laws.energies import ENERGIES, Energy
from pgs_jax.laws.residuals import Objective, Stack
from pgs_jax.specimen.fibre_field import features_on
from pgs_jax.specimen.fitting import Guess, Problem, fibre_guess, fitted_angle

_TRIALS, _TRIAL_STEPS, _STEPS = 3, 10, 120
_FEW = 2000


def best_fit(
    energy: Energy, stack: Stack, fibres: bool, stiffness_map: bool, rival: float
) -> tuple[Objective, np.ndarray]:
    """The unknowns (P + W,), with moduli in the stress scale, and the objective that they minimise.

    A law that is still far above a `rival` loss after its trials is not polished.
    """
    region = stack.experiment.region
    ones = np.ones(len(region.points))
    objective = Objective(energy, stack, ones[:, None][:, : int(energy.directed)], ones)
    unknowns = _best_of(objective, _starts(objective))
    if fibres and (energy.directed or energy is ENERGIES["fung"]):
        objective = dataclasses.replace(objective, features=features_on(region))
        unknowns = _best_of(objective, _field_starts(objective, unknowns))
    if stiffness_map:
        objective, unknowns = _with_map(objective, unknowns)
    if stiffness_map or objective.loss(unknowns) < 2 * rival:
        unknowns = objective.minimise(unknowns, _STEPS if objective.features.shape[1] < 2 else 30)[1]
    return objective, _in_usual_order(energy, unknowns)


def _best_of(objective: Objective, starts: list[np.ndarray]) -> np.ndarray:
    # With few points, every start can be followed to its end, and so tell close minima apart.
    trials, steps = (None, _STEPS) if len(objective.stack.gradient) <= _FEW else (_TRIALS, _TRIAL_STEPS)
    loss, unknowns = min((objective.minimise(start, steps) for start in starts[:trials]), key=_first)
    if not np.isfinite(loss):
        raise PgsError(
            f"{objective.energy.name} gives no finite stress at this test's strains from any start."
        )
    return unknowns


def _starts(objective: Objective) -> list[np.ndarray]:
    energy = objective.energy
    shapes = np.array(np.broadcast_arrays(*map(np.atleast_1d, energy.shapes.values())), float).T
    directions = np.radians(np.arange(5, 180, 15))[:, None] if energy.directed else np.empty((1, 0))
    starts = [
        min(
            (
                objective.with_best_moduli(np.r_[np.ones(len(energy.moduli)), shape, angle])
                for angle in directions
            ),
            key=_first,
        )
        for shape in (shapes if energy.shapes else np.empty((1, 0)))
    ]
    return [unknowns for _, unknowns in sorted(starts, key=_first)]


def _field_starts(objective: Objective, uniform: np.ndarray) -> list[np.ndarray]:
    """The uniform fit, and a field read off the strains with that fit's parameters and with fresh ones."""
    frames, energy = objective.stack.frames, objective.energy
    strain = np.array([green_lagrange(frame.gradient - np.eye(2)) for frame in frames])
    field = fitted_angle(objective.features, fibre_guess(strain, np.array([each.nominal for each in frames])))
    fresh = np.r_[np.ones(len(energy.moduli)), [np.median(each) for each in energy.shapes.values()], field]
    return [np.pad(uniform, (0, len(fresh) - len(uniform))), objective.with_best_moduli(fresh)[1]]


def _with_map(objective: Objective, unknowns: np.ndarray) -> tuple[Objective, np.ndarray]:
    """The map has too many unknowns for a dense solver, so it takes the sparse one that training uses."""
    experiment, count, directed = objective.stack.experiment, objective.count, bool(objective.features.size)
    region, frames = experiment.region, objective.stack.frames
    features = objective.features if directed else np.ones((len(region.points), 1))
    law, frames = constitutive(objective.energy), frames[:: -(-len(frames) // 12)]
    problem = Problem(law, region, experiment.narrow_bumps, experiment.loads, frames, features, 1.0, True)
    angle = unknowns[count:] if directed else np.zeros(1)
    found = problem.improve(
        Guess(unknowns[:count], angle, np.zeros(len(features)), np.ones(count, bool), directed), 25
    )
    level = np.median(found.log_stiffness[region.used])
    unknowns = np.r_[found.constants, found.angle if directed else []]
    unknowns[: len(objective.energy.moduli)] *= np.exp(level)
    return dataclasses.replace(objective, stiffness=np.exp(found.log_stiffness - level)), unknowns


def _in_usual_order(energy: Energy, unknowns: np.ndarray) -> np.ndarray:
    """One of the ways to write the same material."""
    if energy is ENERGIES["ogden"] and unknowns[2] < unknowns[3]:
        return unknowns[[1, 0, 3, 2]]
    if energy is ENERGIES["holzapfel-2"] and unknowns[4] > 45:
        return np.r_[unknowns[:4], 90 - unknowns[4], unknowns[5] + np.pi / 2, unknowns[6:]]
    return unknowns


def _first(pair: tuple[float, np.ndarray]) -> float:
    return pair[0]
