"""The constraint on a sparse basis: Algorithm 1 with banded solves.

A correction for E11 moves material along the deformed x axis, and next to nothing across it. So each axis is
corrected by one scalar field along that direction, which costs an eighth of a solve for both components.
The cost of a correction is the rise in the penalised misfit, so it is as smooth as the fit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pgs_jax.kinematics import area_ratio, deformation_gradient, green_lagrange
from pgs_jax.smoothing.auto import banded
from pgs_jax.smoothing.auto.smoother import Smoother, System
from pgs_jax.smoothing.auto.tiles import accumulate, differentiate, interpolate
from pgs_jax.smoothing.batching import batch_size, replicate, side_by_side, take
from pgs_jax.smoothing.fit import Fit
from pgs_jax.smoothing.method.algorithm import Frame, Solver, State, Stop
from pgs_jax.smoothing.method.strain_loss import Rows
from pgs_jax.smoothing.minimising import minimise

TOLERANCE = 1e-5
"""The most negative strain that counts as meeting the constraint."""
_STIFFNESS = 300.0
"""Unless beta is given, one sweep shrinks a violation by about this factor."""
_MOST_SWEEPS, _WORTH_SHARING = 6, 16
_SHORTEST = 1.0
"""The finest correction, in node spacings. Finer ones push the error out to the edges."""


class Metric(NamedTuple):
    weight: Any
    """() the frame's lambda."""
    axis: Any
    """(2,) one-hot: the axis being corrected."""
    direction: Any
    """(C,) the unit vector that the correction moves along."""


class SparseSpace(NamedTuple):
    """Parameters are the coefficients (M,) of one scalar field, in node spacings."""

    system: System

    def zeros(self, frame: Frame) -> jax.Array:
        return jnp.zeros(self.system.size, self.system.gram.dtype)

    def misfit(self, frame: Frame, params: jax.Array) -> jax.Array:
        return banded.quadratic_form(self._matrix(frame), params)

    def gradient(self, frame: Frame, params: jax.Array) -> jax.Array:
        return frame.metric.direction[:, None, None] * differentiate(
            self.system.tiles, params[:, None]
        ).T.swapaxes(0, 1)

    def newton(
        self, frame: Frame, params: jax.Array, rows: Rows, beta: jax.Array, capacity: int | None
    ) -> jax.Array:
        tiles, metric = self.system.tiles, frame.metric
        gain = jnp.einsum("ijn,i,j->n", rows.sensitivity, metric.direction, metric.axis)
        slopes = tiles._replace(values=jnp.where(metric.axis[0] > 0, *tiles.slopes))
        matrix = banded.add_products(self._matrix(frame), slopes, self.system.places, beta * gain**2)
        wanted = gain[:, None] * interpolate(slopes, params[:, None]) - rows.residual[:, None]
        target = accumulate(slopes, beta * gain[:, None] * wanted, self.system.size)
        return banded.solve(banded.cholesky(matrix), target)[:, 0] - params

    def _matrix(self, frame: Frame) -> jax.Array:
        return self.system.gram + frame.metric.weight * self.system.penalty


