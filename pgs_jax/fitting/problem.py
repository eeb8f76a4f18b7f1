"""A candidate's stress in some samples of tests, its residuals, and their Jacobian. Host code."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pgs_jax.fitting.candidate import Candidate, Unknown
from pgs_jax.fitting.gap import EquilibriumGap, Errors, joined, row_weights
from pgs_jax.fitting.residual import FreeSides, Observed, Rows, observed
from pgs_jax.materials import softening
from pgs_jax.materials.stress import linearised_stress
from pgs_jax.specimen.experiment import Experiment
from pgs_jax.specimen.fibre_field import features_on
from pgs_jax.specimen.mounting import Mounting
from pgs_jax.specimen.sample import Sample

ROBUST = 0.01
"""Residuals beyond this share of the load count by their size, so that a few wrong points do not matter."""
_ROBUST_CURVES = 0.2
"""Curves have no wrong points, and are judged by least squares."""
_MOST_VALUES = 400_000
"""Stresses that are held at once."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A fibre field or a stiffness map lies on the test in place 0."""

    samples: tuple[Sample, ...]
    stress_scale: float
    """The unit of a candidate's moduli, in the data's."""
    free_sides: bool = True
    """Whether to believe in free sides, and in grips that carry no shear."""
    fibre_smoothing: float = 1.0
    robust: float = ROBUST
    counted: tuple[np.ndarray, ...] | None = None
    """Each sample's frames (T,) that count; by default all."""
    extra: tuple[Unknown, ...] = ()
    _observed: dict[Sample, tuple[Mounting, Observed]] = field(default_factory=dict, repr=False)

    @property
    def experiment(self) -> Experiment:
        return self.samples[0].experiment

    @cached_property
    def features(self) -> np.ndarray:
        """(N, W) the terms of a fibre field at each point; the first is 1."""
        return features_on(self.experiment.region)

    @cached_property
    def shows_angle(self) -> bool:
        """Curves of one load do not, so a law's direction is taken along their loading direction."""
        tests = [sample.experiment for sample in self.samples]
        return any(not test.curves or "biaxial" in {each.mode for each in test.curves} for test in tests)

    @property
    def shows_field(self) -> bool:
        """Whether it has points enough to change a fibre field. If not, that only rotates as a whole."""
        return self.samples[0].is_whole or len(self.samples[0].points) > self.features.shape[1]

    def angles(self, candidate: Candidate) -> Any:
        """(N,) or one for all points. A law's fixed axes are the loading axes."""
        if len(candidate.angle) > 1:
            return self.features @ candidate.angle
        return candidate.angle[0] if candidate.energy.directed else candidate.mounting.turn

    def angles_in(self, sample: Sample, candidate: Candidate) -> Any:
        """The same in any test. The others have the mean material, which lies alike to their loading axes."""
        if not (place := sample.place):
            return self.angles(candidate)
        from_the_load = np.mean(self.angles(candidate)) - candidate.mounting.turn
        return candidate.mountings[place].turn + from_the_load + candidate.fibre_offsets[place]

    def unknowns(self, candidate: Candidate) -> list[Unknown]:
        """Those of the material that act on all points, then those of the mountings."""
        limits = map(candidate.energy.limits, candidate.energy.names)
        unknowns = [Unknown("constants", k, *ends) for k, ends in enumerate(limits) if ends[0] < ends[1]]
        unknowns += [Unknown("angle", 0)] * (candidate.has_angle and self.shows_angle)
        if not candidate.energy.isotropic:
            unknowns += [Unknown(name, test) for test, name in candidate.corrected if name == "fibre_offsets"]
        for term in range(0, len(candidate.prony), 2):
            unknowns += [Unknown("prony", term, 0, 100), Unknown("prony", term + 1, *np.log(self.times))]
        unknowns += [Unknown("softening", k, *softening.LIMITS[k]) for k in range(len(candidate.softening))]
        for sample in self.samples:
            unknowns += [each._replace(test=sample.place) for each in self._corrections(sample, candidate)]
        return [*unknowns, *self.extra]

    def _corrections(self, sample: Sample, candidate: Candidate) -> list[Unknown]:
        test = sample.experiment

        def shown(name: str, low: float, high: float) -> list[Unknown]:
            """The entries of which there was a sign."""
            return [
                Unknown(name, j, low, high)
                for j in np.flatnonzero(candidate.of_test(sample.place, name)).tolist()
            ]

        options = [*shown("slack", 1e-6, 1), *shown("gains", -6, 6)]
        if test.curves:
            options += [*shown("prestrain", -0.5, 3), *shown("tare", -np.inf, np.inf)]
            return [each for each in options if (sample.place, each.field) in candidate.corrected]
        directed, reach = not candidate.energy.isotropic, 30 * test.time_step
        shows_shear = self.sides(sample).believed and (sample.unloaded or test.loads.kind == "sections")
        shows_shear = shows_shear or (len(candidate.angle) > 1 and not test.is_uniform)
        strained = np.flatnonzero([*(test.loaded | test.sides_are_free), bool(directed and shows_shear)])
        options += [
            Unknown("turn", 0),
            # On a ramp, forces that are early are a preload.
            Unknown("lag", 0, -reach * test.cycles.retraced.any(), reach),
            # The faint prior only holds what the test leaves open.
            *(Unknown("prestrain", j, -0.5, 3, 1e-5) for j in strained.tolist()),
        ]
        return [each for each in options if (sample.place, each.field) in candidate.corrected]

    @cached_property
    def times(self) -> tuple[float, float]:
        """The range of relaxation times that the tests can show: half a frame to twice their length."""
        tests = [sample.experiment for sample in self.samples if sample.experiment.has_times]
        lengths = [
            np.bincount(np.cumsum(np.isinf(t.steps)), np.nan_to_num(t.steps, posinf=0)).max() for t in tests
        ]
        return min(test.finest_step for test in tests) / 2, 2 * max(lengths)

    def sides(self, sample: Sample, corrected: bool = False) -> FreeSides:
        free = self.free_sides and sample.experiment.config.sides != "held"
        return FreeSides(free, sample.narrows_enough, corrected)

    def observed(self, sample: Sample, mountings: Sequence[Mounting]) -> Observed:
        mounting = mountings[sample.place]
        if (last := self._observed.get(sample)) is None or last[0] != mounting:
            last = self._observed[sample] = mounting, observed(sample, mounting)
        return last[1]

    def stress(
        self, sample: Sample, seen: Observed, candidate: Candidate, unknowns: Sequence[Unknown] = ()
    ) -> np.ndarray:
        """(2, 2, n, 1 + U, T) in the data's unit, then its derivatives by U unknowns of the material."""
        angle, factor = self.angles_in(sample, candidate), self.stress_scale * seen.measured
        angle = angle[sample.points, None] if np.ndim(angle) else angle
        if (stiffness := _map_on(sample, candidate)) is not None:
            factor = factor * stiffness[:, None]
        if (test := sample.experiment).curves:
            factor = (
                factor
                * test.replicate_factors(candidate.of_test(sample.place, "gains"))[test.runs[sample.numbers]]
            )
        changes = [candidate.change(each, sample.place) for each in unknowns]
        stress = linearised_stress(
            candidate.material, changes, seen.gradient, angle, seen.steps, sample.free_width
        )
        # A user's energy may have no derivative at some point, such as that of a power at rest.
        stress[1:][~np.isfinite(stress[1:])] = 0
        return np.multiply(np.moveaxis(stress, 0, 3)[..., sample.compared], factor[:, None], order="C")

    def gap(self, sample: Sample, candidate: Candidate, unknowns: Sequence[Unknown] = ()) -> EquilibriumGap:
        """With the derivatives of its stress by some unknowns of the material."""
        seen = self.observed(sample, candidate.mountings)
        stress = self.stress(sample, seen, candidate, unknowns)
        return EquilibriumGap(sample, seen, stress, _map_on(sample, candidate))

    def gaps(self, candidate: Candidate) -> list[EquilibriumGap]:
        return [self.gap(sample, candidate) for sample in self.samples]

    def residuals(self, candidate: Candidate) -> np.ndarray:
        """(rows,)"""
        return np.concatenate([gap.residuals for gap in self.gaps(candidate)])

    def errors(self, candidate: Candidate) -> Errors:
        return joined([gap.errors(self.sides(gap.sample).believed) for gap in self.gaps(candidate)])

    def jacobian(self, candidate: Candidate, unknowns: list[Unknown], residuals: np.ndarray) -> np.ndarray:
        """(rows, U + W - 1) by the unknowns, then by the fibre field's other terms.

        The material's derivatives are automatic, and the chain rule takes them through the residual. A
        mounting acts through the set-up on the host, which is differenced.
        """
        of_material = [each for each in unknowns if each.test is None]
        at_once = max(_MOST_VALUES // max(sample.seen[0][0, 0].size for sample in self.samples), 1)
        groups = [of_material[k : k + at_once] for k in range(0, len(of_material), at_once)]
        columns = [
            np.block([[self.gap(s, candidate, each).jacobian for each in groups] for s in self.samples])
        ]
        for unknown in unknowns[len(of_material) :]:
            value = candidate.value(unknown)
            step = 1e-7 * max(abs(value), 0.1)
            moved = candidate.with_values([unknown], np.array([value + step]))
            columns.append((self.residuals(moved) - residuals) / step)
        if len(candidate.angle) > 1 and self.shows_field:
            waves, gap = (
                self.features[self.samples[0].points, 1:],
                self.gap(self.samples[0], candidate, [Unknown("angle", 0)]),
            )
            by_waves = np.concatenate([rows @ waves for rows in gap.local_jacobians()])
            columns.append(np.pad(by_waves, ((0, len(residuals) - len(by_waves)), (0, 0))))
        return np.column_stack(columns)

    def weights(self, candidate: Candidate) -> np.ndarray:
        """(rows,)"""
        material, corrected = (
            candidate.material,
            {test for test, name in candidate.corrected if name not in ("gains", "fibre_offsets")},
        )
        with_sides = (self.sides(each, each.place in corrected).count_for(material) for each in self.samples)
        return np.concatenate([own[int(k)] for own, k in zip(self.weights_by_sides, with_sides, strict=True)])

    @cached_property
    def rows(self) -> list[Rows]:
        return [Rows.of(sample.sums, sample.unloaded) for sample in self.samples]

    def knee(self, sample: Sample) -> float:
        """The residual at which the loss turns from a square to a size."""
        return _ROBUST_CURVES if sample.experiment.curves else self.robust

    @cached_property
    def knees(self) -> np.ndarray:
        """(rows,)"""
        return np.repeat(list(map(self.knee, self.samples)), [own.shape[1] for own in self.weights_by_sides])

    @cached_property
    def weights_by_sides(self) -> list[np.ndarray]:
        """Each sample's (2, T R): without the residuals of its free sides, and with them."""
        counted = self.counted or [1] * len(self.samples)
        shares = [sample.shares * own for sample, own in zip(self.samples, counted, strict=True)]
        weights = []
        for sample, share in zip(self.samples, shares, strict=True):
            # A curve's wider knee makes its loss smaller, which this partly undoes beside a field.
            factor = np.sqrt(self.knee(sample) / self.robust) / sum(map(np.sum, shares))
            weights.append(factor * np.array([np.kron(share, row_weights(sample, k)) for k in (False, True)]))
        return weights


def _map_on(sample: Sample, candidate: Candidate) -> np.ndarray | None:
    """(n,) the factors on the stiffness, if there is a map or there are regions."""
    if candidate.log_stiffness is None and sample.experiment.grey_levels is not None:
        return np.exp(candidate.gains[0])[sample.experiment.region_numbers[sample.points]]
    if candidate.log_stiffness is None or sample.place:
        return None
    return np.exp(candidate.log_stiffness[sample.points])
