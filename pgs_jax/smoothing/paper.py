"""The paper preset: a fixed coarse basis, no other penalty, every frame on its own."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pgs_jax.errors import PgsError
from pgs_jax.rk.basis import Basis
from pgs_jax.rk.cloud import point_spacing
from pgs_jax.smoothing.algorithm import Frame, Solver
from pgs_jax.smoothing.batching import batch_size, map_frames, minimise, replicate
from pgs_jax.smoothing.config import SmoothConfig
from pgs_jax.smoothing.dense import DenseSpace, Metric, least_squares
from pgs_jax.smoothing.fit import GAUGE_PER_SPACING, Fit
from pgs_jax.smoothing.series import split
from pgs_jax.smoothing.support import Neighbours

_WINDOW = 6.0
"""Lengths are scaled to the paper's 6 mm window, in which its Adam rate is stated."""
_ROUNDING = 1e-2
_MOST_ENTRIES = 40_000_000
_CHUNK_VALUES = 2**19


class PaperPreset:
    def __init__(self, points: np.ndarray, config: SmoothConfig, solver: Solver) -> None:
        """Set up for points (n, 2)."""
        self.config, self.solver = config, solver
        self.beta = 100.0 if config.beta is None else config.beta
        self.basis = Basis.around(
            points,
            nodes=config.nodes or (10, 10),
            support=config.support or 3.1,
            order=config.order,
            window="radial",
        )
        self.scale = np.ptp(points, axis=0).max() / _WINDOW
        self.neighbours = Neighbours(points)
        self.settings: dict[str, Any] = {"beta": self.beta}

        values, slopes = self._shape_functions(points)
        reached = np.abs(values).max(axis=0) > 0
        orthonormal, singular, rotation = np.linalg.svd(values[:, reached], full_matrices=False)
        if len(singular) < reached.sum() or singular[-1] < 1e-9 * singular[0]:
            raise self._too_many_nodes(len(points))
        self.to_coefficients = np.zeros((len(singular), self.basis.size))
        self.to_coefficients[:, reached] = rotation / singular[:, None]
        whitened = slopes @ self.to_coefficients.T
        self.typical_variance = np.median(np.sum(whitened**2, axis=2))
        if self.typical_variance > 50 * (self.scale / point_spacing(points)) ** 2:
            raise self._too_many_nodes(len(points))  # ten times the noise of finite differences
        # First-order optimisers move the nodal coefficients, as in the paper; their rates mean nothing else.
        space = (
            DenseSpace(whitened, None)
            if solver.second_order
            else DenseSpace(slopes[..., reached], rotation.T * singular)
        )
        self.space, self.shared = replicate(self._cast((space, (orthonormal, whitened))))
        self.batch = batch_size(len(points) * 16, 32)

    def chunks(self, protocols: list[np.ndarray]) -> list[np.ndarray]:
        most = _CHUNK_VALUES // max(len(self.neighbours.points), self.basis.size**2 // 8)
        return split(np.sort(np.concatenate(protocols)), max(1, most))

    def fit(self, displacement: np.ndarray) -> Fit:
        tracked = ~np.isnan(displacement[..., 0])
        # Taking out the translation first keeps float32 digits for the strain.
        shift = np.nanmean(displacement, axis=1, keepdims=True)
        frames = self._cast(((displacement - shift) / self.scale, None if tracked.all() else tracked))
        batch = self.batch if tracked.all() else batch_size(self.shared[1].size, 32)
        weights, metric, covariance = map_frames(_fit_frame, self.shared, frames, batch=batch)
        fitted, gradient = map_frames(_evaluate, self.shared, (weights,), batch=self.batch)

        loss_u = np.nansum((fitted - frames[0]) ** 2, axis=(1, 2), dtype=float)
        spare = tracked.sum(axis=1) - weights.shape[2]
        noise = np.sqrt(loss_u / (2 * np.where(spare > 0, spare, np.nan)))
        # Where lost points leave the basis loose, the gradient is the ridge's and not the data's.
        firm = covariance[..., :2].max(axis=2) < 1e3 * self.typical_variance
        firm |= tracked.all(axis=1, keepdims=True)
        supported = self.neighbours.supported(tracked, tracked, fill_gaps=self.config.fill_gaps) & firm
        gauge = np.full(len(noise), GAUGE_PER_SPACING * self.basis.spacing.max())
        return Fit(
            coefficients=self._coefficients(weights) + shift,
            displacement=fitted * self.scale + shift,
            gradient=gradient.astype(float),
            covariance=covariance * noise[:, None, None] ** 2,
            supported=supported,
            outlier=np.zeros_like(tracked),
            diagnostics={"noise": noise * self.scale, "gauge_length": gauge},
            metric=(loss_u, metric),
        )

    def frames(self, fit: Fit, axes: np.ndarray) -> Frame:
        """The stack of problems that Algorithm 1 solves for a fit."""
        loss_u, metric = fit.metric
        floor = fit.supported.shape[1] * (1e-7 * _WINDOW) ** 2  # exact data has no misfit to scale beta by
        mask = fit.supported[:, None, :] & axes[:, :, None]
        return self._cast(
            Frame(
                np.moveaxis(fit.gradient, 1, 3),
                mask,
                np.maximum(loss_u, floor),
                np.full(len(axes), self.beta),
                metric,
            )
        )

    def constrain(self, fit: Fit, axes: np.ndarray) -> tuple[Fit, np.ndarray, np.ndarray]:
        solver, capacities = self.solver, ()
        if solver.second_order:
            corners = bool(axes.all(axis=1).any())
            solver = dataclasses.replace(solver, rounding=_ROUNDING * corners)
            rows = fit.supported.shape[1] * (1 + corners)
            capacities = (*(32 * 3**n for n in range(12) if 32 * 3**n < 0.7 * rows), rows)
        states = minimise(self.space, self.frames(fit, axes), solver, batch=self.batch, capacities=capacities)
        weights = np.asarray(states.params)
        if self.space.lift is not None:
            weights = weights @ np.asarray(self.space.lift)
        moved, turned = map_frames(_evaluate, self.shared, (weights,), batch=self.batch)
        fit = fit._replace(
            coefficients=fit.coefficients + self._coefficients(weights),
            displacement=fit.displacement + moved * self.scale,
            gradient=fit.gradient + turned,
        )
        return fit, np.asarray(states.steps), np.asarray(states.stop)

    def _shape_functions(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values (n, M) and gradients (2, n, M) in scaled lengths."""
        if self.basis.size > 4 * len(points):
            raise self._too_many_nodes(len(points))
        if self.basis.size * max(len(points), 8 * self.basis.size) > _MOST_ENTRIES:
            raise PgsError(
                f"the paper preset is dense, and {len(points):,} points by {self.basis.size:,} nodes is too "
                "large for it. Use fewer --nodes, or --preset auto, which is sparse."
            )
        shapes = self.basis.at(points)
        if np.isnan(shapes.values).any():
            raise PgsError(
                f"the support {self.basis.support:g} is too small: some points reach too few nodes for a "
                f"basis of order {self.basis.order}. Raise --support to {self.basis.order + 0.6:g} or more, "
                "with more --nodes a side than the order."
            )
        return shapes.values, shapes.gradients.transpose(2, 0, 1) * self.scale

    def _too_many_nodes(self, n_points: int) -> PgsError:
        nx, ny = self.basis.nodes
        return PgsError(
            f"{nx} x {ny} nodes are more than the {n_points} tracked points can fix. Give fewer --nodes, "
            "well under the points along each side, or use --preset auto, which copes with any outline."
        )

    def _coefficients(self, weights: np.ndarray) -> np.ndarray:
        return (weights @ self.to_coefficients).transpose(0, 2, 1) * self.scale

    def _cast(self, tree: Any) -> Any:
        return jax.tree.map(lambda a: a.astype(self.config.precision) if a.dtype.kind == "f" else a, tree)


def _fit_frame(
    shared: tuple[jax.Array, jax.Array], displacement: jax.Array, tracked: jax.Array | None
) -> tuple[jax.Array, Metric | None, jax.Array]:
    """Weights (2, M), their metric, and the gradient covariance (n, 3) under unit noise."""
    basis, slopes = shared
    weights, metric = least_squares(basis, displacement, tracked)
    spread = slopes if metric is None else slopes @ metric.inverse
    pairs = ((0, 0), (1, 1), (0, 1))
    return (
        weights,
        metric,
        jnp.stack([jnp.sum(spread[i] * slopes[j], axis=1) for i, j in pairs], axis=1),
    )


def _evaluate(shared: tuple[jax.Array, jax.Array], weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    basis, slopes = shared
    return basis @ weights.T, jnp.einsum("im,jnm->nij", weights, slopes)
