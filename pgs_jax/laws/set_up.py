"""From a user's data to the tests that a material is fitted to. Host code."""

import dataclasses
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from pgs_jax.curves import Curve
from pgs_jax.data import Measurement
from pgs_jax.errors import PgsError
from pgs_jax.fitting.identify import mounting_of
from pgs_jax.fitting.loss import MechanicalTest, as_arrays
from pgs_jax.fitting.problem import FreeSides, Problem
from pgs_jax.fitting.rakes import check_rakes
from pgs_jax.fitting.study import Study
from pgs_jax.kinds import require
from pgs_jax.specimen.config import RigConfig
from pgs_jax.specimen.doubts import check_learnable
from pgs_jax.specimen.experiment import Experiment, experiment_of
from pgs_jax.specimen.from_curves import experiment_of_curves
from pgs_jax.specimen.mounting import IDEAL
from pgs_jax.specimen.sample import Sample

Data = Measurement | Curve | Sequence[Measurement | Curve]


def mechanical_test(data: Data, config: RigConfig | None = None, **settings: object) -> MechanicalTest:
    """Set up a test for `equilibrium_loss`, with every frame that is tracked and has a load. Host code.

    A preload, slack, a late force clock, a rotated camera and the rakes' factors are found here, with the
    named laws standing in for the material. `corrections=False` takes the data as it is.

    Args:
        data: a field with its loads, best smoothed first, or markers. Or a curve, or a list of curves with at
            most one such test among them.
        config: a `FitConfig`, of which only what it says of the test is read, with its cycles and branch.
        settings: any of those by name: `tines`, `overhang`, `loads`, `sides`, `cycles`, `branch`,
            `corrections` and `hold_out`.
    """
    if unknown := set(settings) - {entry.name for entry in dataclasses.fields(RigConfig)}:
        raise PgsError(f"a test has no setting called {', '.join(sorted(unknown))}.")
    if not isinstance(config, RigConfig | None):
        raise PgsError(f"`config` is a {type(config).__name__}, but must be a FitConfig.")
    config = dataclasses.replace(config or RigConfig(cycles="all", branch="both"), **settings)  # type: ignore[arg-type]
    with threadpool_limits(1, "blas"):
        tests = experiments_of(data, config, varying=False)
        frames = tuple(np.flatnonzero(test.chosen & ~test.held_out) for test in tests)
        if not all(map(len, frames)):
            raise PgsError("no frame is left that is tracked and has a load. Hold out fewer.")
        mounting = mounting_of(tests[0], fibres=False)
        study = Study(tuple(tests), frames, frames)
        samples = (
            Sample(test, own, remembering=test.has_times) for test, own in zip(tests, frames, strict=True)
        )
        sides = FreeSides(config.sides != "held", not study.narrowing.too_little, mounting != IDEAL)
        return as_arrays(Problem(tuple(samples), study.unloaded), mounting, sides)


def experiments_of(data: Data, config: RigConfig, *, varying: bool) -> list[Experiment]:
    """The field or the markers, then all the curves as one. A `varying` material needs a field."""
    given = list(data) if isinstance(data, Iterable) and not isinstance(data, str) else [data]
    for each in given:
        require(each, "data", "measurement", "curve")
    curves = [each for each in given if isinstance(each, Curve)]
    fields = [each for each in given if isinstance(each, Measurement)]
    if len(fields) > 1 or not given:
        raise PgsError(
            "a fit takes one DIC test, any number of curves, or both. Fit each specimen on its own."
        )
    of_curves, others = _held_out_curves(curves, config.hold_out)
    tests = [experiment_of(each, dataclasses.replace(config, hold_out=others)) for each in fields]
    if curves:
        own = dataclasses.replace(config, hold_out=of_curves + others * (not fields))
        tests.append(experiment_of_curves(curves, own, (tests or curves)[0].stress_unit))
    for test in tests:
        check_learnable(test, varying=varying and test is tests[0])
    if config.tines:
        check_rakes(tests[0])
    return tests


def _held_out_curves(curves: list[Curve], labels: tuple[str, ...]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The curves that some labels mean, and the other labels. A file's name means all its curves."""
    meant = {
        label: [
            curve.name
            for curve in curves
            if {curve.name, curve.name.rpartition(":")[0]} & {label, Path(label).stem}
        ]
        for label in labels
    }
    return tuple(name for names in meant.values() for name in names), tuple(
        label for label in labels if not meant[label]
    )
