"""A law's initial shear modulus and tangent stiffness, often better known than its parameters."""

from collections.abc import Callable
from itertools import compress

import numpy as np

from pgs_jax.fitting.candidate import Candidate, Unknown
from pgs_jax.fitting.intervals import Spread
from pgs_jax.fitting.problem import Problem
from pgs_jax.fitting.verdict import Estimate, RegionRecord
from pgs_jax.materials.stress import linearised_stress
from pgs_jax.materials.tensors import indices_first, rotation
from pgs_jax.specimen.doubts import RAKE_RANGE, assumes_even_rakes
from pgs_jax.specimen.pull import strain_size

_STEP = 1e-4
"""Of the stretch, in a central difference."""


def stiffnesses_of(problem: Problem, candidate: Candidate, spread: Spread) -> dict[str, Estimate]:
    """By name. They are relaxed, and the tangent is along the load, at the test's largest mean stretch."""
    sample = problem.samples[0]
    test, mounting = sample.experiment, candidate.mounting
    frame = int(strain_size(test.mean_strain[sample.numbers]).argmax())
    seen = problem.observed(sample, candidate.mountings).gradient[..., sample.compared][..., frame]
    stretches = np.linalg.svd(seen.mean(axis=-1), compute_uv=False)
    curve = test.curves[test.runs[sample.numbers[frame]]] if test.curves else None
    both = curve.mode in ("biaxial", "equibiaxial") if curve else bool(test.loaded.all())
    pushed = np.sum(test.bridged_loads[sample.numbers[frame]]) < 0 and not (
        curve and curve.mode == "simple-shear"
    )
    stretch = float(np.sqrt(stretches.prod()) if both else stretches[int(pushed)])
    along = np.pi / 2 * (not both and not curve and int(test.loaded.argmax()))
    pair = stretch + _STEP * np.array([1, -1])
    loading = np.column_stack([pair, pair if both else pair**-0.5])[:, None] * np.eye(2)
    name = f"tangent stiffness at {'an equibiaxial' if both else 'a uniaxial'} stretch of {stretch:.3g}"
    angle = float(np.mean(problem.angles(candidate)) - mounting.turn)
    return {
        "initial shear modulus": shear_modulus(problem, candidate, spread),
        name: _estimate(
            problem, candidate, spread, _slope(loading, (0, 0), angle - along, free_width=not both)
        ),
    }


def shear_modulus(
    problem: Problem, candidate: Candidate, spread: Spread, region: int | None = None
) -> Estimate:
    """In simple shear in the plane, of the law or of one of its regions."""
    sheared = np.eye(2) + _STEP * np.array([1, -1])[:, None, None] * np.array([[0, 1], [0, 0]])
    angle = float(np.mean(problem.angles(candidate)) - candidate.mounting.turn)
    return _estimate(problem, candidate, spread, _slope(sheared, (0, 1), angle, free_width=False), region)


def regions_of(problem: Problem, candidate: Candidate, spread: Spread) -> list[RegionRecord]:
    """Those that the user has named, with their stretch along each loaded axis in every frame."""
    test, records = problem.experiment, list[RegionRecord]()
    if test.grey_levels is None:
        return records
    levels, area = np.unique(test.grey_levels[test.grey_levels > 0]), test.region.point_area
    weights = (test.grey_levels == levels[:, None]) * area
    stretch = []
    for frames in np.array_split(np.arange(test.data.n_frames), 1 + test.data.n_frames // 64):
        gradient = test.gradients(frames) @ candidate.mounting.reference_gradient
        lines = np.linalg.norm(gradient @ rotation(candidate.mounting.turn), axis=2)[..., test.loaded]
        with np.errstate(invalid="ignore"):
            stretch.append(weights @ np.nan_to_num(lines) / (weights @ np.isfinite(lines)))
    for number in range(len(levels)):
        own = np.concatenate(stretch)[:, number]
        records.append(
            RegionRecord(
                grey=int(levels[number]),
                share=float(weights[number].sum() / area.sum()),
                centre=np.average(test.region.points, axis=0, weights=weights[number]).tolist(),
                factor=float(np.exp(candidate.gains[0][number])),
                shear_modulus=shear_modulus(problem, candidate, spread, number),
                stretch=_as_json(own),
                load=_as_json(test.nominal[:, test.loaded]),
            )
        )
    return records


def _as_json(values: np.ndarray) -> list[list[float | None]]:
    return [
        [float(f"{value:.7g}") if np.isfinite(value) else None for value in row] for row in values.tolist()
    ]


def _slope(
    gradient: np.ndarray, component: tuple[int, int], angle: float, *, free_width: bool
) -> Callable[[Candidate, list[Unknown]], np.ndarray]:
    """What gives (1 + U,) the slope of a stress between two F (2, 2, 2), and its rates by U unknowns."""

    def slope(candidate: Candidate, unknowns: list[Unknown]) -> np.ndarray:
        changes = [candidate.change(each, 0) for each in unknowns]
        states, relaxed = indices_first(gradient)[:, :, None], np.full(2, np.inf)
        stress = linearised_stress(
            candidate.material, changes, states, angle, relaxed, np.full(2, free_width)
        )
        return stress[:, *component, 0] @ (1, -1) / (2 * _STEP)

    return slope


def _estimate(
    problem: Problem,
    candidate: Candidate,
    spread: Spread,
    slope: Callable[[Candidate, list[Unknown]], np.ndarray],
    region: int | None = None,
) -> Estimate:
    acting = np.array([each.field == "constants" or each[:2] == ("angle", 0) for each in spread.unknowns])
    scale = problem.stress_scale * (1 if region is None else np.exp(candidate.gains[0][region]))
    with np.errstate(all="ignore"):
        elastic = candidate._replace(prony=np.zeros(0), softening=np.zeros(0))
        value, *rates = np.nan_to_num(scale * slope(elastic, list(compress(spread.unknowns, acting))))
    chain = value * np.array([each[:2] == ("gains", region) for each in spread.unknowns])
    chain[acting] = rates
    width = min(np.nan_to_num(np.sqrt(abs(chain @ spread.interval @ chain)), nan=1e300), 1e300)
    ends = np.array([max(value - width, min(value, 0)), value + width])
    ends = np.divide.outer(ends, RAKE_RANGE) if assumes_even_rakes(problem.experiment) else ends
    return Estimate(value=float(value), low=float(ends.min()), high=float(ends.max()))
