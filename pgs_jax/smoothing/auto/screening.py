"""The first pass over frames: fill lost points and take out grossly wrong ones, each frame on its own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pgs_jax.smoothing.auto.gaps import fit_around_gaps
from pgs_jax.smoothing.auto.outliers import Screen, Verdict, has_suspects
from pgs_jax.smoothing.auto.smoother import Smoother, System
from pgs_jax.smoothing.auto.tiles import accumulate, interpolate
from pgs_jax.smoothing.batching import Frames, map_frames, map_held

_GROSS = 8.0
"""In standard deviations. Milder outliers are left to the final fit, which sees them better."""
_ROUNDS, _STIFF_ROUNDS, _STIFFER = 8, 4, 3
_DIRTY = 0.02
_STRADDLING = 4.0
"""In median residuals."""


class Screened(NamedTuple):
    candidates: Frames
    """(f, n, C) the measured values, less those that straddle a crack."""
    offered: np.ndarray
    """(f, n) where there is one."""
    fields: Frames
    """(f, n, C) with no gaps."""
    trusted: np.ndarray
    """(f, n) the values that were kept."""
    disordered: np.ndarray
    """(f, n) those amid failed tracking."""
    projected: np.ndarray
    """(f, M, C) Phi' fields."""
    suspect: np.ndarray
    """(f,) the frames that had a value far from their first fit, wrong or not."""

    def uneven_part(self, points: np.ndarray) -> np.ndarray:
        """The fields (f, n, C) on the host, less their best affine motions at points (n, 2)."""
        fields = np.asarray(self.fields)
        planes = np.linalg.qr(np.column_stack([points - points.mean(axis=0), np.ones(len(points))]))[0]
        # With planes for each component, the frames are the rows of a single product.
        planes, flat = np.kron(planes, np.eye(fields.shape[2])), fields.reshape(len(fields), -1)
        flat -= flat @ planes @ planes.T
        return fields

    def judged(self, smoother: Smoother, rule: Screen, coefficients: np.ndarray, cut: float) -> Verdict:
        """Which candidates to keep, given their fit (f, M, C)."""
        kept, disordered = self.offered.copy(), self.disordered.copy()
        if rule.robust and len(
            rows := np.flatnonzero(_suspect(smoother, rule, self.candidates, coefficients, cut))
        ):
            before, fitted = (
                Verdict(self.trusted[rows], disordered[rows]),
                smoother.values(coefficients[rows]),
            )
            kept[rows], disordered[rows] = rule.judge(self.candidates[rows], fitted, before, cut)
        return Verdict(kept, disordered)

    def refilled(
        self, smoother: Smoother, coefficients: np.ndarray, trusted: np.ndarray
    ) -> tuple["Screened", np.ndarray]:
        """With a fit (f, M, C) wherever values are not trusted (f, n); and each frame's squared change."""
        frames = (coefficients, self.candidates, smoother.hold(trusted), self.fields)
        fields, projected, change = map_held(_refill, smoother.system, frames, batch=smoother.batch)
        fields, projected = fields.cut(trusted.shape[1]), np.asarray(projected)
        return self._replace(fields=fields, projected=projected, trusted=trusted), np.asarray(change)

    def of_frames(self, smoother: Smoother, rows: list[int]) -> "Screened":
        if len(rows) == len(self.suspect):
            return self
        part = {name: values[np.array(rows)] for name, values in self._asdict().items()}
        part["candidates"] = smoother.hold(part["candidates"], np.nan)
        part["fields"] = smoother.hold(part["fields"])
        return Screened(**part)

    def on(self, smoother: Smoother) -> "Screened":
        """The same verdict, with the gaps filled on other nodes."""
        if self.trusted.all():
            return self._replace(projected=smoother.project(self.fields, self.trusted))
        coefficients = fit_around_gaps(smoother, smoother.filling_level, self.candidates, self.trusted)
        return self.refilled(smoother, coefficients, self.trusted)[0]


