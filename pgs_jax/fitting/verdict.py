"""Whether a material explains its test. Host code.

A prescribed collar flatters any model, and so does a mean stress that it was fitted to. These checks need
neither: the stress of the measured field must be in balance, and must add up to the measured loads, in frames
that were not trained on.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pgs_jax.fitting.balance import LOAD_WEIGHT
from pgs_jax.fitting.guess import Guess
from pgs_jax.fitting.problem import Problem, joined
from pgs_jax.fitting.residual import Observed
from pgs_jax.materials.tensors import indices_first
from pgs_jax.specimen.experiment import Experiment
from pgs_jax.specimen.loops import CLEARLY
from pgs_jax.specimen.mounting import Mounting
from pgs_jax.specimen.sample import Sample
from pgs_jax.specimen.signs import MOST_SIDEWAYS

SampleStress = Callable[[Sample, Observed], np.ndarray]
"""Gives the stress (2, 2, n, 1, T) in a sample."""

_LEAST_IMBALANCE = 0.004
"""What the true material leaves on a finite-element field with no noise."""
_MOST_IMBALANCE, _MOST_LOAD_ERROR = 0.035, 0.06
"""A little above what the best material leaves on measured printed rubbers: 2.7% and 3%."""
_HOPELESS = 3 * _MOST_IMBALANCE
"""An imbalance that no noise excuses."""
_GATHERED = 5.0
"""A hole concentrates strain about three times."""
RANKING_NOTE = (
    "Load error is on frames that the law was not fitted to. Imbalance is the share of its stress that is "
    "out of equilibrium at the measured strain. Higher loads is its error on those, when fitted to the lower "
    "ones alone."
)


class Verdict(NamedTuple):
    """Shares of the stress."""

    imbalance: float
    noise: float
    """The imbalance that the measured noise alone would cause."""
    load_error: float
    cut_spread: float
    """How far the force on a cut lies from the mean of all on its axis."""
    sideways: float
    """The stress that the material puts on free sides, or as shear on rakes."""

    @property
    def cut_error(self) -> float:
        return float(np.hypot(self.load_error, self.cut_spread))

    @property
    def leaves_room(self) -> bool:
        """Whether a better material could show."""
        return (
            self.imbalance > np.fmax(1.5 * self.noise, _LEAST_IMBALANCE)
            or self.cut_error > _MOST_LOAD_ERROR / 3
        )

    @property
    def shows_structure(self) -> bool:
        """Smoothing takes most of the noise out, so the right material leaves well under its share."""
        return self.leaves_room or self.imbalance > np.fmax(0.7 * self.noise, _LEAST_IMBALANCE)

    @property
    def unbalanced(self) -> bool:
        # A wild material also magnifies the noise, which must not excuse it.
        return bool(self.imbalance > min(np.fmax(3 * self.noise, _MOST_IMBALANCE), _HOPELESS))

    @property
    def misses_loads(self) -> bool:
        return self.load_error > _MOST_LOAD_ERROR or self.cut_spread > 2 * _MOST_LOAD_ERROR

    @property
    def loads_free_sides(self) -> bool:
        return self.sideways > 1.5 * MOST_SIDEWAYS

    @property
    def misfit(self) -> float:
        return float(np.nansum([self.imbalance, LOAD_WEIGHT * self.cut_error]))

    def stored(self) -> dict[str, Any]:
        """As JSON values."""
        return {name: value if np.isfinite(value) else None for name, value in self._asdict().items()}


class Trial(NamedTuple):
    """The outcome of a fit with other settings."""

    imbalance: float
    stiffness: np.ndarray
    """(N,)"""
    directed: bool


def judge(problem: Problem, mounting: Mounting, material: SampleStress) -> Verdict:
    """On a problem's frames, which the material should not have seen."""
    balances = []
    for sample in problem.samples:
        observed = problem.observed(sample, mounting)
        balances.append(problem.balance(sample, observed, material(sample, observed)))
    imbalance, load_error, cut_spread, sideways = joined([balance.errors() for balance in balances])
    verdict = Verdict(imbalance, np.nan, load_error, cut_spread, sideways if problem.free_sides else np.nan)
    if np.isnan(imbalance):
        return verdict
    calm, test = balances[0], problem.experiment
    sample, observed, bumps = calm.sample, calm.observed, calm.rows.bumps
    draws = np.random.default_rng(0).normal(size=(min(len(sample.followed), 12), test.data.n_points, 2))
    changes = indices_first(np.nan_to_num(test.gradients_of(draws)[:, sample.points]).swapaxes(0, 1))
    changes = changes[..., np.arange(len(sample.followed)) % len(draws)] * test.noise[sample.followed]
    shaken = replace(observed, gradient=observed.gradient + changes)
    work = np.nan_to_num(problem.balance(sample, shaken, material(sample, shaken)).sums - calm.sums)[bumps]
    return verdict._replace(noise=float(np.hypot(*np.split(work, 2)).sum() / (calm.around[bumps].sum() / 2)))


def judge_guess(problem: Problem, guess: Guess) -> Verdict:
    with np.errstate(over="ignore", invalid="ignore"):
        return judge(
            problem,
            guess.mounting,
            lambda sample, observed: problem.stress(sample, observed, guess, guess.constants[None]),
        )


