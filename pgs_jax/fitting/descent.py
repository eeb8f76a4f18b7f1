"""The one engine: damped Gauss-Newton steps on a robust loss, within bounds. Host code.

It knows nothing of the material or the test. A stiffness map has an unknown at every point, so its part of
the normal equations is sparse, and is eliminated first.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from pgs_jax.fitting.candidate import Candidate, Unknown
from pgs_jax.fitting.problem import Problem
from pgs_jax.fitting.residual import robust_loss
from pgs_jax.fitting.stiffness_map import MapSystem, roughness

_WAVE_PRIOR = 2e-5
"""On each term of a fibre field. The terms shrink with their frequency, so this keeps the field smooth."""


class Linearised(NamedTuple):
    """About one candidate, for its U unknowns and its fibre field's other terms."""

    unknowns: list[Unknown]
    values: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray
    weights: np.ndarray
    """Of the squares that stand for the robust loss here."""

    @property
    def priors(self) -> np.ndarray:
        return np.array([each.prior for each in self.unknowns])

    @property
    def hessian(self) -> np.ndarray:
        return self.jacobian.T @ (self.weights[:, None] * self.jacobian) + np.diag(self.priors)

    @property
    def gradient(self) -> np.ndarray:
        return self.jacobian.T @ (self.weights * self.residuals) + self.priors * self.values


def linearised(problem: Problem, candidate: Candidate, residuals: np.ndarray | None = None) -> Linearised:
    residuals = problem.residuals(candidate) if residuals is None else residuals
    jacobian = np.nan_to_num(
        problem.jacobian(candidate, problem.unknowns(candidate), residuals), posinf=0, neginf=0
    )
    unknowns, weights = (
        _all_unknowns(problem, candidate),
        problem.weights(candidate) / np.hypot(residuals, problem.knees),
    )
    return Linearised(
        unknowns, np.array([candidate.value(each) for each in unknowns]), residuals, jacobian, weights
    )


def descend(
    problem: Problem, candidate: Candidate, steps: int, *, enough: float = 1e-3, mapped: bool = False
) -> Candidate:
    """The candidate after so many steps at most, or once a step gains under a share `enough` of the loss.

    Its loss is infinite if it gives no finite stress. Its map is changed only if `mapped`.
    """
    with np.errstate(all="ignore"):  # a wild step is simply refused
        unknowns, damping = _all_unknowns(problem, candidate), 1e-4
        candidate, residuals = _scored(problem, candidate, unknowns)
        for _ in range(steps * bool(np.isfinite(candidate.loss))):
            here = linearised(problem, candidate, residuals)
            hessian, gradient = here.hessian, here.gradient
            of_map = MapSystem(problem, candidate, here.jacobian, here.weights, residuals) if mapped else None
            while True:
                trial, tried = _scored(
                    problem, _stepped(candidate, here, hessian, gradient, of_map, damping), unknowns
                )
                if candidate.loss <= trial.loss < np.inf and not mapped:
                    # Moduli and exponents trade off along bent valleys. The failed step shows the bend.
                    step = np.array([trial.value(each) for each in unknowns]) - here.values
                    bent = here._replace(residuals=tried - here.jacobian @ step).gradient
                    trial, tried = _scored(
                        problem, _stepped(candidate, here, hessian, bent, None, damping), unknowns
                    )
                if trial.loss < candidate.loss:
                    break
                if (damping := 10 * damping) > 100 or trial.loss < candidate.loss * (1 + 1e-9):
                    return candidate
            gain = 1 - trial.loss / candidate.loss
            candidate, residuals = trial._replace(history=(*candidate.history, trial.loss)), tried
            if (gain < enough and damping < 1e-2) or candidate.loss < 1e-14:
                break
            damping = max(damping / 8, 1e-12)
    return candidate


def _all_unknowns(problem: Problem, candidate: Candidate) -> list[Unknown]:
    prior, terms = _WAVE_PRIOR * problem.fibre_smoothing, len(candidate.angle)
    terms = terms if terms > 1 and problem.shows_field else 1
    return problem.unknowns(candidate) + [Unknown("angle", k, prior=prior) for k in range(1, terms)]


def _scored(problem: Problem, candidate: Candidate, unknowns: list[Unknown]) -> tuple[Candidate, np.ndarray]:
    residuals = problem.residuals(candidate)
    loss = robust_loss(residuals, problem.weights(candidate), problem.knees)
    loss += sum(each.prior * candidate.value(each) ** 2 / 2 for each in unknowns if each.prior)
    loss += (
        0
        if candidate.log_stiffness is None
        else roughness(problem.experiment.region, candidate.log_stiffness)
    )
    return candidate._replace(loss=float(loss) if np.isfinite(loss) else np.inf), residuals


def _stepped(
    candidate: Candidate,
    here: Linearised,
    hessian: np.ndarray,
    gradient: np.ndarray,
    of_map: Any,
    damping: float,
) -> Candidate:
    # Damping goes by the Jacobian, so alone it would not hold back an unknown that has no effect just here,
    # such as the spread of two fibre families that coincide. Its wild step would then spoil every trial.
    least_curvature = candidate.loss / np.maximum(np.abs(here.values), 1) ** 2
    sizes = np.sqrt(np.maximum(hessian.diagonal(), least_curvature) + 1e-300)
    hessian = hessian + np.diag(damping * sizes**2)
    if of_map is not None:
        hessian, gradient, map_after = of_map.eliminated(hessian, gradient, damping)
        candidate = candidate._replace(log_stiffness=None)
    low, high = np.array([(each.low, each.high) for each in here.unknowns]).T
    room = (low - here.values) * sizes, (high - here.values) * sizes
    step = _bounded_step(hessian / np.outer(sizes, sizes), gradient / sizes, *room) / sizes
    candidate = candidate.with_values(here.unknowns, np.clip(here.values + step, low, high))
    return candidate if of_map is None else candidate._replace(log_stiffness=map_after(step))


def _bounded_step(hessian: np.ndarray, gradient: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The least of a quadratic within bounds. Most steps need only hold what already presses on one."""
    step, free = np.zeros(len(gradient)), ~((low >= 0) & (gradient > 0) | (high <= 0) & (gradient < 0))
    if not (np.isfinite(hessian).all() and np.isfinite(gradient).all()):
        return step
    step[free] = np.linalg.solve(hessian[free][:, free] + 1e-14 * np.eye(free.sum()), -gradient[free])
    if np.all((low <= step) & (step <= high)):
        return step
    values, vectors = np.linalg.eigh(hessian)
    roots = np.sqrt(np.maximum(values, 1e-13))
    matrix, target = roots[:, None] * vectors.T, -(vectors.T @ gradient) / roots
    return scipy.optimize.lsq_linear(matrix, target, (low, np.maximum(high, low + 1e-200)), "bvls").x
