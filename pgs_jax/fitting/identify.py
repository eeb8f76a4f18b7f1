"""Fit several energies to a study, and settle with them what its test was really like. Host code.

Everything that the data hints at is fitted first, so that the right law is not beaten by one that mimics a
fault. Each correction is then taken away in turn, and stays away unless held-out frames clearly need it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pgs_jax.errors import PgsError
from pgs_jax.fitting.balance import LOAD_WEIGHT, Errors
from pgs_jax.fitting.descent import descend
from pgs_jax.fitting.guess import Guess
from pgs_jax.fitting.problem import Problem
from pgs_jax.fitting.rakes import rake_factors
from pgs_jax.fitting.search import STEPS, fibre_field, loss_of, restarted, searched
from pgs_jax.fitting.stiffness_map import levelled
from pgs_jax.fitting.study import Detail, Part, Study, study_of
from pgs_jax.materials.energies import ENERGIES, Energy
from pgs_jax.specimen.config import Relaxation
from pgs_jax.specimen.experiment import Experiment
from pgs_jax.specimen.loops import AS_GOOD, CLEARLY
from pgs_jax.specimen.mounting import Mounting
from pgs_jax.specimen.signs import MOST_TOE, Signs, signs_of

NO_MATTER = 5e-4
"""A share of the stress that no load cell resolves."""
_RIVALS = 3
"""So many of the best laws get the chance to do without a correction."""
_MOST_SHEAR = 0.02


@dataclass(frozen=True)
class Findings:
    """A guess for each energy, all under one view of the test."""

    study: Study
    guesses: list[Guess]
    free_sides: bool = True
    """False once the data has shown that the grips carry shear."""

    def problem(self, guess: Guess, part: Part = "fitted", detail: Detail = "sketch") -> Problem:
        return self.study.problem(part, detail, relaxing=bool(len(guess.prony)), free_sides=self.free_sides)

    def errors(self, guess: Guess, detail: Detail = "sketch") -> Errors:
        """On the held-out frames. A guess that gives no finite stress there has an infinite one."""
        problem = self.problem(guess, "tested", detail)
        with np.errstate(all="ignore"):
            errors = problem.errors(guess) if np.isfinite(guess.loss) else Errors(*[np.nan] * 4)
        errors = errors if problem.free_sides else errors._replace(sideways=np.nan)
        return errors if np.isfinite(errors.load) else errors._replace(load=np.inf)

    def best(self, count: int) -> list[Guess]:
        return sorted(self.guesses, key=lambda guess: total(self.errors(guess)))[:count]

    def refitted(self, change: Callable[[Guess], Guess], guesses: list[Guess] | None = None) -> "Findings":
        """Each guess after a change and a new descent. Those that had failed stay as they are."""
        changed = [change(each) for each in guesses or self.guesses]
        fitted = [descend(self.problem(each), each, STEPS * bool(np.isfinite(each.loss))) for each in changed]
        return replace(
            self,
            guesses=[new if np.isfinite(old.loss) else old for old, new in zip(changed, fitted, strict=True)],
        )

    @property
    def least(self) -> Errors:
        return min(map(self.errors, self.guesses), key=total)


def total(errors: Errors) -> float:
    return float(np.nansum([errors.imbalance, errors.load, LOAD_WEIGHT * errors.sideways]))


def clearly_beats(better: Errors, worse: Errors, factor: float = CLEARLY) -> bool:
    """Noise and the mesh leave an imbalance that nothing removes, so a smaller gain in that is enough."""
    floor = np.nan_to_num(better.imbalance)
    return bool(total(worse) - total(better) > (factor - 1) * (total(better) - 0.6 * floor) + NO_MATTER)


def relaxes(tests: Sequence[Experiment], terms: Relaxation) -> bool:
    """Whether relaxation is to be tried in some tests."""
    if terms == "auto":
        return any(t.loop.cause == "relaxation" and t.has_times and t.branch == "both" for t in tests)
    if terms and not any(test.has_times for test in tests):
        raise PgsError(
            "--relaxation needs the frames' times. Give --frame-rate, or for a curve a time column."
        )
    return bool(terms)


def identify(
    study: Study,
    energies: list[Energy],
    terms: Relaxation,
    advance: Callable[[], object],
    signs: Signs | None = None,
) -> Findings:
    """On the study's sketch. `advance` follows each energy's search. `signs` replaces the test's."""
    signs, found = signs or signs_of(study.experiment), Findings(study, [])
    template = Guess(energies[0], mounting=signs.mounting, corrected=signs.suspected)
    if relaxes(study.experiments, terms):
        template = _with_terms(study, template, 2 if terms == "auto" else terms)
    thorough = len(energies) == 1 and study.experiment.has_markers
    turning = study.fibres and not all(energy.isotropic for energy in energies)
    field = fibre_field(found.problem(template), template) if turning else None
    for energy in energies:
        found.guesses.append(_searched(found, template._replace(energy=energy), field, thorough))
        advance()
    if not any(np.isfinite(guess.loss) for guess in found.guesses):
        subject = f"{energies[0].name} gives no" if len(energies) == 1 else "no law gives a"
        raise PgsError(f"{subject} finite stress at this test's strains from any start.")
    if study.experiment.config.tines and not signs.mounting.rakes:
        found = _with_rakes(found, found.best(_RIVALS))
    found = _with_shear_settled(found)
    for correction in signs.suspected:
        removed = partial(Guess.without, correction=correction)
        if correction != "prestrain":
            found = _unless_needed(found, removed)
        elif not signs.preloaded:
            # A large prestrain under next to no load only mends the shape of a law.
            fitted, apparent = (np.linalg.norm(each.mounting.prestrain) for each in (found.best(1)[0], signs))
            found = (
                found.refitted(removed) if fitted > MOST_TOE * apparent else _unless_needed(found, removed)
            )
    return _with_terms_settled(found) if terms == "auto" and len(template.prony) else found


