"""Penalised fits to frames that lack some of their points.

The matrix of such a frame is the complete one less the lost points' rows. So the complete one's factor makes
a good preconditioner for conjugate gradients, which serve a whole batch of frames at once. A factorisation is
made only for a pattern that many frames share, or for a gap so wide that the iteration is slow.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pgs_jax.rk.resample import frames_by_pattern
from pgs_jax.smoothing.auto import banded
from pgs_jax.smoothing.auto.smoother import Smoother
from pgs_jax.smoothing.auto.tiles import Tiles, from_tiles, on_tiles, rows_of
from pgs_jax.smoothing.batching import Frames, map_frames, side_by_side

_FEW_PATTERNS, _MOST_STEPS = 3, 40
_TOLERANCE = 1e-5
"""The error that is left, summed over a frame, in units of one point's squared misfit."""


class _Search(NamedTuple):
    coefficients: jax.Array
    direction: jax.Array
    pushed: jax.Array
    """The complete matrix times the direction."""
    residual: jax.Array
    error: jax.Array
    misfit: jax.Array
    """(T, P, C) at the trusted points."""
    steps: jax.Array


def fit_around_gaps(
    smoother: Smoother,
    level: int,
    measured: np.ndarray | Frames,
    trusted: np.ndarray,
    guess: np.ndarray | None = None,
) -> np.ndarray:
    """Coefficients (f, M, C) that fit frames (f, n, C) at their trusted points (f, n) alone."""
    measured, mask = smoother.hold(measured, np.nan), smoother.hold(trusted)
    groups, coefficients = frames_by_pattern(trusted), guess
    if coefficients is None:
        coefficients = np.zeros((len(trusted), smoother.system.size, smoother.components))
    if len(groups) > _FEW_PATTERNS:
        shared = (smoother.system.tiles, smoother.factor(level))
        parts = side_by_side(
            partial(_iterated, shared, measured, mask, coefficients), range(len(mask.batches))
        )
        coefficients, done = (np.concatenate(each)[: len(trusted)] for each in zip(*parts, strict=True))
        groups = [(frames, pattern) for frames, pattern in groups if not done[frames].all()]
    if groups:
        projected, coefficients = smoother.project(measured, mask), coefficients.copy()
        for frames, pattern in groups:
            coefficients[frames] = smoother.solve(
                level, projected[frames], None if pattern.all() else pattern
            )
    return coefficients


def _iterated(shared: tuple, measured: Frames, mask: Frames, guess: np.ndarray, number: int) -> tuple:
    """`_iterate` on one batch of the frames."""
    size = len(mask.batches[0])
    rows = np.minimum(np.arange(size) + number * size, len(guess) - 1)
    batch = (measured.batches[number], mask.batches[number], guess[rows])
    return map_frames(_iterate, shared, batch, batch=size // jax.local_device_count())


def _iterate(
    shared: tuple[Tiles, banded.Factor], measured: jax.Array, trusted: jax.Array, guess: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """One frame's coefficients (M, C), and whether they converged."""
    tiles, factor = shared
    real = jnp.any(tiles.values != 0, axis=2)
    kept, data = (rows_of(trusted, tiles.members) & real)[..., None], rows_of(measured, tiles.members)

    def through_gaps(field: jax.Array) -> jax.Array:
        return from_tiles(tiles, jnp.where(kept, 0, field), len(guess))

    def unfinished(search: _Search) -> jax.Array:
        return ~(search.error * kept.sum() <= _TOLERANCE * jnp.sum(search.misfit**2))

    def step(search: _Search) -> _Search:
        turned = banded.solve(factor, search.residual)
        error = jnp.vdot(turned, search.residual)
        ratio = error / search.error
        direction, pushed = turned + ratio * search.direction, search.residual + ratio * search.pushed
        field = on_tiles(tiles, direction)
        change = pushed - through_gaps(field)
        length = jnp.where(error > 0, error / jnp.vdot(direction, change), 0)
        return _Search(
            search.coefficients + length * direction,
            direction,
            pushed,
            search.residual - length * change,
            error,
            search.misfit - length * jnp.where(kept, field, 0),
            search.steps + 1,
        )

    # A complete fit to the guess in the gaps has a residual that needs no product with the matrix.
    filled = jnp.where(kept, data, on_tiles(tiles, guess))
    start = banded.solve(factor, from_tiles(tiles, filled, len(guess)))
    misfit, nothing = filled - on_tiles(tiles, start), jnp.zeros_like(start)
    infinite = jnp.full((), jnp.inf, start.dtype)
    first = _Search(
        start, nothing, nothing, -through_gaps(misfit), infinite, jnp.where(kept, misfit, 0), jnp.int32(0)
    )
    last = jax.lax.while_loop(lambda search: unfinished(search) & (search.steps < _MOST_STEPS), step, first)
    return last.coefficients, ~unfinished(last) & jnp.isfinite(last.coefficients).all()
