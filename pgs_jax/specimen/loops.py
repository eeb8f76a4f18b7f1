"""Why the load differs when the strain passes the same value again. Host code.

An elastic load is one curve of the strain on each path. Every cause of a loop can be undone in a way of its
own, and the one whose undoing brings the frames closest to such a curve is taken. No law is needed for that.
"""

import itertools
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import scipy.linalg.lapack
import scipy.optimize
import scipy.special

from pgs_jax.materials.relaxation import fading
from pgs_jax.specimen.cycles import LOADING, UNLOADING, Cycles
from pgs_jax.specimen.mounting import shifted

Cause = Literal["none", "relaxation", "softening", "set"]

CLEARLY, AS_GOOD = 1.5, 1.25
"""An explanation must cut a misfit by the first factor to be claimed, and ties within the second. Noise moves
a mean of 30 misfits by about 15%.
"""
_NO_LOOP = 0.003
"""A mean misfit, over the mean load. A loop of 1.5% of the work leaves about this."""
_SETTLED = 0.025
"""The same for a first cycle that does not soften. Relaxation is undone only roughly, and leaves about 1%."""
_MOST_FRAMES = 600


class Loop(NamedTuple):
    cause: Cause = "none"
    """Among the cycles that are kept."""
    lag: float = 0.0
    """On the test's clock."""
    preconditioning: int = 0
    """How many cycles of each path pass before they repeat. A path's last one is always kept."""
    first_cause: Cause = "none"
    """Of the change over those."""


