"""Rank fitted laws, and choose one. Host code."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pgs_jax.fitting.candidate import Candidate
from pgs_jax.fitting.descent import descend
from pgs_jax.fitting.evidence import leaves_pattern
from pgs_jax.fitting.gap import Errors
from pgs_jax.fitting.identify import FitResults, clearly_beats, mapped, polished, shows_direction, total
from pgs_jax.materials.stability import first_instability
from pgs_jax.specimen.loops import CLEARLY
from pgs_jax.specimen.pull import strain_size

_HOPELESS = 2.5
"""A law with so many times the least error on the subsample is not fitted to the whole field."""
_LOWER = 0.6
"""Of each path's peak strain: what a law sees in the test of its extrapolation."""
_MOST_GIVEN_UP = 0.01
"""Of the load, for a simpler law. Where all laws fit badly, a ratio alone would let any of them through."""
_CLOSE_BEYOND = 0.02
"""Extrapolations that differ by less are alike."""


class RankedLaw(NamedTuple):
    candidate: Candidate
    errors: Errors
    """On held-out frames."""
    beyond: float = np.inf
    """The error of the higher loads, when it is fitted to the lower."""
    instability: str | None = None
    unshown: bool = False
    """Whether it has a direction that the test gives no sign of."""

    @property
    def size(self) -> int:
        return len(self.candidate.constants) + self.candidate.has_angle

    @property
    def failed(self) -> bool:
        return not np.isfinite(self.errors.load)

    def row(self) -> dict[str, Any]:
        """As JSON values."""
        figures = {
            "load_error": self.errors.load,
            "imbalance": self.errors.gap,
            "extrapolation": self.beyond,
        }
        row = {"law": self.candidate.energy.name, "parameters": self.size, "unstable": bool(self.instability)}
        row |= {name: value if np.isfinite(value) else None for name, value in figures.items()}
        return row | {"failed": self.failed, "unshown": self.unshown}


def ranked(found: FitResults, most_stretch: float, stiffness_map: bool) -> list[RankedLaw]:
    """The least error first."""
    first_errors = [total(found.errors(candidate)) for candidate in found.candidates]
    pairs = zip(found.candidates, first_errors, strict=True)
    to_beat = min((error for candidate, error in pairs if candidate.energy.isotropic), default=np.inf)
    ranking, first_map = [], None
    for candidate, error in sorted(
        zip(found.candidates, first_errors, strict=True), key=lambda pair: pair[1]
    ):
        if not np.isfinite(error):
            ranking.append(RankedLaw(candidate, found.errors(candidate)))
            continue
        beyond = _error_beyond(found, candidate)
        hopeful = error < _HOPELESS * min(first_errors) and (candidate.energy.isotropic or error < to_beat)
        if hopeful and not found.study.experiment.has_markers:
            candidate = polished(found, candidate, 6)
        if hopeful and stiffness_map:
            candidate = mapped(found, candidate, 25 if first_map is None else 10, first_map)
            first_map = candidate.log_stiffness if first_map is None else first_map
        instability = first_instability(candidate.energy, candidate.constants, most_stretch)
        ranking.append(RankedLaw(candidate, found.errors(candidate, "full"), beyond, instability))
    isotropic = min(
        (each.errors for each in ranking if each.candidate.energy.isotropic), key=total, default=None
    )
    if isotropic is not None:
        for number, each in enumerate(ranking):
            if not (each.candidate.energy.isotropic or each.failed):
                ranking[number] = each._replace(
                    unshown=not shows_direction(found.study, each.errors, isotropic)
                )
    if not (found.study.narrowing.shows_direction or found.study.experiment.loaded.all()):
        # What is left on the sides is then the same for every law that may be chosen, and would blur the
        # rest.
        ranking = [each._replace(errors=each.errors._replace(sideways=np.nan)) for each in ranking]
    return sorted(ranking, key=lambda each: total(each.errors))


def as_good(ranking: list[RankedLaw]) -> list[RankedLaw]:
    """Of ranked laws, those that the test calls for and that no other such law clearly beats."""
    allowed = [each for each in ranking if not (each.unshown or each.failed)]
    good = [each for each in allowed if not clearly_beats(allowed[0].errors, each.errors)]
    good = [each for each in good if each.errors.load < allowed[0].errors.load + _MOST_GIVEN_UP]
    # A foam is ranked only where the width calls for it, and no other law gives that width.
    return [each for each in good if each.candidate.energy.traits.poisson] or good


def without_pattern(found: FitResults, good: list[RankedLaw]) -> list[RankedLaw]:
    """Those that leave only noise in the loads, if any do. Noise can hide that in the size of a misfit."""
    with np.errstate(all="ignore"):
        gaps = [found.problem(each.candidate).gaps(each.candidate) for each in good]
    return [each for each, own in zip(good, gaps, strict=True) if not leaves_pattern(own)] or good


def choice(good: list[RankedLaw]) -> RankedLaw:
    """A stable one that extrapolates about as well as any; then one with cards, and with few parameters."""
    good = [each for each in good if not each.instability] or good
    reach = CLEARLY * min(each.beyond for each in good) + _CLOSE_BEYOND
    good = [each for each in good if each.beyond <= reach]
    return min(good, key=lambda each: (not each.candidate.energy.traits.in_every_solver, each.size))


def _error_beyond(found: FitResults, candidate: Candidate) -> float:
    problem, lower = found.problem(candidate), []
    for sample in problem.samples:
        test = sample.experiment
        size, path = strain_size(test.mean_strain[sample.numbers]), test.cycles.path[sample.numbers]
        lower.append(size <= _LOWER * np.max(size * (path[:, None] == path), axis=1))
    if sum(map(np.sum, lower)) < 3:
        return np.inf
    candidate = descend(
        replace(problem, counted=tuple(lower)), candidate._replace(corrected=()), 8, enough=3e-3
    )
    missed = wanted = 0.0
    with np.errstate(all="ignore"):
        for gap, seen in zip(problem.gaps(candidate), lower, strict=True):
            loads, weight = gap.rows.loads, ~seen * gap.sample.shares
            # The last rows are the means of the cross-sections, where there are several.
            means = slice(loads.stop - len(set(gap.sample.section_axes)), loads.stop)
            missed += np.sum(np.abs(gap.sums * gap.scale - gap.target)[means] * weight)
            wanted += np.sum(np.abs(gap.target[means]) * weight)
    return float(missed / wanted) if np.isfinite(missed) and wanted else np.inf
