"""What a test shows of a change of volume, and so of a compressible law's Poisson's ratio. Host code."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

from pgs_jax.curves import Curve
from pgs_jax.fitting.study import Study
from pgs_jax.laws.law import Law
from pgs_jax.materials.energies import ENERGIES, Energy
from pgs_jax.specimen.signs import narrowing_of

_COMPRESSIBLE = 0.42
"""A smaller Poisson's ratio is a change of volume. Clamps on a rubber can mimic a larger one."""
_LATERAL_ERROR = 0.02


class Poisson(NamedTuple):
    """The ratio that best gives the lateral stretches of some curves."""

    value: float
    half_width: float
    holds: bool
    """Whether it gives all of them well."""


def poisson_of(study: Study) -> Poisson | None:
    """None if no curve has a lateral stretch."""
    if not (curves := _with_lateral(study)):
        return None
    found = scipy.optimize.least_squares(lambda ratio: _missed(curves, ratio[0]), [0.25], bounds=(0, 0.5))
    freedom = len(found.fun) - 1
    width = (
        scipy.special.stdtrit(freedom, 0.975) * np.sqrt(2 * found.cost / freedom) / np.linalg.norm(found.jac)
    )
    return Poisson(float(found.x[0]), float(width), bool(np.abs(found.fun).max() <= _LATERAL_ERROR))


def changes_volume(study: Study) -> bool:
    if poisson := poisson_of(study):
        return poisson.value + poisson.half_width < _COMPRESSIBLE
    return any(narrowing_of(test).too_little for test in study.experiments)


def with_known_ratio(energy: Energy, study: Study) -> Energy:
    """A compressible law with its Poisson's ratio held, if one ratio gives all the lateral stretches."""
    if not ((name := energy.traits.poisson) and (poisson := poisson_of(study)) and poisson.holds):
        return energy
    ratio = float(np.clip(poisson.value, *energy.limits(name)))
    return replace(energy, bounds={**energy.bounds, name: (ratio, ratio)})


def with_ratio_stated(law: Law, study: Study) -> tuple[Law, list[str], list[str]]:
    """With the interval of a Poisson's ratio that was held, and the doubts and the cautions about it."""
    name, poisson = law.energy.traits.poisson, poisson_of(study)
    if not name:
        return (
            law,
            [
                f"the lateral stretch gives a Poisson's ratio of {poisson.value:.2f}, so the material is "
                f"compressible, but {law.name} keeps its volume. Give --law hyperfoam."
            ]
            if poisson and changes_volume(study)
            else [],
            [],
        )
    if poisson is None:
        if any(test.sides_are_free or (not test.curves and test.loaded.all()) for test in study.experiments):
            unseen = (
                "the material is taken as compressible, from its width alone. A specimen that is far stiffer "
                "across the load, or whose clamps hold its width, would look the same."
            )
            return law, [], [unseen] * changes_volume(study)
        unknown = (
            "Poisson's ratio is not known, as no width was measured, so the law's change of volume is a "
            "guess. Add a column of lateral stretch."
        )
        intervals = law.intervals | {name: law.energy.limits(name)}
        return (
            replace(law, intervals=intervals, loose=tuple(dict.fromkeys([*law.loose, name]))),
            [],
            [unknown],
        )
    value = law.parameters[name]
    if poisson.holds:
        interval = max(value - poisson.half_width, 0.0), min(value + poisson.half_width, 0.5)
        return replace(law, energy=ENERGIES[law.name], intervals=law.intervals | {name: interval}), [], []
    missed = (
        "no one Poisson's ratio holds over this test, so it was fitted to the stress alone, and the law "
        f"misses the lateral stretch by up to {np.abs(_missed(_with_lateral(study), value)).max():.2f}. Do "
        "not rely on its change of volume, nor on its stress where the material is confined."
    )
    return law, [missed], []


def _with_lateral(study: Study) -> list[Curve]:
    return [curve for test in study.experiments for curve in test.curves if curve.lateral is not None]


def _missed(curves: Sequence[Curve], ratio: float) -> np.ndarray:
    """The lateral stretch of an Ogden-Hill law less the measured one, over all rows."""
    missed = []
    for curve in curves:
        area = np.linalg.det(curve.gradient)
        free = curve.stretch**-ratio if curve.mode == "uniaxial" else area ** (-ratio / (1 - ratio))
        missed.append(free - curve.lateral)
    return np.concatenate(missed)
