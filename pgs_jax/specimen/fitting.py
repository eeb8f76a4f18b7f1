"""Fit a stress law, its fibre field and a stiffness map to the balance of forces. Host code.

No solve is needed: deformation comes from the measured field. The loss is the mean size of the residuals, so
that a few wrong points do not matter, and it is minimised by damped Gauss-Newton with reweighting.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

from pgs_jax.specimen.balance import Balance, Frame
from pgs_jax.specimen.loads import Loads
from pgs_jax.specimen.region import Region
from pgs_jax.specimen.virtual_work import Bumps

LOAD_WEIGHT = 0.3
_ROUNDED, _FLAT = 2e-3, 2e-2
"""The residual, and the step in log stiffness, under which the loss is quadratic."""
_VARIATION = 0.04
"""The weight of the map's total variation, which lets it keep sharp edges."""
_SMOOTHING = 1e-5
_MOST_CONTRAST = 100.0
"""Over the median. A part that hardly strains has no measurable stiffness, and would take all the load."""


class Constitutive(NamedTuple):
    """A law with P constants. Both functions take F (N, 2, 2), fibre angles (N,) and the constants."""

    stress: Callable[..., Any]
    """Gives first Piola-Kirchhoff stress (N, 2, 2), in the stress scale."""
    slopes: Callable[..., Any]
    """Gives its derivatives by the constants (N, 2, 2, P) and by the angle (N, 2, 2)."""
    lower: np.ndarray
    upper: np.ndarray


class Guess(NamedTuple):
    constants: np.ndarray
    """(P,)"""
    angle: np.ndarray
    """(W,) the mean fibre angle, then the other terms of its field."""
    log_stiffness: np.ndarray
    """(N,)"""
    free: np.ndarray
    """(P,) the constants that are fitted."""
    directed: bool
    """Whether the angle is fitted."""
    loss: float = np.inf
    history: tuple[float, ...] = ()


class _MapSystem(NamedTuple):
    """The map's part of the normal equations. Its Hessian is sparse + wide' wide."""

    sparse: Any
    wide: np.ndarray
    coupling: np.ndarray
    slope: np.ndarray