def mounting_of(test: Experiment, fibres: bool) -> Mounting:
    """For a material too flexible to tell its own shape from a fault. Classical laws stand in for it."""
    signs = signs_of(test)
    if not (signs.suspected or test.config.tines):
        return signs.mounting
    study = study_of([test], fibres=fibres and test.shows_variation, relaxing=relaxes([test], "auto"))
    energies = [ENERGIES[name] for name in ("mooney-rivlin", "ogden", "holzapfel", "holzapfel-2")]
    found = identify(study, energies, "auto", lambda: None, signs)
    best = found.best(1)[0]
    return settled_rakes(found, polished(found, best, 6) if best.corrected else best).mounting


def shows_direction(study: Study, directed: Errors, isotropic: Errors) -> bool:
    """A direction also bends one load's curve, and widens a specimen that is only compressible.

    So it must be seen between two loads, in shear or extra narrowing, or in the balance of a field.
    """
    two_loads = any(
        test.loaded.all() and np.isfinite(test.nominal).all(axis=1).any() for test in study.experiments
    )
    in_field = isotropic.imbalance > CLEARLY * directed.imbalance + 4 * NO_MATTER
    return (two_loads or in_field or study.narrowing.shows_direction) and clearly_beats(directed, isotropic)


def settled_rakes(found: Findings, guess: Guess) -> Guess:
    """The rakes' factors depend a little on the material, so they are found again with this one."""
    if not guess.mounting.rakes:
        return guess
    factors = rake_factors(found.problem(guess), guess) or guess.mounting.rakes
    return descend(
        found.problem(guess, detail="full"),
        guess._replace(mounting=guess.mounting._replace(rakes=factors)),
        8,
    )


def polished(found: Findings, guess: Guess, steps: int) -> Guess:
    """On all the points."""
    guess = descend(found.problem(guess, detail="full"), guess, steps)
    if guess.energy.traits.terms_can_merge:
        guess = restarted(found.problem(guess, detail="full"), guess, steps)
    return guess