def material_of(stress: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> SampleStress:
    """From an elastic material's public `stress(F, points)`."""

    def material(sample: Sample, observed: Observed) -> np.ndarray:
        gradient = observed.gradient[..., sample.compared].transpose(3, 2, 0, 1)
        values = stress(gradient, sample.experiment.region.points[sample.points]).transpose(2, 3, 1, 0)
        return np.where(sample.seen[1], values, 0)[:, :, :, None]

    return material


def call_for_a_field(
    experiment: Experiment,
    verdict: Verdict,
    unused: list[str],
    trial: Callable[..., Trial],
    *,
    same_law: bool = True,
) -> str | None:
    """The warning for `unused` settings, "fibres" and "stiffness_map", that explain the data clearly better.

    The two mimic each other, so the map must beat the best fibres. `trial` takes the settings to change.
    """
    region = experiment.region
    if not (unused and verdict.shows_structure and experiment.shows_variation):
        return None
    best = verdict.imbalance
    inner = region.used & (region.depth >= min(2.5 * region.spacing, region.depth.max() / 2))
    added: list[str] = []
    for name in unused:
        richer = trial(**dict.fromkeys([*added, name], True))
        low, high = np.quantile(richer.stiffness[inner], [0.02, 0.98])  # grips stiffen any rim
        shown = richer.directed if name == "fibres" else high > CLEARLY * low
        if shown and best > CLEARLY * richer.imbalance and not (same_law or added):
            # A field is judged against the same law without it, so that only its own gain counts.
            best = min(best, trial().imbalance)
        if shown and best > CLEARLY * richer.imbalance:
            added, best = [*added, name], richer.imbalance
    if not added:
        return None
    causes = {"fibres": "fibres that turn", "stiffness_map": "a stiffness that varies"}
    still = (
        " Even that leaves much unexplained: a flat membrane may not describe this specimen, as with a "
        "raised part, a fold or tissue beneath. As it stands, the material does not explain the data."
    )
    return (
        f"the data is explained clearly better with {' and '.join(map(causes.__getitem__, added))} over the "
        f"specimen (stress out of equilibrium: {best:.1%} against {verdict.imbalance:.1%}), and what was "
        f"found without that may mimic it. Give {' '.join('--' + name.replace('_', '-') for name in added)}."
    ) + still * (best > _HOPELESS)


def unexplained(experiment: Experiment, verdict: Verdict, turning: bool, *causes: str) -> str | None:
    """The warning for a material that fails the checks, with any `causes` of the caller's own first."""
    if not (verdict.unbalanced or verdict.misses_loads or verdict.loads_free_sides):
        return None
    cuts = getattr(experiment.data, "discontinuities", None)
    strain = np.linalg.norm(experiment.peak_gradient - np.eye(2), axis=(1, 2))
    usual, high = np.nanquantile(strain, [0.5, 0.99])
    gathered = high / max(usual, 1e-12)
    shown = dict.fromkeys(causes, True) | {
        "the displacement jumps inside the tracked region, as at the edge of a raised part, a fold or a slip "
        "line, and a flat membrane cannot describe that (leave it out with --roi)": verdict.unbalanced
        and cuts is not None
        and len(cuts) > 0,
        f"the strain gathers in a few places, at {gathered:.0f} times its median, as at a fold, a soft band "
        "or the edge of a raised part (see --roi and --stiffness-map)": verdict.unbalanced
        and gathered > _GATHERED,
        "the fibres turn over the specimen (see --fibres)": verdict.unbalanced and not turning,
        "forces act inside the tracked region (a grip, or tissue beneath), it wrinkles, or tracking "
        "failed": verdict.unbalanced,
        "the stress depends on the load's history (see --relaxation, --cycles and --branch), or the forces "
        "belong to other frames": verdict.misses_loads,
        "the specimen has fibres off the pull, or its sides were not free (see "
        "--sides)": verdict.loads_free_sides,
    }
    left = (
        f"leaves {verdict.imbalance:.1%} of the stress out of equilibrium and "
        if np.isfinite(verdict.imbalance)
        else ""
    )
    left += f"needs {verdict.sideways:.0%} of the stress on free sides and " * verdict.loads_free_sides
    return (
        f"the material does not explain the data: it {left}misses the loads by {verdict.cut_error:.1%}. "
        "Do not rely on its stresses, fibres or map. "
        f"Likely causes: {'; '.join(cause for cause, holds in shown.items() if holds)}."
    )


def verdict_rows(verdict: dict[str, Any]) -> dict[str, str]:
    """A stored verdict as lines of a summary."""
    if "load_error" not in verdict:  # as for a group, or for values that were typed in
        return verdict.get("findings", {}) | (
            {"verdict": "in doubt: see the warnings"} if verdict.get("doubts") else {}
        )
    imbalance, noise, missed, spread = (
        "unknown" if verdict[name] is None else f"{verdict[name]:.1%}"
        for name in ("imbalance", "noise", "load_error", "cut_spread")
    )
    findings, limited = verdict.get("findings", {}), bool(verdict.get("cautions"))
    loads = {
        "sections": f"grip forces, balanced on cuts (lines across the specimen), which differ by {spread}",
        "mean": "taken as the mean stress in the tracked window",
    }
    rows = {"loads": loads[verdict["loads"]]} | findings
    known = f"{imbalance} of the stress is out of equilibrium; noise explains {noise}"
    rows["imbalance"] = "not known: too few points" if verdict["imbalance"] is None else known
    if verdict.get("sideways") is not None:
        rows["stray stress"] = f"{verdict['sideways']:.1%} of the stress is left on free sides, or as shear"
    explained = "the material explains the data" + ", within the limits that the warnings state" * limited
    return rows | {
        "load error": f"{missed}, in frames not learnt from",
        "verdict": "in doubt: see the warnings" if verdict["doubts"] else explained,
    }
