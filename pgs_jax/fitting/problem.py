"""A guess's stress in some samples of tests, its residuals, their Jacobian and their loss. Host code."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from pgs_jax.fitting.balance import Balance, Errors, row_weights
from pgs_jax.fitting.guess import Guess, Unknown
from pgs_jax.fitting.residual import Observed, Rows, observed
from pgs_jax.materials.material import Material
from pgs_jax.materials.relaxation import relaxing_stress
from pgs_jax.materials.stress import linearised_stress, relaxed_stresses, with_free_width
from pgs_jax.specimen.experiment import Experiment
from pgs_jax.specimen.fibre_field import features_on
from pgs_jax.specimen.mounting import IDEAL, Mounting
from pgs_jax.specimen.sample import Sample

ROBUST = 0.01
"""Residuals beyond this share of the load count by their size, so that a few wrong points do not matter."""
_ROBUST_CURVES = 0.2
"""Curves have no wrong points, and are judged by least squares."""
_MOST_VALUES = 400_000
"""Stresses that are held at once."""


class FreeSides(NamedTuple):
    """What is known of a specimen's sides, and of the stresses that its grips cannot carry."""

    free: bool
    narrows_enough: bool = True
    """For an incompressible material."""
    corrected: bool = False
    """Whether the mounting is fitted."""

    def count_for(self, material: Material) -> bool:
        """If a material's own parameters cannot free a side, they must not be bent to try."""
        if not (self.free and material.incompressible):
            return self.free
        return self.narrows_enough and (self.corrected or not material.isotropic)


