"""How well a test fixes a fitted law. Host code.

Frames are not independent, so the variance is the sum of four parts: a jackknife over runs of frames, one
over blocks of the specimen, the error of the reference frame and of the load's zero, which every frame
shares, and the effect of blurring the field by one more point spacing.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.stats

from pgs_jax.laws.residuals import Objective, Stack

_RUNS, _BLOCKS, _DRAWS = 12, 4, 12
_NUDGE = 1e-3
_SLACK = 0.01
"""No real material follows a law more closely than this share of its stress."""


class Spread(NamedTuple):
    """(K,) for the parameters, then the mean direction if there is one."""

    half_width: np.ndarray
    """Of the 95% interval."""
    slack: np.ndarray
    """How far each can move, the others following, before the fit changes by 1% of the stress."""


def spread_of(objective: Objective, unknowns: np.ndarray, numbers: np.ndarray) -> Spread:
    """`numbers` (T,) are the stack's frames in the test."""
    stack, residuals = objective.stack, objective.residuals(unknowns)
    root = np.sqrt(objective.robust_weights(residuals))
    rows, misses = root[:, None] * objective.slopes(unknowns), root * residuals
    hessian = rows.T @ rows + objective.prior.T @ objective.prior
    # A parameter with no effect at all must come out loose, and not singular.
    hessian += np.diag(1e-12 * hessian.diagonal() + 1e-24 * hessian.diagonal().max())
    sizes = np.sqrt(hessian.diagonal())
    reported = np.eye(len(unknowns))[: objective.count + bool(objective.features.size)]
    reported[objective.count :, objective.count :] = objective.features[stack.experiment.region.used].mean(0)

    def response(matrix: np.ndarray, pull: np.ndarray) -> np.ndarray:
        return (reported / sizes) @ np.linalg.solve(matrix / np.outer(sizes, sizes), (pull.T / sizes).T)

    def moved_by(other: Objective) -> np.ndarray:
        return response(hessian, rows.T @ (root * np.nan_to_num(other.residuals(unknowns) - residuals)))

    variance = np.zeros(len(reported))
    runs, blocks = _clusters(stack)
    for labels in (runs, blocks):
        for label in np.unique(labels[labels >= 0]):
            part, its = rows[labels == label], misses[labels == label]
            variance += response(hessian - 0.999 * part.T @ part, part.T @ its) ** 2
    shared = [moved_by(each) / _NUDGE for each in _shared_errors(objective, residuals, numbers)]
    inverse = np.abs(response(hessian, reported.T).diagonal())
    variance += np.mean(np.square(shared), axis=0) + 1e-12 * inverse
    quantile = scipy.stats.t.ppf(0.975, max(runs.max(), 1))
    return Spread(
        np.hypot(quantile * np.sqrt(variance), moved_by(_blurred(objective))),
        _SLACK * np.sqrt(inverse * np.sum(root[-stack.load_rows :] ** 2)),
    )


def _clusters(stack: Stack) -> tuple[np.ndarray, np.ndarray]:
    """(R,) each residual's run of frames, and its block of the specimen; -1 for none."""
    reach, count = stack.experiment.wide_bumps.reach, len(stack.frames)
    run = np.arange(count) * min(_RUNS, count) // count
    ranks = (reach @ stack.experiment.region.points).argsort(axis=0).argsort(axis=0)
    column, row = ranks.T * _BLOCKS // max(len(ranks), 1)
    return (
        np.r_[np.tile(np.repeat(run, len(ranks)), 2), np.repeat(run, len(stack.loads.axis))],
        np.r_[np.tile(_BLOCKS * row + column, 2 * count), np.full(stack.load_rows, -1)],
    )


def _shared_errors(objective: Objective, residuals: np.ndarray, numbers: np.ndarray) -> list[Objective]:
    """Draws of the errors that all frames share, scaled by `_NUDGE` so that their effect is linear.

    The reference frame and the tare are off by the noise of one frame, and the loads by as much as cuts
    differ.
    """
    stack, random = objective.stack, np.random.default_rng(0)
    experiment, axis = stack.experiment, stack.experiment.loads.axis
    jitter = np.abs(np.diff(experiment.nominal, 3, axis=0)) / experiment.stress_scale
    tare = np.median(jitter[jitter > 0]) * 1.48 / np.sqrt(20) if (jitter > 0).any() else 0.0
    missed = residuals[-stack.load_rows :].reshape(len(numbers), -1)[:, : len(axis)].mean(axis=0)
    share = [missed[axis == j].std() / np.sqrt(np.sum(axis == j) / 2) if j in axis else 0 for j in (0, 1)]
    draws, noise = [], np.median(experiment.noise[numbers])
    for _ in range(_DRAWS):
        change = experiment.gradient_of(_NUDGE * noise * random.normal(size=experiment.region.points.shape))
        offset, gain = _NUDGE * random.normal(size=(2, 2)) * [[tare, tare], share]
        frames = [
            frame._replace(
                gradient=frame.gradient + np.nan_to_num(change) * frame.known[:, None, None],
                nominal=frame.nominal + offset + gain * frame.load,
            )
            for frame in stack.frames
        ]
        draws.append(dataclasses.replace(objective, stack=Stack(experiment, frames)))
    return draws


def _blurred(objective: Objective) -> Objective:
    stack, region = objective.stack, objective.stack.experiment.region

    def blur(values: np.ndarray, known: np.ndarray) -> np.ndarray:
        values = values.copy()
        marked = np.where(known, values.T, np.nan).T
        blurred = region.at_points(marked[region.corners].mean(axis=1))
        return np.where(np.isnan(blurred), values, blurred)

    frames = [frame._replace(gradient=blur(frame.gradient, frame.known)) for frame in stack.frames]
    stiffness = blur(objective.stiffness, region.used)
    return dataclasses.replace(objective, stack=Stack(stack.experiment, frames), stiffness=stiffness)