@dataclass(frozen=True, eq=False)
class Problem:
    law: Constitutive
    region: Region
    bumps: Bumps
    loads: Loads
    frames: list[Frame]
    features: np.ndarray
    """(N, W) the terms of the fibre field at each point; the first is 1."""
    fibre_smoothing: float
    stiffness_map: bool

    @cached_property
    def row_weights(self) -> np.ndarray:
        counts = np.array([2 * self.bumps.reach.shape[0], len(self.loads.axis)])
        return np.repeat([1, LOAD_WEIGHT] / np.maximum(counts, 1), counts)

    def stresses(self, guess: Guess, frames: list[Frame] | None = None) -> list[np.ndarray]:
        """(N, 2, 2) in each of the problem's frames, or of others."""
        angle, stiffness = self.features @ guess.angle, np.exp(guess.log_stiffness)[:, None, None]
        return [
            stiffness * np.asarray(self.law.stress(frame.gradient, angle, guess.constants))
            for frame in frames or self.frames
        ]

    def balances(self, guess: Guess, frames: list[Frame] | None = None) -> list[Balance]:
        pairs = zip(frames or self.frames, self.stresses(guess, frames), strict=True)
        return [Balance(self.bumps, self.loads, *pair) for pair in pairs]

    def misfit(self, balances: list[Balance]) -> float:
        return float(
            np.mean([self.row_weights @ (np.hypot(each.residuals, _ROUNDED) - _ROUNDED) for each in balances])
        )

    def slopes(self, guess: Guess, frame: Frame, balance: Balance) -> np.ndarray:
        """A frame's residuals by the free constants, and then by the angle's terms if they are fitted."""
        stiffness = np.exp(guess.log_stiffness)[:, None, None]
        by_constant, by_angle = map(
            np.asarray, self.law.slopes(frame.gradient, self.features @ guess.angle, guess.constants)
        )
        rows = balance.slopes(stiffness[..., None] * by_constant[..., guess.free])
        return (
            np.hstack([rows, balance.local_slopes(stiffness * by_angle) @ self.features])
            if guess.directed
            else rows
        )

    def improve(self, guess: Guess, steps: int) -> Guess:
        balances, damping = self.balances(guess), 1e-4
        guess = guess._replace(loss=self._loss(guess, balances))
        for _ in range(steps):
            system = self._linearise(guess, balances)
            while True:
                trial = self._step(guess, *system, damping)
                with np.errstate(over="ignore", invalid="ignore"):  # a wild step is simply refused
                    loss = self._loss(trial, tried := self.balances(trial))
                if loss < guess.loss:
                    break
                if (damping := 8 * damping) > 100:
                    return guess
            gain, damping = 1 - loss / guess.loss, max(damping / 5, 1e-7)
            guess, balances = trial._replace(loss=loss, history=(*guess.history, loss)), tried
            if gain < 1e-3:
                break
        return guess

    @cached_property
    def _steps_of_map(self) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
        """(E, N) the map's change over one spacing, along x and along y."""
        along_x, along_y = (
            self.region.matrix(self.region.spacing * self.region.slopes[..., j]) for j in (0, 1)
        )
        return along_x, along_y

    def _variation(self, guess: Guess) -> np.ndarray:
        """(E,)"""
        return np.sqrt(sum((steps @ guess.log_stiffness) ** 2 for steps in self._steps_of_map) + _FLAT**2)

    def _loss(self, guess: Guess, balances: list[Balance]) -> float:
        prior = _SMOOTHING * self.fibre_smoothing * np.sum(guess.angle[1:] ** 2)
        loss = (
            self.misfit(balances)
            + prior
            + _VARIATION * np.average(self._variation(guess) - _FLAT, weights=self.region.area)
        )
        return float(loss) if np.isfinite(loss) else np.inf

    def _linearise(
        self, guess: Guess, balances: list[Balance]
    ) -> tuple[np.ndarray, np.ndarray, _MapSystem | None]:
        """The normal equations: the Hessian and slope of the law and the angle, and the map's part."""
        count, size, cuts = (
            guess.free.sum() + guess.directed * len(guess.angle),
            len(self.features),
            len(self.loads.axis),
        )
        hessian, slope = np.zeros((count, count)), np.zeros(count)
        coupling, map_slope, map_rows = np.zeros((size, count)), np.zeros(size), []
        for frame, balance in zip(self.frames, balances, strict=True):
            residuals = balance.residuals
            root = np.sqrt(self.row_weights / np.hypot(residuals, _ROUNDED) / len(balances))
            rows, residuals = root[:, None] * self.slopes(guess, frame, balance), root * residuals
            hessian, slope = hessian + rows.T @ rows, slope + rows.T @ residuals
            if self.stiffness_map:
                local = (scipy.sparse.diags_array(root) @ balance.local_slopes(balance.stress)).tocsr()
                coupling, map_slope = coupling + local.T @ rows, map_slope + local.T @ residuals
                map_rows.append(local)
        if guess.directed:
            waves, prior = np.arange(guess.free.sum() + 1, count), 2 * _SMOOTHING * self.fibre_smoothing
            hessian[waves, waves] += prior
            slope[waves] += prior * guess.angle[1:]
        if not self.stiffness_map:
            return hessian, slope, None
        stiff = scipy.sparse.diags_array(
            _VARIATION * self.region.area / self.region.area.sum() / self._variation(guess)
        )
        flatten = sum(steps.T @ stiff @ steps for steps in self._steps_of_map)
        # A load sums over much of the specimen, so its rows are kept apart from the sparse ones.
        sparse = scipy.sparse.vstack([rows[:-cuts] for rows in map_rows])
        wide = scipy.sparse.vstack([rows[-cuts:] for rows in map_rows]).toarray()
        return (
            hessian,
            slope,
            _MapSystem(
                sparse.T @ sparse + flatten, wide, coupling, map_slope + flatten @ guess.log_stiffness
            ),
        )

    def _step(
        self, guess: Guess, hessian: np.ndarray, slope: np.ndarray, of_map: _MapSystem | None, damping: float
    ) -> Guess:
        """The damped step within the law's bounds. The map is eliminated first."""
        sizes = np.sqrt(hessian.diagonal() + 1e-12 * hessian.diagonal().max() + 1e-300)
        hessian = hessian + np.diag((damping + 1e-10) * sizes**2)
        solved = np.zeros((len(self.features), 1 + len(slope)))
        if of_map is not None:
            sparse, wide, coupling, map_slope = of_map
            # The least damping also fixes the map's level, which the law could take up.
            ridge = (damping + 1e-6) * sparse.diagonal().mean() * scipy.sparse.eye_array(len(solved))
            solve = scipy.sparse.linalg.splu(
                (sparse + ridge).tocsc(),
                "MMD_AT_PLUS_A",
                diag_pivot_thresh=0,
                options={"SymmetricMode": True},
            ).solve
            solved, spread = solve(np.column_stack([map_slope, coupling])), solve(wide.T)
            solved -= spread @ np.linalg.solve(np.eye(len(wide)) + wide @ spread, wide @ solved)
            hessian, slope = hessian - coupling.T @ solved[:, 1:], slope - coupling.T @ solved[:, 0]
        count, values, vectors = guess.free.sum(), *np.linalg.eigh(hessian / np.outer(sizes, sizes))
        roots, bounds = np.sqrt(np.maximum(values, 1e-13)), np.outer([-np.inf, np.inf], sizes)
        bounds[:, :count] = (np.array([self.law.lower, self.law.upper]) - guess.constants)[
            :, guess.free
        ] * sizes[:count]
        step = (
            scipy.optimize.lsq_linear(
                roots[:, None] * vectors.T, -(vectors.T @ (slope / sizes)) / roots, tuple(bounds), "bvls"
            ).x
            / sizes
        )
        constants = guess.constants.copy()
        constants[guess.free] += step[:count]
        log_stiffness = guess.log_stiffness - np.clip(solved[:, 0] + solved[:, 1:] @ step, -1.5, 1.5)
        level = np.median(log_stiffness[self.region.used])
        return guess._replace(
            constants=np.clip(constants, self.law.lower, self.law.upper),
            angle=guess.angle + step[count:] if guess.directed else guess.angle,
            log_stiffness=log_stiffness.clip(level - np.log(_MOST_CONTRAST), level + np.log(_MOST_CONTRAST)),
        )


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
