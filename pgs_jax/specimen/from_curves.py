"""Curves as one test: four markers that move with each curve in turn. Host code."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from pgs_jax.curves import Curve
from pgs_jax.data import Measurement, stress_factor
from pgs_jax.errors import PgsError
from pgs_jax.specimen.config import RigConfig
from pgs_jax.specimen.curve_mounting import gradient_of
from pgs_jax.specimen.experiment import Experiment

MARKERS = np.array([[-1.0, -1], [-1, 1], [1, -1], [1, 1]])


def experiment_of_curves(curves: Sequence[Curve], config: RigConfig, unit: str | None) -> Experiment:
    """With its stresses in this unit."""
    names, counts = [curve.name for curve in curves], [len(curve.stress) for curve in curves]
    if len(set(names)) < len(names):
        raise PgsError(f"two curves are called {max(names, key=names.count)!r}. Give each a name of its own.")
    gradient = np.concatenate([gradient_of(curve) for curve in curves])
    times = [
        np.full(count, np.nan) if curve.time is None else curve.time
        for curve, count in zip(curves, counts, strict=True)
    ]
    data = Measurement(
        points=MARKERS,
        displacement=MARKERS @ (gradient - np.eye(2)).mT,
        stress=np.concatenate([on_axes(curve) * unit_factor(curve, unit) for curve in curves]),
        time=None if all(curve.time is None for curve in curves) else np.concatenate(times),
        protocol=np.repeat(names, counts),
        stress_unit=unit,
        source=f"the curve{'s' * (len(names) > 1)} {', '.join(names)}",
    )
    return Experiment(data, dataclasses.replace(config, tines=None, overhang=None), tuple(curves))


def on_axes(curve: Curve) -> np.ndarray:
    """(T, 2) its stress where a test reads it; NaN elsewhere."""
    if curve.mode == "biaxial":
        return curve.stress
    return np.where(np.arange(2) == (curve.mode == "simple-shear"), curve.stress[:, None], np.nan)


def unit_factor(curve: Curve, unit: str | None) -> float:
    """From a curve's stress unit to another."""
    try:
        return stress_factor(curve.stress_unit, unit)
    except PgsError:
        raise PgsError(
            f"{curve.name} is in {curve.stress_unit or 'an unknown unit'}, and the rest in "
            f"{unit or 'an unknown one'}. Name the unit in the header, or with --stress-unit."
        ) from None
