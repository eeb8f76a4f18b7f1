"""The tests that one material is fitted to, and the problems that are made of them. Host code."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from pgs_jax.errors import PgsError
from pgs_jax.fitting.problem import ROBUST, Problem
from pgs_jax.geometry import evenly
from pgs_jax.specimen.experiment import Experiment
from pgs_jax.specimen.sample import Sample
from pgs_jax.specimen.signs import Narrowing, narrowing_of, signs_of

Part = Literal["fitted", "tested", "all"]
Detail = Literal["sketch", "full", "map"]

_POINT_FRAMES, _FEWEST_FRAMES = 18_000, 12
_SKETCH_POINTS, _SKETCH_FRAMES = 100, 20
"""Enough to find a start, and twenty times as quick as a usual field."""
_WAVE_POINTS = 350
"""A fibre field has 144 terms or more."""
_REMEMBERED = {"sketch": 4_000, "full": 50_000}
"""Point-frames, where every frame has to be followed."""


@dataclass(frozen=True, eq=False)
class Study:
    """A field or markers, curves, or both in that order."""

    experiments: tuple[Experiment, ...]
    fitted: tuple[np.ndarray, ...]
    """Each one's frames."""
    tested: tuple[np.ndarray, ...]
    fibres: bool = False
    fibre_smoothing: float = 1.0
    _samples: dict[tuple, tuple[Sample, ...]] = field(default_factory=dict, repr=False)

    @property
    def experiment(self) -> Experiment:
        return self.experiments[0]

    @cached_property
    def narrowing(self) -> Narrowing:
        return narrowing_of(self.experiment)

    @cached_property
    def unloaded(self) -> int:
        """A pull with free sides has one stress, and rakes carry no shear.

        An uneven field shows its shear by itself, and is not told so unless its rakes are modelled, or the
        shear of its reference picture is unknown.
        """
        test = self.experiment
        if test.loads.kind == "sections" or test.curves:
            return 0
        if not test.loaded.all():
            return 2 * test.sides_are_free
        return int(test.is_uniform or bool(test.config.tines) or "prestrain" in signs_of(test).suspected)

    def with_fibres(self, fibres: bool) -> "Study":
        kept = {key: samples for key, samples in self._samples.items() if "sketch" not in key}
        return self if fibres == self.fibres else replace(self, fibres=fibres, _samples=kept)

    def without_rakes(self) -> "Study":
        """The same frames, with nothing said of the grips."""
        unsaid = replace(self.experiment.config, tines=None, overhang=None)
        first = replace(self.experiment, config=unsaid)
        return replace(self, experiments=(first, *self.experiments[1:]), _samples={})

    def testing_on(self, frames: np.ndarray) -> "Study":
        return replace(self, tested=(frames,), _samples={})

    def problem(self, part: Part, detail: Detail, *, relaxing: bool, free_sides: bool = True) -> Problem:
        """`all` is every frame that is not the user's to test on."""
        detail = "full" if self.experiment.has_markers else detail
        key = (part, detail, relaxing)
        if key not in self._samples:
            frames = {"fitted": self.fitted, "tested": self.tested}.get(part) or [
                np.flatnonzero(test.chosen & ~test.held_out) for test in self.experiments
            ]
            pairs = zip(self.experiments, frames, strict=True)
            self._samples[key] = tuple(
                self._sample(*pair, detail, relaxing) for pair in pairs if len(pair[1])
            )
        samples = self._samples[key]
        own = samples[0].experiment is self.experiment
        believed = (
            free_sides and own and not self.narrowing.too_little and self.experiment.config.sides != "held"
        )
        # A map's bumps are many and small, and its sharp edges need a loss that is sharp too.
        robust = ROBUST / 5 if detail == "map" else ROBUST
        return Problem(samples, self.unloaded * own, believed, self.fibre_smoothing, robust)

    def _sample(self, test: Experiment, frames: np.ndarray, detail: Detail, relaxing: bool) -> Sample:
        if test.has_markers:
            return Sample(test, frames[evenly(len(frames), 1000)], remembering=relaxing and test.has_times)
        if relaxing and detail != "map":
            points = int(np.clip(_REMEMBERED[detail] // min(test.data.n_frames, 2000), 25, 1000))
            return Sample(test, frames[evenly(len(frames), 150)], points, remembering=True)
        if detail == "sketch":
            points = _WAVE_POINTS if self.fibres else _SKETCH_POINTS
            return Sample(test, test.spread_over_loads(frames, _SKETCH_FRAMES, least=0.05), points)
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
