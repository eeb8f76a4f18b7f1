"""The tests that one material is fitted to, and the problems that are made of them. Host code."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from pgs_jax.errors import PgsError
from pgs_jax.fitting.problem import ROBUST, Problem
from pgs_jax.specimen.cycles import UNLOADING
from pgs_jax.specimen.experiment import Experiment
from pgs_jax.specimen.holds import thinned
from pgs_jax.specimen.sample import Sample
from pgs_jax.specimen.signs import Narrowing, narrowing_of

Part = Literal["fitted", "tested", "all"]
Detail = Literal["subsample", "full", "map"]

_POINT_FRAMES, _FEWEST_FRAMES = 18_000, 12
_SUBSAMPLE_POINTS, _SUBSAMPLE_FRAMES = 100, 20
"""Enough to find a start, and twenty times as quick as a usual field."""
_WAVE_POINTS = 350
"""A fibre field has 144 terms or more."""
_REMEMBERED = {"subsample": 4_000, "full": 50_000}
"""Point-frames, where every frame has to be followed."""


@dataclass(frozen=True, eq=False)
class Study:
    """Any number of fields or sets of markers, and then all the curves as one test."""

    experiments: tuple[Experiment, ...]
    fitted: tuple[np.ndarray, ...]
    """Each one's frames."""
    tested: tuple[np.ndarray, ...]
    fibres: bool = False
    fibre_smoothing: float = 1.0
    softens: bool = False
    """Whether every history is followed, with times or without."""
    _samples: dict[tuple, tuple[Sample, ...]] = field(default_factory=dict, repr=False)

    @property
    def experiment(self) -> Experiment:
        return self.experiments[0]

    @cached_property
    def narrowing(self) -> Narrowing:
        return narrowing_of(self.experiment)

    def with_fibres(self, fibres: bool) -> "Study":
        kept = {key: samples for key, samples in self._samples.items() if "subsample" not in key}
        return self if fibres == self.fibres else replace(self, fibres=fibres, _samples=kept)

    def without_rakes(self) -> "Study":
        """The same frames, with nothing said of the grips."""
        tests = [
            replace(each, config=replace(each.config, tines=None, overhang=None)) for each in self.experiments
        ]
        return replace(self, experiments=tuple(tests), _samples={})

    def testing_on(self, frames: np.ndarray, test: Experiment | None = None) -> "Study":
        """On some frames of one test alone, by default the first."""
        tested = (frames if each is (test or self.experiment) else frames[:0] for each in self.experiments)
        return replace(self, tested=tuple(tested), _samples={})

    def problem(self, part: Part, detail: Detail, *, relaxing: bool, free_sides: bool = True) -> Problem:
        """`all` is every frame that is not the user's to test on."""
        detail = "full" if all(test.has_markers for test in self.experiments) else detail
        relaxing = relaxing or self.softens
        if (key := (part, detail, relaxing)) not in self._samples:
            frames = {"fitted": self.fitted, "tested": self.tested}.get(part) or [
                np.flatnonzero(test.chosen & ~test.held_out) for test in self.experiments
            ]
            self._samples[key] = tuple(
                replace(self._sample(test, own, detail, relaxing), place=place)
                for place, (test, own) in enumerate(zip(self.experiments, frames, strict=True))
                if len(own)
            )
        # A map's virtual fields are many and small, and its sharp edges need a loss that is sharp too.
        robust = ROBUST / 5 if detail == "map" else ROBUST
        return Problem(
            self._samples[key], self.experiment.stress_scale, free_sides, self.fibre_smoothing, robust
        )

    def _sample(self, test: Experiment, frames: np.ndarray, detail: Detail, relaxing: bool) -> Sample:
        if test.has_markers:
            return Sample(
                test,
                frames[thinned(test.importance[frames], 1000)],
                remembering=relaxing and (test.has_times or self.softens),
            )
        if relaxing and detail != "map":
            points = int(np.clip(_REMEMBERED[detail] // min(test.data.n_frames, 2000), 25, 1000))
            return Sample(test, frames[thinned(test.importance[frames], 150)], points, remembering=True)
        if detail == "subsample":
            points = _WAVE_POINTS if self.fibres else _SUBSAMPLE_POINTS
            return Sample(test, test.spread_over_loads(frames, _SUBSAMPLE_FRAMES, least=0.05), points)
        count = (
            _FEWEST_FRAMES if detail == "map" else max(_POINT_FRAMES // test.data.n_points, _FEWEST_FRAMES)
        )
        numbers = test.spread_over_loads(frames, count, least=0.2 if detail == "map" else 0.05)
        return Sample(test, numbers, remembering=relaxing, narrow=detail == "map")


def study_of(experiments: list[Experiment], *, fibres: bool, relaxing: bool) -> Study:
    """It tests on the user's choice, or on whole cycles if they relax, or else on every fourth frame."""
    fitted, tested = [], []
    by_user = any(test.held_out.any() for test in experiments)
    for test in experiments:
        cycles, frames = test.cycles, np.flatnonzero(test.chosen)
        whole_cycles = np.zeros(test.data.n_frames, bool)
        for path in np.unique(cycles.path[frames]):
            own = np.unique(cycles.cycle[test.chosen & (cycles.path == path)])
            whole_cycles |= np.isin(cycles.cycle, own[:0:-4])
        # Each replicate has a stiffness of its own, which only its own rows can give.
        whole_cycles &= ~np.isin(test.runs, [run for own in test.replicates for run in own])
        if test.curves and not np.any(cycles.branch == UNLOADING):
            whole_cycles[:] = False  # each hold is the only one at its strain
        held = whole_cycles[frames] if relaxing and whole_cycles.any() else np.arange(len(frames)) % 4 == 2
        held = test.held_out[frames] if by_user else held
        fitted.append(frames[~held])
        tested.append(frames[held])
    counts = [sum(map(len, each)) for each in (fitted, tested)]
    if counts[0] < 3 or not counts[1]:
        raise PgsError(
            f"{counts[0]} frames are left to fit and {counts[1]} to test on, but a fit needs 3 and 1. "
            "Give more frames that are tracked and have a load, or hold out other protocols."
        )
    return Study(tuple(experiments), tuple(fitted), tuple(tested), fibres)
