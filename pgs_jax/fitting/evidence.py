"""Whether a material has earned a green verdict. Host code.

No fault is looked for here. Whatever a material cannot hold leaves a pattern in its misfit, whereas noise
changes from each frame to the next. So the roughness of the misfit measures the noise, and the rest is a
pattern, whatever caused it. A test must also be good enough to have shown a pattern at all.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pgs_jax.fitting.gap import EquilibriumGap, Errors
from pgs_jax.specimen.pull import SIGNIFICANT, strain_size

_SMALL, _SMALL_GAP = 0.01, 0.015
"""Shares of the stress that matter to no use of a law, in the loads and in the equilibrium gap."""
_WRONG = 0.05
"""A stress that is so far off is wrong."""
_SHARED_NOISE = 2.5
"""The reference image's noise is in every frame alike, so it can pass for a pattern of so many times it."""
_SPARE_LEVELS = 3
"""Levels of strain beyond the number of parameters. With fewer, a law fits whatever was measured."""


class Misfit(NamedTuple):
    """Of one series of loads, in shares of their root mean square."""

    name: str
    pattern: float
    noise: float
    resolution: float
    """The least pattern that could be told from that noise."""

    @property
    def is_unexplained(self) -> bool:
        return self.pattern > max(self.resolution, _SMALL)


class Evidence(NamedTuple):
    doubts: list[str]
    cautions: list[str]
    worst: Misfit | None = None

    @property
    def is_earned(self) -> bool:
        return not (self.doubts or self.cautions)


def evidence_of(gaps: Sequence[EquilibriumGap], errors: Errors, parameters: int) -> Evidence:
    """From a material's residuals in each test, its held-out errors, and its number of parameters."""
    misfits = [misfit for gap in gaps for misfit in _misfits(gap)]
    if not misfits:
        return Evidence([], [])
    worst = max(misfits, key=lambda each: (each.is_unexplained, each.pattern))
    doubts, cautions = list[str](), list[str]()
    if worst.is_unexplained:
        (doubts if worst.pattern > _WRONG else cautions).append(
            f"the material misses {worst.name} by {worst.pattern:.1%} in a pattern, where the noise is "
            f"{worst.noise:.1%}. The test holds something that the material does not, so its stress is known "
            "no better than that. The report's residuals show where."
        )
    if errors.gap > np.fmax(3 * errors.noise, _SMALL_GAP):
        cautions.append(
            f"{errors.gap:.1%} of the stress is out of equilibrium, of which noise explains "
            f"{np.nan_to_num(errors.noise):.1%}. Local stresses are known no better than that."
        )
    levels = sum(_levels(gap) for gap in gaps)
    if (least := min(each.resolution for each in misfits)) > _WRONG or levels < parameters + _SPARE_LEVELS:
        why = (
            f"its noise would hide a misfit of {least:.0%}"
            if least > _WRONG
            else f"it has {levels} loads at distinct strains for {parameters} parameters"
        )
        cautions.append(
            f"this test could not have refuted the material: {why}. Record more frames, or stretch further."
        )
    return Evidence(doubts, cautions, worst)


def leaves_pattern(gaps: Sequence[EquilibriumGap]) -> bool:
    return any(misfit.is_unexplained for gap in gaps for misfit in _misfits(gap))


def gap_map(gap: EquilibriumGap) -> list[list[float]]:
    """The x and y of each inner virtual field, and the equilibrium gap under it."""
    sample, inner = gap.sample, gap.rows.inner
    counted = gap.scale[inner, 0] > 0
    work = np.hypot(*np.split(gap.sums[inner, 0] * counted, 2)).sum(axis=1)
    around = np.split(gap.around[inner, 0] * counted, 2)[0].sum(axis=1)
    centres = (sample.sums.reach @ sample.experiment.region.points[sample.points])[: len(work)]
    rows = np.column_stack([centres, work / np.maximum(around, 1e-300)])[around > 0]
    return [[float(f"{value:.5g}") for value in row] for row in rows.tolist() if np.isfinite(row).all()]


def _misfits(gap: EquilibriumGap) -> Iterator[Misfit]:
    sample, test = gap.sample, gap.sample.experiment
    # The last rows are the means of the cross-sections, where there are several.
    means = slice(gap.rows.loads.stop - len(set(sample.section_axes)), gap.rows.loads.stop)
    measured = (gap.scale[means, 0] > 0).T
    wanted = (gap.target[means, 0] * sample.load).T * measured
    missed = ((gap.sums * gap.scale)[means, 0] * sample.load).T * measured - wanted
    for name, frames in _series(gap):
        frames = frames[measured[frames].any(axis=1)]
        if len(frames) < 3 or not (size := np.mean(np.sum(wanted[frames] ** 2, axis=1))):
            continue
        own = missed[frames] / np.sqrt(size)
        total = np.mean(np.sum(own**2, axis=1))
        # A second difference takes out what is smooth, and has six times the variance of the noise.
        noise = np.sqrt(min(np.mean(np.sum(np.diff(own, 2, axis=0) ** 2, axis=1)) / 6, total))
        by_chance = np.sqrt(SIGNIFICANT / np.sqrt(len(frames))) if test.curves else _SHARED_NOISE
        yield Misfit(name, float(np.sqrt(max(total - noise**2, 0))), float(noise), float(by_chance * noise))


def _series(gap: EquilibriumGap) -> Iterator[tuple[str, np.ndarray]]:
    """By name, a sample's frames in the order of their neighbours.

    Replicate ramps are shuffled together by their strain, so that only what they share is a pattern.
    """
    test, numbers = gap.sample.experiment, gap.sample.numbers
    if not test.curves:
        yield f"the loads of {test.name}" if test.name else "the loads", np.arange(len(numbers))
        return
    runs, strain = test.runs[numbers], strain_size(test.mean_strain[numbers])
    ramps = [own for own in test.replicates if np.all(test.cycles.branch[np.isin(test.runs, own)] > 0)]
    for own in ramps:
        frames = np.flatnonzero(np.isin(runs, own))
        yield (
            f"the mean of {', '.join(test.curves[run].name for run in own)}",
            frames[np.argsort(strain[frames])],
        )
    for run in np.setdiff1d(runs, [run for own in ramps for run in own]).astype(int):
        yield test.curves[run].name, np.flatnonzero(runs == run)


def _levels(gap: EquilibriumGap) -> int:
    """How many independent figures a sample holds. A field's equilibrium holds many."""
    test, numbers = gap.sample.experiment, gap.sample.numbers
    strain = test.mean_strain[numbers]
    distinct = np.unique(np.round(100 * strain / np.abs(strain).max()), axis=0)
    of_loads = int(distinct.any(axis=1).sum() * test.loaded.sum())
    return of_loads + (0 if test.is_uniform else gap.rows.inner.stop)