def screen(smoother: Smoother, measured: np.ndarray, rule: Screen) -> Screened:
    """Frames (f, n, C) with lost and wild values replaced by a fit to the rest at the filling level."""
    measured = _without_straddlers(smoother, measured, rule)
    held, tracked, level = (
        smoother.hold(measured, np.nan),
        ~np.isnan(measured[..., 0]),
        smoother.filling_level,
    )
    if tracked.all():
        projected = smoother.project(held, tracked)
        coefficients = smoother.solve(level, projected)
    else:
        projected = coefficients = fit_around_gaps(smoother, level, held, tracked)
    suspect = _suspect(smoother, rule, held, coefficients, _GROSS)
    trusted, disordered = tracked.copy(), np.zeros_like(tracked)
    levels, pending = np.full(len(measured), level), np.flatnonzero(suspect & rule.robust)
    earlier = trusted.copy()
    for round_ in range(_ROUNDS - 1):
        if not len(pending):
            break
        so_far, fitted = (
            Verdict(trusted[pending], disordered[pending]),
            smoother.values(coefficients[pending]),
        )
        kept, disordered[pending] = rule.judge(measured[pending], fitted, so_far, _GROSS)
        # A value on the borderline can go out and in for ever, at the cost of a fit each time.
        is_new = (kept != trusted[pending]).any(axis=1) & (kept != earlier[pending]).any(axis=1)
        changed = is_new | (levels[pending] != level)
        earlier, pending = trusted.copy(), pending[changed]
        trusted[pending] = kept[changed]
        # Where tracking fails often it fails in clusters, which a supple fit would follow at the edges.
        stiff = (round_ < _STIFF_ROUNDS) & (np.mean(tracked & ~trusted, axis=1) > _DIRTY)
        levels = np.where(stiff, min(level + _STIFFER, smoother.count - 1), level)
        for each in np.unique(levels[pending]).tolist():
            rows = pending[levels[pending] == each]
            coefficients[rows] = fit_around_gaps(
                smoother, each, measured[rows], trusted[rows], coefficients[rows]
            )
    screened = Screened(held, tracked, held, trusted, disordered, projected, suspect)
    return screened if trusted.all() else screened.refilled(smoother, coefficients, trusted)[0]


def _suspect(
    smoother: Smoother, rule: Screen, measured: Frames, coefficients: np.ndarray, cut: float
) -> np.ndarray:
    shared = (smoother.system, np.array([cut, rule.spacing]))
    return map_frames(_far_from_fit, shared, (measured, coefficients), batch=smoother.batch)


def _far_from_fit(
    shared: tuple[System, jax.Array], measured: jax.Array, coefficients: jax.Array
) -> jax.Array:
    system, (cut, spacing) = shared
    return has_suspects(measured - interpolate(system.tiles, coefficients), cut, spacing)


def _refill(
    system: System, coefficients: jax.Array, measured: jax.Array, trusted: jax.Array, before: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    fields = jnp.where(trusted[:, None], measured, interpolate(system.tiles, coefficients))
    return fields, accumulate(system.tiles, fields, system.size), jnp.nansum((fields - before) ** 2)


def _without_straddlers(smoother: Smoother, measured: np.ndarray, rule: Screen) -> np.ndarray:
    """Frames (f, n, C) with NaN beside a blurred crack, wherever the material behind leads elsewhere."""
    if not (rule.robust and rule.blurred.any() and rule.blurred.mean() < 0.6):
        return measured
    tracked = ~np.isnan(measured[..., 0])
    kept = tracked & ~rule.blurred
    for stiffer in (_STIFFER, _STIFFER - 1):
        level = min(smoother.filling_level + stiffer, smoother.count - 1)
        fitted = smoother.values(fit_around_gaps(smoother, level, measured, kept))
        distance = np.linalg.norm(measured - fitted, axis=2)
        usual = [
            np.median(row[behind]) if behind.any() else np.inf
            for row, behind in zip(distance, kept, strict=True)
        ]
        kept = tracked & (~rule.blurred | (distance < _STRADDLING * np.array(usual)[:, None]))
    return np.where(kept[..., None], measured, np.nan)
