"""Many subsets at once, on the device."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pgs_jax.programs import Program
from pgs_jax.threads import in_order, spare_threads
from pgs_jax.tracking.spline import at_pixels, spline_of
from pgs_jax.tracking.subset import Match, match, patch_of

_PIXELS_AT_ONCE = {"cpu": 32_000}
"""A CPU is fastest when a batch stays in its cache. Other devices get `_MANY_PIXELS`."""
_MANY_PIXELS = 4_000_000


@dataclass(frozen=True, eq=False)
class Picture:
    levels: np.ndarray
    """(H, W) float32."""
    usable: np.ndarray
    """(H, W)"""

    @cached_property
    def spline(self) -> jax.Array:
        # Levels of order one keep sums of squares within float32, whatever the camera's range.
        sample = self.levels[::4, ::4]
        return _spline((self.levels - sample.mean()) / (sample.std() + np.float32(1e-30)), self.usable)

    @cached_property
    def at_pixels(self) -> np.ndarray:
        """(H + 4, W + 4) the spline at whole pixels, with a rim of NaN for a patch's own."""
        return np.pad(at_pixels(np.asarray(self.spline)), 2, constant_values=np.nan)


def match_all(
    source: Picture,
    target: Picture,
    centres: np.ndarray,
    there: np.ndarray,
    guesses: np.ndarray,
    side: int,
    order: int,
) -> Match:
    """The subsets round centres (n, 2), whose warps in `source` are `there` (n, 2, 6), in `target`."""
    size = _batch_size(side)
    batches = -(-len(centres) // size)
    count = len(centres)
    rows = np.minimum(np.arange(batches * size), count - 1).reshape(batches, size)
    centres, there, guesses = (each.astype(np.float32)[rows] for each in (centres, there, guesses))
    wanted, patches = target.spline, _patch_reader(source, centres, there, side)

    def run(numbers: np.ndarray) -> list[Match]:
        # Two programs, since XLA would interpolate a patch anew for each of its uses within one.
        return [
            jax.device_get(_matches(wanted, patches(k), centres[k], guesses[k], order=order)) for k in numbers
        ]

    threads = min(spare_threads(), batches)
    shares = np.array_split(np.arange(batches), min(4 * threads, batches))
    found = [
        each for share in in_order(lambda k: run(shares[k]), range(len(shares)), threads) for each in share
    ]
    return Match(*(np.concatenate(parts)[:count] for parts in zip(*found, strict=True)))


def _patch_reader(source: Picture, centres: np.ndarray, warps: np.ndarray, side: int) -> Callable[[int], Any]:
    """Gives the patches (n, (side + 4)^2) of one batch of centres (B, n, 2) and warps (B, n, 2, 6)."""
    corners = centres - (side - 1) / 2
    if warps.any() or (corners % 1).any():
        spline = source.spline
        return lambda k: _patches(spline, centres[k], warps[k], side=side)
    # The first image's patches lie on its pixels, so they need no interpolation.
    windows, (columns, rows) = (
        sliding_window_view(source.at_pixels, (side + 4,) * 2),
        np.moveaxis(corners.astype(int), -1, 0),
    )
    return lambda k: windows[rows[k], columns[k]].reshape(-1, (side + 4) ** 2)


def patches_of(picture: Picture, centres: np.ndarray, warps: np.ndarray, side: int) -> np.ndarray:
    """The subsets round centres (n, 2), unwarped by warps (n, 2, 6), for as many as fit in one batch."""
    rows = np.minimum(np.arange(_batch_size(side)), len(centres) - 1)
    patches = _patches(
        picture.spline, centres[rows].astype(np.float32), warps[rows].astype(np.float32), side=side
    )
    return np.asarray(patches)[: len(centres)].reshape(-1, side + 4, side + 4)[:, 2:-2, 2:-2]


def _batch_size(side: int) -> int:
    return max(_PIXELS_AT_ONCE.get(jax.default_backend(), _MANY_PIXELS) // side**2, 8)


def _patch_batch(spline: jax.Array, centres: jax.Array, warps: jax.Array, *, side: int) -> jax.Array:
    return jax.vmap(lambda centre, warp: patch_of(spline, centre, warp, side))(centres, warps)


def _match_batch(
    spline: jax.Array, patches: jax.Array, centres: jax.Array, guesses: jax.Array, *, order: int
) -> Match:
    return jax.vmap(partial(match, spline, order=order))(patches, centres, guesses)


_spline, _patches, _matches = Program(spline_of), Program(_patch_batch), Program(_match_batch)