def mapped(found: Findings, guess: Guess, steps: int, start: np.ndarray | None = None) -> Guess:
    """With a stiffness map, from a log stiffness (N,) or a flat one."""
    region = found.study.experiment.region
    guess = guess._replace(log_stiffness=np.zeros(len(region.points)) if start is None else start, history=())
    return levelled(
        descend(found.problem(guess, detail="map"), guess, steps, enough=2e-3, mapped=True), region
    )


def _with_rakes(found: Findings, guides: list[Guess]) -> Findings:
    """Refitted under the rakes' factors for the first guide that the raked sheet can be solved with."""
    for guide in guides:
        if factors := rake_factors(found.problem(guide), guide):
            return found.refitted(
                lambda guess: guess._replace(mounting=guess.mounting._replace(rakes=factors))
            )
    raise PgsError(
        "the raked sheet found no equilibrium with the fitted material. Check --tines and --specimen-size, "
        "or try another law."
    )


def _searched(found: Findings, template: Guess, field: np.ndarray | None, thorough: bool = False) -> Guess:
    """Fibres can make an unturned camera look turned, so a directed law starts from both."""
    problem = found.problem(template)
    starts = [template]
    if abs(template.mounting.turn) > 0.05 and "turn" in template.corrected and not template.energy.isotropic:
        starts.append(template._replace(mounting=template.mounting._replace(turn=0.0)))
    return min(
        (searched(problem, start, field=field, thorough=thorough) for start in starts),
        key=loss_of,
    )


def _unless_needed(found: Findings, removed: Callable[[Guess], Guess], factor: float = CLEARLY) -> Findings:
    simpler = found.refitted(removed, found.best(_RIVALS))
    return found if clearly_beats(found.least, simpler.least, factor) else found.refitted(removed)


def _with_shear_settled(found: Findings) -> Findings:
    """Rakes and threads carry no shear, but clamps do. The data says which these were."""
    if found.study.unloaded != 1:
        return found
    held, clamped = found.least, replace(found, free_sides=False)
    refuted = held.sideways > max(_MOST_SHEAR, 3 * held.load)
    if not refuted and held.sideways > NO_MATTER:
        freed = clamped.refitted(lambda guess: guess, found.best(_RIVALS)).least
        refuted = held.load > CLEARLY * freed.load + NO_MATTER / 10
    if not refuted:
        return found
    # The assumption may have led the search astray, but it also tells an angle from its mirror image.
    clamped = clamped.refitted(lambda guess: guess)
    again = [
        guess
        if guess.energy.isotropic
        else _searched(
            clamped, guess._replace(angle=np.zeros(1)), guess.angle if len(guess.angle) > 1 else None
        )
        for guess in clamped.guesses
    ]
    pairs = zip(clamped.guesses, again, strict=True)
    return replace(clamped, guesses=[new if AS_GOOD * new.loss < old.loss else old for old, new in pairs])


def _with_terms(study: Study, guess: Guess, count: int) -> Guess:
    """With so many Prony terms, spread over the times that the tests show, and together as strong as ever."""
    if not count:
        return guess._replace(prony=np.zeros(0))
    shortest, longest = np.log(study.problem("fitted", "sketch", relaxing=True).times)
    strength = guess.prony[::2].sum() if len(guess.prony) else 0.5
    times = np.linspace(shortest + 1, longest - 0.5, count + 2)[1:-1]
    return guess._replace(prony=np.column_stack([np.full(count, strength / count), times]).ravel())


def _with_terms_settled(found: Findings) -> Findings:
    """From two terms, down while a term is not needed, or else up if a third is."""
    for count, factor in ((1, AS_GOOD), (0, CLEARLY)):
        fewer = _unless_needed(found, partial(_with_terms, found.study, count=count), factor)
        if fewer is found:
            break
        found = fewer
    if len(found.best(1)[0].prony) < 4:
        return found

    third = partial(_with_terms, found.study, count=3)
    needed = clearly_beats(found.refitted(third, found.best(1)).least, found.least, AS_GOOD)
    return found.refitted(third) if needed else found