class _Record(NamedTuple):
    """One load (F,) for both axes, and the frames that are compared."""

    cycles: Cycles
    load: np.ndarray
    clock: np.ndarray
    steps: np.ndarray
    frames: np.ndarray

    def off_curve(self, level: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """What takes loads (F, ...) to their distance (T, ...) from the best curve of this level (F,)."""
        paths, bases = self.cycles.path[self.frames], []
        for path in np.unique(paths):
            own = level[self.frames][paths == path]
            unit = 2 * (own - own.min()) / max(np.ptp(own), 1e-300) - 1
            polynomials = np.polynomial.legendre.legvander(unit, int(np.clip(len(own) // 4, 1, 7)))
            bases.append((paths == path, np.linalg.qr(polynomials)[0]))
        freedom = np.sqrt(len(paths) / max(len(paths) - sum(basis.shape[1] for _, basis in bases), 1))

        def distance(loads: np.ndarray) -> np.ndarray:
            loads = loads[self.frames]
            for rows, basis in bases:
                loads[rows] -= basis @ (basis.T @ loads[rows])
            return freedom * loads

        return distance

    def misfit(self, distance: np.ndarray) -> float:
        return float(np.abs(distance).mean() / np.abs(self.load[self.frames]).mean())

    @property
    def peak_so_far(self) -> tuple[np.ndarray, np.ndarray]:
        """(F,) the level over its path's greatest, and the most that this has been."""
        level, peak = np.zeros((2, len(self.load)))
        for path in np.unique(self.cycles.path):
            own = self.cycles.path == path
            level[own] = self.cycles.level[own] / max(self.cycles.level[own].max(), 1e-300)

        for series in np.unique(self.cycles.series):
            peak[self.cycles.series == series] = np.maximum.accumulate(level[self.cycles.series == series])
        return level, peak


def explain_loops(
    cycles: Cycles,
    load: np.ndarray,
    clock: np.ndarray,
    steps: np.ndarray,
    importance: np.ndarray,
    *,
    lagging: bool,
) -> Loop:
    """Of a load (F,) on a clock (F,) with these steps (F,). The clocks may differ only if `lagging`.

    Frames are compared by their `importance` (F,), which is 0 for those that are not to be.
    """

    def record(skipped: int) -> _Record:
        frames = np.flatnonzero(
            (importance > 0) & cycles.retraced & (cycles.number > np.minimum(skipped, cycles.last_number - 1))
        )
        shuffled = np.random.default_rng(0).permutation(frames)  # a stride could beat with the cycles
        thinned = shuffled[
            np.argsort(np.arange(len(frames)) / importance[shuffled], kind="stable")[:_MOST_FRAMES]
        ]
        return _Record(cycles, load, clock, steps, np.sort(thinned))

    whole = record(0)
    if len(whole.frames) < 12 or not load[whole.frames].any():
        return Loop()
    loop = _best_cause(whole, lagging)
    most = int(cycles.last_number.max()) - 1
    first = ((cycles.number == 1) & (cycles.last_number > 1))[whole.frames]
    if not first.any():
        return loop
    if loop.cause not in ("softening", "set") and _relaxing(whole)(loop.lag, first) < _SETTLED:
        return loop
    # Preconditioning is over when relaxation alone explains the remaining cycles as well as it does the last.
    skips = np.unique(np.geomspace(1, most + 1, 8).round().astype(int) - 1)
    misfits = np.array([_relaxing(record(skip))(loop.lag) for skip in skips])
    skipped = int(skips[np.argmax(misfits <= max(CLEARLY * misfits[-1], _NO_LOOP))])
    if not skipped:
        return loop
    first_cause: Cause = "set" if _set(whole) * AS_GOOD < _softening(whole) else "softening"
    return _best_cause(record(skipped), lagging)._replace(preconditioning=skipped, first_cause=first_cause)


def loop_size(cycles: Cycles, stretch: np.ndarray, loads: np.ndarray, cycle: int) -> float:
    """The share of a cycle's work of loading that is not given back, from stretches and loads (F, 2).

    Only strains that both branches reach are counted. It is NaN for a cycle with no unloading.
    """
    own = np.flatnonzero(cycles.cycle == cycle)
    own = np.r_[own, own[-1] + 1] if own[-1] + 1 < len(loads) and cycles.branch[own[-1]] == UNLOADING else own
    if np.sum(cycles.branch[own] == UNLOADING) < 2 or np.sum(cycles.branch[own[:-1]] == LOADING) < 3:
        return np.nan
    work = np.sum((loads[own[1:]] + loads[own[:-1]]) / 2 * np.diff(stretch[own], axis=0), axis=1)
    level, rising = cycles.level[own], cycles.branch[own[:-1]] != UNLOADING
    low, high = np.minimum(level[1:], level[:-1]), np.maximum(level[1:], level[:-1])
    work = work * np.clip((high - max(level[0], level[-1])) / np.maximum(high - low, 1e-12), 0, 1)
    gained = work[rising & (work > 0)].sum()
    return float(work.sum() / gained) if gained > 0 else np.nan


def _best_cause(record: _Record, lagging: bool) -> Loop:
    distance, relaxing = record.off_curve(record.cycles.level), _relaxing(record)
    if (elastic := record.misfit(distance(record.load))) < _NO_LOOP:
        return Loop()
    cycle_frames = np.bincount(record.cycles.cycle).max()
    reach = min(cycle_frames / 6, 30) * np.median(np.diff(record.clock)) * lagging
    late, (lag,) = _least(
        lambda lag: record.misfit(distance(shifted(record.load, record.clock, lag))), (-reach, reach)
    )
    both, (viscous_lag,) = _least(relaxing, (-reach, reach))
    rivals: dict[Cause, float] = {"softening": _softening(record), "set": _set(record)}
    rival = min(rivals, key=rivals.__getitem__)
    best = min(late, both, rivals[rival])
    if elastic < CLEARLY * best:
        return Loop()
    if late < max(AS_GOOD * best, _NO_LOOP) and lagging:
        return Loop(lag=lag)
    if AS_GOOD * rivals[rival] < both:
        return Loop(rival)
    return Loop("relaxation", viscous_lag if relaxing(0.0) > AS_GOOD * both else 0.0)


def _relaxing(record: _Record) -> Callable[..., float]:
    """The misfit at a lag, once the load's fading past is added back as in a creep function."""
    distance, steps = record.off_curve(record.cycles.level), record.steps
    times = np.geomspace(np.median(steps[np.isfinite(steps)]), steps[np.isfinite(steps)].sum(), 8)

    def misfit(lag: float, among: np.ndarray | slice = slice(None)) -> float:
        load = shifted(record.load, record.clock, lag)
        pasts = [load - _faded(np.diff(load, prepend=load[0]), steps, time) for time in times]
        own, others = distance(load), distance(np.stack(pasts, axis=1))
        return record.misfit((own + others @ scipy.optimize.nnls(others, -own, maxiter=200)[0])[among])

    return misfit


def _faded(changes: np.ndarray, steps: np.ndarray, time: float) -> np.ndarray:
    """(F,) the sum of all changes (F,) so far, each faded by exp(-its age / time)."""
    of_memory, of_change = fading(steps, time)
    # memory[t] - of_memory[t] memory[t - 1] = of_change[t] changes[t] is a lower bidiagonal system.
    bands = np.stack([np.ones(len(steps)), -np.roll(of_memory, -1)])
    return scipy.linalg.lapack.dtbtrs(bands, (changes * of_change)[:, None], uplo="L", diag="U")[0][:, 0]


def _softening(record: _Record) -> float:
    """Ogden and Roxburgh's (1999) Mullins effect: below its past peak, the load is scaled down."""
    distance, (level, peak) = record.off_curve(record.cycles.level), record.peak_so_far

    def misfit(depth: float, log_width: float) -> float:
        left = 1 - depth * scipy.special.erf((peak**2 - level.clip(0) ** 2) / np.exp(log_width))
        return record.misfit(distance(record.load / left) * left[record.frames])

    return _least(misfit, (0, 0.8), (-4, 1))[0]


def _set(record: _Record) -> float:
    """A share of the strain beyond a yield point stays."""
    level, peak = record.peak_so_far

    def misfit(share: float, onset: float) -> float:
        return record.misfit(record.off_curve(level - share * (peak - onset).clip(0))(record.load))

    return _least(misfit, (0, 0.95), (0, 0.8))[0]


def _least(misfit: Callable[..., float], *bounds: tuple[float, float]) -> tuple[float, tuple[float, ...]]:
    """The least value and its place, on a grid that closes in on it."""
    low, high = lowest, highest = np.transpose(bounds)
    for _ in range(4):
        grid = np.linspace(low, high, 9 if len(bounds) == 1 else 5)
        value, place = min((misfit(*place), place) for place in set(itertools.product(*grid.T.tolist())))
        step = grid[1] - grid[0]
        low, high = np.maximum(place - step, lowest), np.minimum(place + step, highest)
    return value, place
