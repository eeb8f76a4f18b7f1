"""The paper preset over many frames: the steps of `method.frame.smooth_frame`, in batches.

They are run one by one here, so that frames which have stopped can leave their batch.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from pgs_jax.rk.basis import Basis
from pgs_jax.rk.cloud import point_spacing
from pgs_jax.smoothing.auto.patches import Correlation
from pgs_jax.smoothing.batching import batch_size, map_frames, replicate
from pgs_jax.smoothing.config import SmoothConfig
from pgs_jax.smoothing.fit import GAUGE_PER_SPACING, Fit
from pgs_jax.smoothing.method.algorithm import ROUNDING, Solver
from pgs_jax.smoothing.method.frame import centred, posed
from pgs_jax.smoothing.method.least_squares import corrections, fields, least_squares
from pgs_jax.smoothing.method.space import RKSpace, paper_basis, space_on
from pgs_jax.smoothing.minimising import minimise
from pgs_jax.smoothing.neighbours import Neighbours
from pgs_jax.smoothing.series import split

_CHUNK_VALUES = 2**19


@dataclass(frozen=True, eq=False)
class PaperPlan:
    """A fixed coarse basis, no other penalty, every frame on its own."""

    config: SmoothConfig
    solver: Solver
    basis: Basis
    space: RKSpace
    """On the devices, in the run's precision."""
    scale: float
    neighbours: Neighbours
    subset: float | None
    """The distance over which any drift is correlated."""

    @property
    def settings(self) -> dict[str, Any]:
        return {"beta": 100.0 if self.config.beta is None else self.config.beta}

    @property
    def discontinuities(self) -> np.ndarray:
        return np.empty((0, 2, 2))

    def chunks(self, protocols: list[np.ndarray]) -> list[np.ndarray]:
        most = _CHUNK_VALUES // max(len(self.neighbours.points), self.basis.size**2 // 8)
        return split(np.sort(np.concatenate(protocols)), max(1, most))

    def fit(self, displacement: np.ndarray, drift: np.ndarray | None = None) -> Fit:
        tracked, (field, shift) = ~np.isnan(displacement[..., 0]), centred(displacement)
        complete = bool(tracked.all())
        batch = self._batch if complete else batch_size(self.space.slopes.size, 32)
        frames = _cast((field / self.scale,), self.config)
        fit = map_frames(least_squares, self.space, frames, batch=batch, complete=complete)
        coefficients, fitted, gradient = map_frames(fields, self.space, (fit.weights,), batch=self._batch)

        spare = tracked.sum(axis=1) - fit.weights.shape[2]
        noise = np.sqrt(fit.loss_u / (field.shape[2] * np.where(spare > 0, spare, np.nan)))
        gauge = np.full(len(noise), GAUGE_PER_SPACING * self.basis.spacing.max())
        variance = noise[:, None] ** 2
        if drift is not None:
            variance = variance + self._drift_power * self.neighbours.mean_square(drift / self.scale)
        return Fit(
            coefficients=coefficients + shift,
            displacement=fitted + shift,
            gradient=gradient.astype(float),
            covariance=fit.covariance * variance[..., None],
            spread=np.ones((len(field), field.shape[2])),
            supported=self.neighbours.supported(tracked, tracked, fill_gaps=self.config.fill_gaps) & fit.firm,
            outlier=np.zeros_like(tracked),
            diagnostics={"noise": noise * self.scale, "gauge_length": gauge},
            metric=(fit.loss_u, fit.metric),
        )

    def fit_apart(self, displacement: np.ndarray, drift: np.ndarray | None = None) -> Fit:
        return self.fit(displacement, drift)

    def fit_heights(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        fit = self.fit(z[None, :, None])
        return fit.coefficients[0, :, 0], fit.displacement[0, :, 0], fit.gradient[0, :, 0]

    def constrain(
        self, fit: Fit, axes: np.ndarray, tangents: np.ndarray | None
    ) -> tuple[Fit, np.ndarray, np.ndarray]:
        solver, capacities = self.solver, ()
        if solver.second_order:
            corners = bool(axes.all(axis=1).any())
            solver = dataclasses.replace(solver, rounding=ROUNDING * corners)
            rows = fit.supported.shape[1] * (1 + corners)
            capacities = (*(32 * 3**n for n in range(12) if 32 * 3**n < 0.7 * rows), rows)
        (loss_u, metric), beta = fit.metric, np.full(len(axes), self.settings["beta"], float)
        problems = _cast(posed(fit.gradient, fit.supported, axes, loss_u, beta, metric), self.config)
        moves = corrections(self.space, second_order=solver.second_order)
        turn = np.eye(2) if tangents is None else tangents[:, :2]
        if tangents is not None:
            moves = moves._replace(slopes=_cast(np.einsum("inm,nij->jnm", moves.slopes, turn), self.config))
        states = minimise(moves, problems, solver, batch=self._batch, capacities=capacities)
        weights = jax.device_get(moves).weights(states.params)
        coefficients, moved, turned = map_frames(fields, self.space, (weights,), batch=self._batch)
        fit = fit._replace(
            coefficients=fit.coefficients + coefficients,
            displacement=fit.displacement + moved,
            gradient=fit.gradient + turned @ turn,
        )
        return fit, np.asarray(states.steps), np.asarray(states.stop)

    @cached_property
    def _drift_power(self) -> float:
        """The variance that drift gives the fit's gradient, over that from white noise of its size."""
        if self.subset is None:
            return 1.0
        spacing = point_spacing(self.neighbours.points, 3000)
        waves = np.linspace(0, np.pi / max(self.basis.spacing.max(), spacing), 24)
        power = Correlation("box", self.subset, 0.0).power(waves, spacing)
        return float(np.average(power, weights=waves[:, None] ** 2 + waves**2))

    @property
    def _batch(self) -> int:
        return batch_size(len(self.neighbours.points) * 16, 32)


def plan_paper(points: np.ndarray, config: SmoothConfig, solver: Solver, subset: float | None) -> PaperPlan:
    """For points (n, 2), and the side of their subsets if it is known."""
    basis = paper_basis(points, config)
    space = space_on(points, basis)
    return PaperPlan(
        config, solver, basis, replicate(_cast(space, config)), float(space.scale), space.neighbours, subset
    )


def _cast(tree: Any, config: SmoothConfig) -> Any:
    return jax.tree.map(lambda leaf: leaf.astype(config.precision) if leaf.dtype.kind == "f" else leaf, tree)