@dataclass(frozen=True, eq=False)
class Problem:
    """The fields and the mounting are those of the first sample. Any other is of curves."""

    samples: tuple[Sample, ...]
    unloaded: int = 0
    """How many of the first sample's mean stresses must vanish: the shear, then the sideways one."""
    free_sides: bool = False
    """Whether to believe in those, and in the free sides of its sections."""
    fibre_smoothing: float = 1.0
    robust: float = ROBUST
    counted: tuple[np.ndarray, ...] | None = None
    """Each sample's frames (T,) that count; by default all."""
    extra: tuple[Unknown, ...] = ()
    _observed: dict[Sample, tuple[Mounting, Observed]] = field(default_factory=dict, repr=False)
    _elastic: dict[Sample, tuple[tuple, np.ndarray, np.ndarray]] = field(default_factory=dict, repr=False)

    @property
    def experiment(self) -> Experiment:
        return self.samples[0].experiment

    @cached_property
    def features(self) -> np.ndarray:
        """(N, W) the terms of a fibre field at each point; the first is 1."""
        return features_on(self.experiment.region)

    @cached_property
    def shows_angle(self) -> bool:
        """Curves of one load do not, so a law's direction is taken along their pull."""
        return any(
            not s.experiment.curves or any(c.mode == "biaxial" for c in s.experiment.curves)
            for s in self.samples
        )

    def angles(self, guess: Guess) -> Any:
        """(N,) or one for all points. A law's fixed axes lie along the pull."""
        if len(guess.angle) > 1:
            return self.features @ guess.angle
        return guess.angle[0] if guess.energy.directed else guess.mounting.turn

    def unknowns(self, guess: Guess) -> list[Unknown]:
        """Those that act on all points; the fields' are not listed."""
        test, limits = self.experiment, map(guess.energy.limits, guess.energy.names)
        unknowns = [Unknown("constants", k, *ends) for k, ends in enumerate(limits) if ends[0] < ends[1]]
        unknowns += [Unknown("angle", 0)] * (guess.has_angle and self.shows_angle)
        for term in range(0, len(guess.prony), 2):
            unknowns += [Unknown("prony", term, 0, 100), Unknown("prony", term + 1, *np.log(self.times))]
        can_narrow = test.loaded | test.sides_are_free
        sheared = (
            not guess.energy.isotropic
            and self.free_sides
            and (self.unloaded or test.loads.kind == "sections")
        )
        options = {
            "turn": [Unknown("turn", 0)],
            # On a ramp, forces that are early are a preload.
            "lag": [
                Unknown("lag", 0, -30 * test.time_step * test.cycles.retraced.any(), 30 * test.time_step)
            ],
            "slack": [Unknown("slack", j, 1e-6, 1) for j in (0, 1) if guess.mounting.slack[j]],
            # The faint prior only holds what the test leaves open.
            "prestrain": [
                Unknown("prestrain", j, -0.5, 3, 1e-5)
                for j in np.flatnonzero([*can_narrow, bool(sheared)]).tolist()
            ],
        }
        return [
            *unknowns,
            *(each for name in options if name in guess.corrected for each in options[name]),
            *self.extra,
        ]

    @cached_property
    def times(self) -> tuple[float, float]:
        """The range of relaxation times that the tests can show: half a frame to twice their length."""
        tests = [sample.experiment for sample in self.samples if sample.experiment.has_times]
        lengths = [
            np.bincount(np.cumsum(np.isinf(t.steps)), np.nan_to_num(t.steps, posinf=0)).max() for t in tests
        ]
        return min(test.time_step for test in tests) / 2, 2 * max(lengths)

    def observed(self, sample: Sample, mounting: Mounting) -> Observed:
        mounting = mounting if sample is self.samples[0] else IDEAL
        if (last := self._observed.get(sample)) is None or last[0] != mounting:
            last = self._observed[sample] = (
                mounting,
                observed(sample, mounting, self.unloaded * (sample is self.samples[0])),
            )
        return last[1]

    def stress(self, sample: Sample, seen: Observed, guess: Guess, constants: np.ndarray) -> np.ndarray:
        """(2, 2, n, B, T) in the data's unit, for B sets of constants (B, P)."""
        materials, angle = [guess.energy.material(each) for each in constants], self._angle_in(sample, guess)
        if len(constants) > 1 and self._finds_width(sample, guess):  # each has its own
            return np.concatenate(
                [self.stress(sample, seen, guess, each[None]) for each in constants], axis=3
            )
        # A change of the relaxation alone leaves the elastic stress as it was.
        key = (seen, guess.energy, constants.tobytes(), np.asarray(angle).tobytes())
        if (last := self._elastic.get(sample)) is None or last[0] != key:
            gradient = with_free_width(materials[0], seen.gradient, sample.free_width, angle)
            last = self._elastic[sample] = key, relaxed_stresses(materials, gradient, angle), gradient
        return self._as_compared(sample, guess, *last[1:])

    def _linearised_stress(self, sample: Sample, guess: Guess, unknowns: list[Unknown]) -> np.ndarray:
        """(2, 2, n, 1 + U, T) the stress, then its derivatives by some constants or by the fibre angle."""
        energy, gradient = guess.energy, self.observed(sample, guess.mounting).gradient
        units = np.eye(len(energy.names))
        changes = [
            (energy.material(units[each.place] * (each.field == "constants")), float(each.field == "angle"))
            for each in unknowns
        ]
        stress = linearised_stress(
            energy.material(guess.constants), changes, gradient, self._angle_in(sample, guess)
        )
        # A user's energy may have no derivative at some point, such as that of a power at rest.
        stress[1:][~np.isfinite(stress[1:])] = 0
        return self._as_compared(sample, guess, stress, gradient)

    def _as_compared(
        self, sample: Sample, guess: Guess, elastic: np.ndarray, gradient: np.ndarray
    ) -> np.ndarray:
        """(2, 2, n, B, T) with the relaxation and the map, which are linear in the stress (B, 2, 2, n, H)."""
        factor = self.experiment.stress_scale * sample.seen[1]
        if guess.log_stiffness is not None and sample is self.samples[0]:
            factor = factor * np.exp(guess.log_stiffness[sample.points, None])
        stress = relaxing_stress(
            np.moveaxis(elastic, 0, 3), gradient[:, :, :, None], guess.terms, sample.steps
        )
        return np.multiply(stress[..., sample.compared], factor[:, None], order="C")

    def _angle_in(self, sample: Sample, guess: Guess) -> Any:
        """(n, 1) or one for all points. Curves are of the mean material, in the loading axes."""
        angle = self.angles(guess)
        if sample is not self.samples[0]:
            return np.mean(angle) - guess.mounting.turn
        return angle[sample.points, None] if np.ndim(angle) else angle

    @staticmethod
    def _finds_width(sample: Sample, guess: Guess) -> bool:
        return (
            bool(sample.free_width.any()) and not guess.energy.material(guess.constants).narrows_as_it_thins
        )

    def balance(
        self, sample: Sample, seen: Observed, stress: np.ndarray, log_stiffness: Any = None
    ) -> Balance:
        mapped = log_stiffness is not None and sample is self.samples[0]
        return Balance(sample, seen, stress, np.exp(log_stiffness[sample.points]) if mapped else None)

    def balances(self, guess: Guess, constants: np.ndarray | None = None) -> Iterator[Balance]:
        for sample in self.samples:
            seen = self.observed(sample, guess.mounting)
            sets = guess.constants[None] if constants is None else constants
            yield self.balance(sample, seen, self.stress(sample, seen, guess, sets), guess.log_stiffness)

    def residuals(self, guess: Guess) -> np.ndarray:
        """(rows,)"""
        return np.concatenate([balance.residuals[:, 0] for balance in self.balances(guess)])

    def errors(self, guess: Guess) -> Errors:
        return joined([balance.errors() for balance in self.balances(guess)])

    def jacobian(self, guess: Guess, unknowns: list[Unknown], residuals: np.ndarray) -> np.ndarray:
        """(rows, U + W - 1) by the unknowns, then by the fibre field's other terms.

        The constants and the angle, which come first, change the stress alone: its derivatives are automatic,
        and the chain rule takes them through the residual. The rest act through host code, which is
        differenced. So do those two, if they change a width that has to be found.
        """
        moves_width = any(self._finds_width(sample, guess) for sample in self.samples)
        of_stress = [each for each in unknowns if each.field in ("constants", "angle") and not moves_width]
        at_once = max(_MOST_VALUES // self.samples[0].seen[0][0, 0].size, 1)
        columns = [
            np.concatenate(
                [self._by_stress(sample, guess, of_stress[k : k + at_once]) for sample in self.samples]
            )
            for k in range(0, len(of_stress), at_once)
        ]
        columns += [self._differenced(guess, each, residuals) for each in unknowns[len(of_stress) :]]
        jacobian = np.column_stack(columns)
        if len(guess.angle) == 1:
            return jacobian
        waves = self.features[self.samples[0].points, 1:]
        by_waves = np.concatenate([rows @ waves for rows in self.local_jacobians(guess, "angle")])
        return np.hstack([jacobian, np.pad(by_waves, ((0, len(jacobian) - len(by_waves)), (0, 0)))])

    def local_jacobians(self, guess: Guess, of: str) -> Iterator[scipy.sparse.csr_array]:
        """Each frame's (R, n) in the first sample, by the "angle" or the log "stiffness" at each point."""
        if of == "stiffness":
            return next(self.balances(guess)).local_jacobians(None)
        balance, change = self._linearised_balance(self.samples[0], guess, [Unknown("angle", 0)])
        return balance.local_jacobians(change)

    def _by_stress(self, sample: Sample, guess: Guess, unknowns: list[Unknown]) -> np.ndarray:
        balance, changes = self._linearised_balance(sample, guess, unknowns)
        return balance.jacobian(changes)

    def _linearised_balance(
        self, sample: Sample, guess: Guess, unknowns: list[Unknown]
    ) -> tuple[Balance, np.ndarray]:
        stress, changes = np.split(self._linearised_stress(sample, guess, unknowns), [1], axis=3)
        return self.balance(
            sample, self.observed(sample, guess.mounting), stress, guess.log_stiffness
        ), changes

    def _differenced(self, guess: Guess, unknown: Unknown, residuals: np.ndarray) -> np.ndarray:
        # A steep term's modulus can be tiny, so its step must be too.
        is_modulus = unknown.field == "constants" and unknown.place < len(guess.energy.moduli)
        value = guess.value(unknown)
        step = 1e-7 * max(abs(value), 1e-3 if is_modulus else 0.1)
        return (self.residuals(guess.with_values([unknown], np.array([value + step]))) - residuals) / step

    def weights(self, guess: Guess) -> np.ndarray:
        """(rows,)"""
        sides = FreeSides(self.free_sides, corrected=bool(guess.corrected))
        return self.weights_by_sides[sides.count_for(guess.energy.material(guess.constants))]

    @cached_property
    def rows(self) -> list[Rows]:
        return [Rows.of(sample.sums, self.unloaded * (sample is self.samples[0])) for sample in self.samples]

    @cached_property
    def knees(self) -> np.ndarray:
        """(rows,) the residual at which the loss turns from a square to a size."""
        knees = [self.robust if not sample.experiment.curves else _ROBUST_CURVES for sample in self.samples]
        return np.repeat(
            knees, [len(s.numbers) * r.loads.stop for s, r in zip(self.samples, self.rows, strict=True)]
        )

    @cached_property
    def weights_by_sides(self) -> dict[bool, np.ndarray]:
        """(rows,) by whether the residuals of the free sides count."""
        counted = self.counted or [np.ones(len(sample.numbers)) for sample in self.samples]
        frames = [sample.shares * own for sample, own in zip(self.samples, counted, strict=True)]
        weights = {}
        for with_sides in (False, True):
            parts = [
                np.outer(share, row_weights(sample, self.unloaded * (sample is self.samples[0]), with_sides))
                for sample, share in zip(self.samples, frames, strict=True)
            ]
            # A curve's wider knee makes its loss smaller, which this partly undoes beside a field.
            weights[with_sides] = np.concatenate([part.ravel() for part in parts]) * np.sqrt(
                self.knees / self.robust
            )
        return {key: value / sum(share.sum() for share in frames) for key, value in weights.items()}


def joined(errors: list[Errors]) -> Errors:
    """Of several samples: the first one's, with the mean of all their load errors."""
    return errors[0]._replace(load=float(np.mean([each.load for each in errors])))