def constrain(
    smoother: Smoother,
    fit: Fit,
    axes: np.ndarray,
    tangents: np.ndarray | None,
    solver: Solver,
    beta: float | None,
) -> tuple[Fit, np.ndarray, np.ndarray]:
    """Lift negative strain on the axes (f, 2): once with the paper's beta, or else until none is left.

    On a curved surface, the fit's gradients and the axes are along the tangents (n, 3, 2).
    """
    halved, size = smoother.halved, smoother.basis.size
    lengths, loss_u = np.maximum(fit.metric[0], _SHORTEST), fit.metric[1]
    if halved:  # corrections are smooth enough for half the nodes
        smoother, lengths = halved.smoother, lengths / 2
    system, turn = smoother.system, np.eye(2) if tangents is None else tangents[:, :2]
    if tangents is not None:
        slopes, members = jax.device_get((system.tiles.slopes, system.tiles.members))
        slopes = replicate(np.einsum("itpk,tpij->jtpk", slopes, turn[members]))
        system = system._replace(tiles=system.tiles._replace(slopes=slopes))
    padding = (0, smoother.length - smoother.n_points)
    coefficients = np.zeros((len(axes), system.size, smoother.components))
    gradient, displacement = np.array(fit.gradient), np.array(fit.displacement)
    steps, stop = np.zeros(len(axes), int), np.full(len(axes), Stop.CLEAN)

    # Where the fit folds over, its strain means nothing, and no result is given.
    watched = fit.supported & (area_ratio(deformation_gradient(gradient)) > 0)

    def compression(frames: np.ndarray) -> np.ndarray:
        mask = watched[frames, :, None] & axes[frames, None, :]
        return np.where(mask, np.maximum(-green_lagrange(gradient[frames])[..., :2], 0), 0)

    compressed = compression(np.arange(len(axes)))
    for _ in range(_MOST_SWEEPS if beta is None else 1):
        for axis, one_hot in enumerate(np.eye(2)):
            if not len(frames := np.flatnonzero(compressed[..., axis].max(axis=1) > TOLERANCE)):
                continue
            stretched = gradient[frames, :, :, axis].mean(axis=1) + np.eye(smoother.components)[axis]
            direction = stretched / np.linalg.norm(stretched, axis=1, keepdims=True)
            weight = smoother.density / smoother.stiffness(lengths[frames] ** -2.0)
            misfit = loss_u[frames] / smoother.unit**2
            # A gradient's variance under unit noise is also its compliance to the penalty.
            stiff = _STIFFNESS * 30 * smoother.density * lengths[frames] ** 4
            strength = stiff * np.sum(compressed[frames, :, axis] ** 2, axis=1) / misfit
            problems = Frame(
                np.pad(np.moveaxis(gradient[frames], 1, 3), [(0, 0)] * 3 + [padding]),
                np.pad(watched[frames], [(0, 0), padding])[:, None] & (one_hot[:, None] > 0),
                misfit,
                strength if beta is None else np.full(len(frames), beta, float),
                Metric(weight, np.tile(one_hot, (len(frames), 1)), direction),
            )
            states = _minimise(system, problems, solver)
            correction = states.params[:, :, None] * direction[:, None, :] * smoother.unit
            coefficients[frames] += correction
            displacement[frames] += smoother.values(correction)
            gradient[frames] += smoother.gradients(correction) @ turn
            compressed[frames] = compression(frames)
            steps[frames] += states.steps
            stop[frames] = np.maximum(stop[frames], states.stop)
    if beta is None:
        stop[steps > 0] = Stop.TOLERANCE
        stop[compressed.max(axis=(1, 2)) > TOLERANCE] = Stop.STEP_LIMIT
    fit = fit._replace(
        coefficients=fit.coefficients + (halved.refined(coefficients) if halved else coefficients)[:, :size],
        displacement=displacement,
        gradient=gradient,
    )
    return fit, steps, stop


def _minimise(system: System, problems: Frame, solver: Solver) -> State:
    batch = batch_size(4 * system.gram.size + 4 * system.tiles.values.size, 1)
    if not solver.second_order or len(problems.loss_u) < _WORTH_SHARING or jax.default_backend() != "cpu":
        return minimise(SparseSpace(system), problems, solver, batch=batch)
    # Each thread takes every fourth frame, since neighbours are about equally hard.
    shares = [np.arange(first, len(problems.loss_u), 4) for first in range(4)]
    states = side_by_side(
        lambda k: minimise(SparseSpace(system), take(problems, shares[k]), solver, batch=batch), range(4)
    )
    return jax.tree.map(lambda *parts: np.concatenate(parts)[np.argsort(np.concatenate(shares))], *states)
