"""The laws' energies written out in three dimensions with NumPy, and marker tests made with them."""

import numpy as np

import pgs_jax as pgs

TRUE = {
    "neo-hookean": {"C10": 150.0},
    "mooney-rivlin": {"C10": 120.0, "C01": 35.0},
    "yeoh": {"C10": 150.0, "C20": -8.0, "C30": 3.0},
    "ogden": {"mu1": 200.0, "mu2": 60.0, "alpha1": 4.0, "alpha2": -2.0},
    "holzapfel": {"C10": 20.0, "k1": 100.0, "k2": 2.0, "kappa": 0.1, "angle": 25.0},
    "holzapfel-2": {"C10": 20.0, "k1": 100.0, "k2": 2.0, "kappa": 0.1, "gamma": 28.0, "angle": 15.0},
    "fung": {"c": 40.0, "a1": 4.0, "a2": 2.5, "a3": 1.0, "a4": 3.0},
}


def energy(name, p, gradient):
    """Of (..., 2, 2)."""
    right = gradient.mT @ gradient
    squares = np.concatenate([np.linalg.eigvalsh(right), 1 / np.linalg.det(right)[..., None]], axis=-1)
    one, two = squares.sum(axis=-1) - 3, (1 / squares).sum(axis=-1) - 3
    if name == "ogden":
        terms = [(p[f"mu{i}"], p[f"alpha{i}"]) for i in (1, 2)]
        return sum(2 * mu / alpha**2 * ((squares ** (alpha / 2)).sum(axis=-1) - 3) for mu, alpha in terms)
    if name == "fung":
        xx, xy, yy = ((right - np.eye(2))[..., i, j] / 2 for i, j in ((0, 0), (0, 1), (1, 1)))
        return (
            p["c"] / 2 * np.expm1(p["a1"] * xx**2 + p["a2"] * yy**2 + 2 * p["a3"] * xx * yy + p["a4"] * xy**2)
        )
    total = p["C10"] * one + p.get("C01", 0) * two + p.get("C20", 0) * one**2 + p.get("C30", 0) * one**3
    for turn in ([p["gamma"], -p["gamma"]] if "gamma" in p else [0]) * ("k1" in p):
        fibre = np.array([np.cos(np.radians(p["angle"] + turn)), np.sin(np.radians(p["angle"] + turn))])
        strain = p["kappa"] * one + (1 - 3 * p["kappa"]) * (fibre @ right @ fibre - 1)
        total = total + p["k1"] / (2 * p["k2"]) * np.expm1(p["k2"] * strain.clip(min=0) ** 2)
    return total


def stress(name, parameters, gradient):
    steps = 1e-6 * np.eye(4).reshape(4, 2, 2)
    changes = [energy(name, parameters, gradient + h) - energy(name, parameters, gradient - h) for h in steps]
    return np.stack(changes, axis=-1).reshape(gradient.shape) / 2e-6


def marker_test(name, *, side=2, ratios=((1, 1), (1, 0.4), (0.4, 1), (1, 0), (0, 1)), shear=0.25, seed=None):
    """A uniform stretch. With a seed, the markers, their first picture and the loads all have noise."""
    points = np.mgrid[0 : 4 : side * 1j, 0 : 4 : side * 1j].reshape(2, -1).T
    peaks = [
        np.diag(ratio) + shear * (k % 3 - 1) * np.array([[0, 1], [0.3, 0]]) for k, ratio in enumerate(ratios)
    ]
    change = np.concatenate([np.linspace(0.02, 0.35, 16)[:, None, None] * peak for peak in peaks])
    displacement = points @ change.mT
    loads = stress(name, TRUE[name], np.eye(2) + change).diagonal(axis1=1, axis2=2)
    if seed is not None:
        rng = np.random.default_rng(seed)
        displacement = displacement + 0.004 * (
            rng.normal(size=displacement.shape) + rng.normal(size=points.shape)
        )
        loads = loads + 0.003 * loads.max() * (rng.normal(size=loads.shape) + rng.normal(size=2))
    return pgs.Measurement(
        points=points,
        displacement=displacement,
        stress=loads,
        protocol=np.repeat([f"{x}:{y}" for x, y in ratios], 16),
        length_unit="mm",
        stress_unit="kPa",
        source="simulated markers",
    )
