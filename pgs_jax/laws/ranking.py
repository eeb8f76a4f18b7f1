"""Rank fitted laws, and choose one. Host code."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pgs_jax.fitting.balance import Errors
from pgs_jax.fitting.descent import descend
from pgs_jax.fitting.guess import Guess
from pgs_jax.fitting.identify import Findings, clearly_beats, mapped, polished, shows_direction, total
from pgs_jax.materials.stability import first_instability
from pgs_jax.specimen.loops import CLEARLY
from pgs_jax.specimen.pull import strain_size

_HOPELESS = 2.5
"""A law with so many times the least error on the sketch is not fitted to the whole field."""
_LOWER = 0.6
"""Of each path's peak strain: what a law sees in the test of its extrapolation."""
_CLOSE_BEYOND = 0.02
"""Extrapolations that differ by less are alike."""


class Candidate(NamedTuple):
    guess: Guess
    errors: Errors
    """On held-out frames."""
    beyond: float = np.inf
    """The error of the higher loads, when it is fitted to the lower."""
    instability: str | None = None
    unshown: bool = False
    """Whether it has a direction that the test gives no sign of."""

    @property
    def size(self) -> int:
        return len(self.guess.constants) + self.guess.has_angle

    @property
    def failed(self) -> bool:
        return not np.isfinite(self.errors.load)

    def row(self) -> dict[str, Any]:
        """As JSON values."""
        figures = {
            "load_error": self.errors.load,
            "imbalance": self.errors.imbalance,
            "extrapolation": self.beyond,
        }
        row = {"law": self.guess.energy.name, "parameters": self.size, "unstable": bool(self.instability)}
        row |= {name: value if np.isfinite(value) else None for name, value in figures.items()}
        return row | {"failed": self.failed, "unshown": self.unshown}


def ranked(found: Findings, most_stretch: float, stiffness_map: bool) -> list[Candidate]:
    """The least error first."""
    sketched = [total(found.errors(guess)) for guess in found.guesses]
    pairs = zip(found.guesses, sketched, strict=True)
    to_beat = min((error for guess, error in pairs if guess.energy.isotropic), default=np.inf)
    candidates, first_map = [], None
    for guess, error in sorted(zip(found.guesses, sketched, strict=True), key=lambda pair: pair[1]):
        if not np.isfinite(error):
            candidates.append(Candidate(guess, found.errors(guess)))
            continue
        beyond = _error_beyond(found, guess)
        hopeful = error < _HOPELESS * min(sketched) and (guess.energy.isotropic or error < to_beat)
        if hopeful and not found.study.experiment.has_markers:
            guess = polished(found, guess, 6)
        if hopeful and stiffness_map:
            guess = mapped(found, guess, 25 if first_map is None else 10, first_map)
            first_map = guess.log_stiffness if first_map is None else first_map
        instability = first_instability(guess.energy, guess.constants, most_stretch)
        candidates.append(Candidate(guess, found.errors(guess, "full"), beyond, instability))
    isotropic = min(
        (each.errors for each in candidates if each.guess.energy.isotropic), key=total, default=None
    )
    if isotropic is not None:
        for number, each in enumerate(candidates):
            if not (each.guess.energy.isotropic or each.failed):
                candidates[number] = each._replace(
                    unshown=not shows_direction(found.study, each.errors, isotropic)
                )
    if not (found.study.narrowing.shows_direction or found.study.experiment.loaded.all()):
        # What is left on the sides is then the same for every law that may be chosen, and would blur the
        # rest.
        candidates = [each._replace(errors=each.errors._replace(sideways=np.nan)) for each in candidates]
    return sorted(candidates, key=lambda each: total(each.errors))


def as_good(candidates: list[Candidate]) -> list[Candidate]:
    """Of ranked laws, those that the test calls for and that no other such law clearly beats."""
    allowed = [each for each in candidates if not (each.unshown or each.failed)]
    return [each for each in allowed if not clearly_beats(allowed[0].errors, each.errors)]


def choice(candidates: list[Candidate]) -> Candidate:
    """A stable one that extrapolates about as well as any; then one with cards, and with few parameters."""
    good = as_good(candidates)
    good = [each for each in good if not each.instability] or good
    reach = CLEARLY * min(each.beyond for each in good) + _CLOSE_BEYOND
    good = [each for each in good if each.beyond <= reach]
    return min(good, key=lambda each: (not each.guess.energy.traits.in_every_solver, each.size))


def _error_beyond(found: Findings, guess: Guess) -> float:
    problem, lower = found.problem(guess), []
    for sample in problem.samples:
        test = sample.experiment
        size, path = strain_size(test.mean_strain[sample.numbers]), test.cycles.path[sample.numbers]
        lower.append(size <= _LOWER * np.max(size * (path[:, None] == path), axis=1))
    if sum(map(np.sum, lower)) < 3:
        return np.inf
    guess = descend(replace(problem, counted=tuple(lower)), guess._replace(corrected=()), 8, enough=3e-3)
    missed = wanted = 0.0
    with np.errstate(all="ignore"):
        for balance, seen in zip(problem.balances(guess), lower, strict=True):
            loads, weight = balance.rows.loads, ~seen * balance.sample.shares
            # The last rows are the means of the cuts, where there are several.
            means = slice(loads.stop - len(set(balance.sample.cut_axes)), loads.stop)
            missed += np.sum(np.abs(balance.sums * balance.scale - balance.target)[means] * weight)
            wanted += np.sum(np.abs(balance.target[means]) * weight)
    return float(missed / wanted) if np.isfinite(missed) and wanted else np.inf
