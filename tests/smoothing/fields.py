"""Closed-form fields with known strain."""

import numpy as np

import pgs_jax as pgs

NOISE = 0.004


def grid(nx=21, ny=21, step=0.3):
    return np.mgrid[:ny, :nx].reshape(2, -1).T[:, ::-1] * step


def wavy(points, loads, mean=(0.1, 0.06), ripple=0.03, k=1.2):
    """Displacement (F, N, 2) and Green-Lagrange strain (F, N, 3) of uneven tension, scaled by loads (F,)."""
    x, y = points.T
    a = np.asarray(loads, float)[:, None]
    u = a * (mean[0] * x + ripple / k * np.sin(k * x) * np.cos(k * y))
    v = a * (mean[1] * y + ripple / k * np.sin(k * y))
    ux, uy = (
        a * (mean[0] + ripple * np.cos(k * x) * np.cos(k * y)),
        -a * ripple * np.sin(k * x) * np.sin(k * y),
    )
    vy = a * (mean[1] + ripple * np.cos(k * y))
    strain = np.stack([ux + ux**2 / 2, vy + (uy**2 + vy**2) / 2, (uy + ux * uy) / 2], axis=-1)
    return np.stack([u, v], axis=-1), strain


def measured(points, displacement, noise=NOISE, seed=0, **keys):
    scatter = noise * np.random.default_rng(seed).normal(size=displacement.shape)
    return pgs.Measurement(points=points, displacement=displacement + scatter, **keys)


def dented(loads=(0.05, 0.1, 0.2, 1.0), **keys):
    """Noisy tension with a false dip in both normal strains that fades as the load rises."""
    points = grid()
    offset = points - [2.5, 3.2]
    dip = -0.06 * offset * np.exp(-np.sum(offset**2, axis=1, keepdims=True))
    return measured(points, wavy(points, loads)[0] + (1 - np.array(loads))[:, None, None] * dip, **keys)


def error(strain, truth):
    return np.sqrt(np.nanmean((strain - truth) ** 2))


def best_window(data, truth, sizes=(3, 5, 7, 9, 13)):
    windows = (pgs.strain_window(data, size=size, order=order) for size in sizes for order in (1, 2))
    return min(error(window.strain, truth) for window in windows)
