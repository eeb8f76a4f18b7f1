"""Uniform tests in closed form, with nothing wrong but noise: 10 x 10 x 0.5 mm, filmed at 5 Hz."""

import numpy as np

import pgs_jax as pgs
from pgs_jax.materials.energies import ENERGIES

RUBBER = pgs.Law(energy=ENERGIES["neo-hookean"], parameters={"C10": 100.0})
TISSUE = pgs.Law(
    energy=ENERGIES["holzapfel"], parameters={"C10": 20.0, "k1": 150.0, "k2": 6.0, "kappa": 0.1, "angle": 0.0}
)


def clean_test(law: pgs.Law, side: int, seed: int) -> pgs.Measurement:
    """A rubber is pulled to 1.3 with free sides. A tissue is cycled to 1.2 at three ratios."""
    if law is RUBBER:
        pull = np.linspace(1, 1.3, 41)
        stretch, labels, known = np.stack([pull, pull**-0.5], axis=1), None, [1, np.nan]
    else:
        ratios = np.repeat([(1, 1), (1, 0.5), (0.5, 1)], 40, axis=0)
        stretch = 1 + 0.2 * ratios * (1 - np.abs(np.arange(120) / 20 % 2 - 1))[:, None]
        labels, known = [f"{x:g}:{y:g}" for x, y in ratios], [1, 1]
    random, points = np.random.default_rng(seed), np.mgrid[-2.5 : 2.5 : side * 1j, -2.5 : 2.5 : side * 1j]
    seen = stretch[:, None] * points.reshape(2, -1).T + random.normal(0, 0.002, (len(stretch), side**2, 2))
    loads = np.einsum("tii->ti", law.stress(stretch[..., None] * np.eye(2)))
    loads = known * (loads + random.normal(0, 0.001 * loads.max(), loads.shape))
    data = pgs.Measurement(
        points=seen[0],
        displacement=seen - seen[0],
        time=np.arange(len(seen)) / 5,
        protocol=labels,
        stress=loads,
        thickness=0.5,
        gauge_lengths=np.array([10.0, 10.0]),
        length_unit="mm",
        stress_unit="kPa",
        source="simulated",
    )
    return data if side == 2 else pgs.smooth(data)
