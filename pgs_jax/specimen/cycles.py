"""Cycles of loading, and their branches, found from the strain. Host code."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pgs_jax.specimen.pull import SIGNIFICANT, jitter, strain_size

LOADING, HOLD, UNLOADING = 1, 0, -1
_REVERSAL = 0.1
"""The strain has turned when it has gone back by this share of its range."""
_SAME_PATH = 0.9995
"""The cosine between two cycles' peak strains. Load ratios of 1 : 1 and 1 : 0.9 give 0.9986."""


class Cycles(NamedTuple):
    """Each entry is (F,)."""

    cycle: np.ndarray
    """Counted from 0 over the whole test."""
    path: np.ndarray
    """Cycles that strain the specimen in the same way share a number."""
    series: np.ndarray
    """Those of a path and one specimen do."""
    branch: np.ndarray
    level: np.ndarray
    """The strain along that path."""

    @property
    def number(self) -> np.ndarray:
        """Counted from 1 in each series."""
        first_frames = np.unique(self.cycle, return_index=True)[1]
        series = self.series[first_frames]
        return np.sum(np.tril(series[:, None] == series), axis=1)[self.cycle]

    @property
    def last_number(self) -> np.ndarray:
        """Of the cycles in the frame's series."""
        counts = np.zeros(self.series.max() + 1, int)
        np.maximum.at(counts, self.series, self.number)
        return counts[self.series]

    @property
    def retraced(self) -> np.ndarray:
        """The frames of paths that pass the same strain twice, on which an elastic load would repeat."""
        # A test that only unloads passes each strain once.
        rose = np.bincount(self.path, self.branch == LOADING)[self.path] > 1
        returning = np.bincount(self.path, (self.branch == HOLD) | ((self.branch == UNLOADING) & rose))[
            self.path
        ]
        first_frames = np.unique(self.cycle, return_index=True)[1]
        return (returning >= 4) | (np.bincount(self.path[first_frames])[self.path] > 1)


def runs_of(labels: np.ndarray | None, count: int) -> np.ndarray:
    """(F,) a number that rises wherever the label (F,) changes."""
    return np.zeros(count, int) if labels is None else np.cumsum(np.r_[False, labels[1:] != labels[:-1]])


def find_cycles(strain: np.ndarray, runs: np.ndarray, *, across_runs: bool = False) -> Cycles:
    """From the mean strain (F, 3). No cycle spans two `runs` (F,), nor does a path unless `across_runs`."""
    cycle, path, branch = np.zeros((3, len(strain)), int)
    level, directions, count = np.zeros(len(strain)), list[np.ndarray](), 0
    for run in np.unique(runs):
        frames, first_path = np.flatnonzero(runs == run), 0 if across_runs else len(directions)
        along_run = strain[frames] @ _direction(strain[frames])
        for start, stop in pairwise([*_valleys(along_run), len(frames)]):
            own = frames[start:stop]
            direction = _direction(strain[own])
            alike = [direction @ (other / (1, 1, 2)) > _SAME_PATH for other in directions[first_path:]]
            directions += [direction] * (not any(alike))
            path[own] = first_path + [*alike, True].index(True)
            level[own] = strain[own] @ directions[path[own[0]]]
            cycle[own], branch[own], count = count, _branches(level[own]), count + 1
    series = np.unique(path * (runs.max() + 1) + runs, return_inverse=True)[1]
    return Cycles(cycle, path, series, branch, level)


def _direction(strain: np.ndarray) -> np.ndarray:
    """(3,) what projects strains (T, 3) on the largest of them."""
    size = strain_size(strain)
    return strain[size.argmax()] * (1, 1, 2) / max(size.max(), 1e-300)


def _valleys(level: np.ndarray) -> list[int]:
    """The first frame of each cycle."""
    reversal = max(_REVERSAL * np.ptp(level), 2 * SIGNIFICANT * min(jitter(level), 0.03 * np.ptp(level)))
    starts, extreme, sense = [0], 0, LOADING
    for frame, value in enumerate(level):
        if sense * (value - level[extreme]) > 0:
            extreme = frame
        elif sense * (level[extreme] - value) > reversal:
            starts += [extreme] * (sense == UNLOADING)
            extreme, sense = frame, -sense
    return starts


def _branches(level: np.ndarray) -> np.ndarray:
    """(T,) of one cycle. Frames that stay at its peak are a hold."""
    tolerance = min(max(2 * SIGNIFICANT * jitter(level), 0.005 * np.ptp(level)), 0.03 * np.ptp(level))
    top, frames = np.flatnonzero(level >= level.max() - tolerance), np.arange(len(level))
    first, last = (
        (top[0], top[-1]) if len(top) > 4 and top[-1] - top[0] > 0.1 * len(level) else [level.argmax()] * 2
    )
    return np.select([frames <= first, frames <= last], [LOADING, HOLD], UNLOADING)
