"""Seeded curves in closed form: clean ones, and ones with a fault or of a material that no law here has."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

import pgs_jax as pgs

Case = tuple[str, list[pgs.Curve], list[pgs.Curve]]
"""Its name, the curves as they were recorded, and the true ones from the stress-free state."""
_WIDTHS = {"uniaxial": -0.5, "pure-shear": 0.0, "equibiaxial": 1.0}
"""The second stretch as a power of the first."""


def rubber(rng: np.random.Generator) -> Callable[[str, np.ndarray], np.ndarray]:
    """The nominal stress of a neo-Hookean, Mooney-Rivlin, Yeoh or Ogden law, by mode and stretch."""
    kind, modulus, shape = rng.integers(4), 10 ** rng.uniform(1, 3), rng.uniform(0.1, 0.5)

    def stress(mode: str, stretch: np.ndarray) -> np.ndarray:
        width = stretch ** _WIDTHS[mode]
        thickness = 1 / (stretch * width)
        if kind == 3:
            return modulus * (stretch ** (12 * shape) - thickness ** (12 * shape)) / stretch
        first = stretch**2 + width**2 + thickness**2 - 3
        slope = (1, 1 + shape * width**2, 1 + shape * first / 4)[kind]
        return modulus * slope * (stretch - thickness**2 / stretch)

    return stress


def _curves(rng: np.random.Generator, stress: Callable[[str, np.ndarray], np.ndarray]) -> list[pgs.Curve]:
    stretch = np.linspace(1, rng.uniform(1.3, 2.5), rng.integers(40, 300))
    return [
        pgs.Curve(name=mode, mode=mode, stretch=stretch, stress=stress(mode, stretch), stress_unit="kPa")
        for mode in list(_WIDTHS)[: rng.integers(1, 4)]
    ]


def _noisy(rng: np.random.Generator, curves: list[pgs.Curve]) -> list[pgs.Curve]:
    level = 10 ** rng.uniform(-3, -2)
    return [
        replace(each, stress=each.stress + rng.normal(0, level * each.stress.max(), len(each.stress)))
        for each in curves
    ]


def clean_case(seed: int) -> Case:
    rng = np.random.default_rng([0, seed])
    curves = _curves(rng, rubber(rng))
    return "clean", _noisy(rng, curves), curves


def faulty_case(seed: int) -> Case:
    rng = np.random.default_rng([1, seed])
    stress, size = rubber(rng), rng.uniform(0.3, 1)
    curves = _curves(rng, stress)
    stretch = curves[0].stretch
    reach = stretch[-1] - 1
    along = (stretch - 1) / reach
    gap = 0.15 * size * reach
    faults: dict[str, Callable[[pgs.Curve], np.ndarray]] = {
        "slack": lambda c: stress(c.mode, np.maximum(stretch / (1 + gap), 1)),
        "offset": lambda c: c.stress + rng.choice([-0.1, 0.1]) * size * c.stress[-1],
        "preload": lambda c: stress(c.mode, stretch * (1 + gap)),
        "a grip that slips": lambda c: stress(c.mode, stretch - gap * (along > 0.5)),
        "a partial tear": lambda c: c.stress * (1 - 0.3 * size * (along > 0.7)),
        "a rupture": lambda c: c.stress * (along < 1 - 0.2 * size),
        "a saturated load cell": lambda c: np.minimum(c.stress, (1 - 0.35 * size) * c.stress[-1]),
        "a wavering load": lambda c: c.stress + 0.08 * size * c.stress[-1] * np.sin(15 * along),
    }
    materials: dict[str, Callable[[pgs.Curve], np.ndarray]] = {
        "yield": lambda c: np.minimum(c.stress, 0.1 * c.stress + 0.5 * size * c.stress[-1]),
        "a plateau": lambda c: c.stress[-1] * (0.3 * np.tanh(20 * along) + along**6),
        "crimped fibres": lambda c: c.stress * (0.05 + np.maximum(along - 0.6 * size, 0)),
        "necking": lambda c: c.stress * (1 + size * np.exp(-(((along - 0.25) / 0.1) ** 2))),
    }
    name, change = list((faults | materials).items())[seed % (len(faults) + len(materials))]
    recorded = [replace(each, stress=change(each)) for each in curves]
    return name, _noisy(rng, recorded), recorded if name in materials else curves
