"""Curves as their material felt them. Host code.

The curves of a fit are one test with one mounting, but each sat in its machine in its own way. So that
mounting's slack, prestrain and tare have two entries for each curve, one for each axis.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pgs_jax.curves import Curve

_QUARTER_TURN = np.array([[0.0, -1], [1, 0]])
"""A rigid rotation changes no stress, and brings the P12 of simple shear to where P22 is read."""
_SAME_DIRECTION, _SAME_PEAK, _SAME_RATE = 0.999, 0.1, 1.5
"""Of replicates: the cosine and the relative distance between their peak strains, and their rates' ratio."""


def axes_of(curve: Curve) -> list[int]:
    """Where a test reads each of its stresses."""
    return {"biaxial": [0, 1], "simple-shear": [1]}.get(curve.mode, [0])


def columns_of(curve: Curve) -> tuple[np.ndarray, np.ndarray]:
    """(T, A) its strain from rest, and its stress."""
    strain = curve.stretch - (curve.mode != "simple-shear")
    return strain.reshape(len(strain), -1), curve.stress.reshape(len(strain), -1)


def sense_of(strain: np.ndarray) -> np.ndarray:
    """(A,) 1 where a strain (T, A) mostly rises, and -1 where it falls."""
    return np.where(strain.max(axis=0) >= -strain.min(axis=0), 1.0, -1.0)


def gradient_of(curve: Curve) -> np.ndarray:
    """F (T, 2, 2) as a test has it."""
    return _QUARTER_TURN @ curve.gradient if curve.mode == "simple-shear" else curve.gradient


def entries_of(values: Sequence[float], number: int, curve: Curve) -> np.ndarray:
    """(A,) a curve's own among a mounting's values. A field that is not fitted has only zeros."""
    return np.array([values[2 * number + axis] if any(values) else 0.0 for axis in axes_of(curve)])


def as_felt(curve: Curve, slack: np.ndarray, prestrain: np.ndarray) -> Curve:
    """With its stretch from the stress-free state. Slack and prestrain are (A,)."""
    if not (slack.any() or prestrain.any()):
        return curve
    strain = columns_of(curve)[0]
    sense = sense_of(strain)
    taut = np.where(slack > 0, sense * np.maximum(sense * strain - slack, 0), strain)
    if curve.mode == "simple-shear":
        stretch = taut + prestrain
    else:
        # A slack specimen is longer than its gauge, but a gap under a platen is no part of the specimen.
        stretch = (1 + taut / (1 + slack * (sense > 0))) * (1 + prestrain)
    return replace(curve, stretch=stretch.reshape(curve.stretch.shape))


def replicates_among(curves: Sequence[Curve], counted: Sequence[bool]) -> list[list[int]]:
    """The sets of counted curves that repeat one test on other specimens: one mode, path and rate."""
    sets: list[list[int]] = []
    for number in np.flatnonzero(counted).tolist():
        alike = [own for own in sets if all(_repeats(curves[other], curves[number]) for other in own)]
        if alike:
            alike[0].append(number)
        else:
            sets.append([number])
    return [own for own in sets if len(own) > 1]


def stiffness_ratios(curves: Sequence[Curve]) -> np.ndarray:
    """(C,) of replicates to their mean, over the first loading that all of them reach."""
    loadings = [_first_loading(curve) for curve in curves]
    reach = min(strain[-1] for strain, _ in loadings)
    sums = np.array([np.interp(np.linspace(0.3, 1, 15) * reach, *loading).sum() for loading in loadings])
    return sums / sums.mean()


def _first_loading(curve: Curve) -> tuple[np.ndarray, np.ndarray]:
    """(L,) the sizes of its strain and of its stress, in the rows that strain it further than any before."""
    strain, stress = (np.linalg.norm(each, axis=1) for each in columns_of(curve))
    further = np.diff(np.maximum.accumulate(strain), prepend=-1) > 0
    return strain[further], stress[further]


def _repeats(first: Curve, second: Curve) -> bool:
    """Protocols of one file, NAME:1 and NAME:2, are taken to be of one specimen."""
    file, other_file = (curve.name.rpartition(":")[0] for curve in (first, second))
    if first.mode != second.mode or (file and file == other_file):
        return False
    (peak, rate), (other_peak, other_rate) = _peak_and_rate(first), _peak_and_rate(second)
    alike = peak @ other_peak >= _SAME_DIRECTION * np.linalg.norm(peak) * np.linalg.norm(other_peak)
    # Ramps may end wherever their specimens broke, but a hold or a cycle at another strain is another test.
    same_peak = np.linalg.norm(peak - other_peak) < _SAME_PEAK * np.linalg.norm(peak)
    alike &= same_peak or (_is_ramp(first) and _is_ramp(second))
    return bool(alike and not (rate > _SAME_RATE * other_rate or other_rate > _SAME_RATE * rate))


def _is_ramp(curve: Curve) -> bool:
    """Whether it first nears its greatest strain in its last rows."""
    size = np.linalg.norm(columns_of(curve)[0], axis=1)
    return bool(np.argmax(size >= 0.98 * size.max()) >= 0.85 * (len(size) - 1))


def _peak_and_rate(curve: Curve) -> tuple[np.ndarray, float]:
    """Its greatest strain (A,), and its rate up to half of that; NaN without times."""
    strain = columns_of(curve)[0]
    size = np.linalg.norm(strain, axis=1)
    half = max(int(np.argmax(size >= size.max() / 2)), 1)
    lasted = np.nan if curve.time is None else curve.time[half] - curve.time[0]
    return strain[size.argmax()], float((size[half] - size[0]) / (lasted or np.nan))
