"""A correlator in closed form: a wavy field and white pixel noise, averaged by each subset's weights."""

import numpy as np
import scipy.signal

import pgs_jax as pgs

SUBSET, STEP, SIDE, WAVE = 31, 6, 40, 0.04
_PIXELS = SIDE * STEP + SUBSET - 1


def weights(order, side=SUBSET):
    """Those of a least-squares polynomial's value at the centre."""
    y, x = np.mgrid[:side, :side].reshape(2, -1) - side // 2
    design = np.stack([x**0, x, y, x * x, x * y, y * y][: 3 * order], axis=1)
    return np.linalg.pinv(design)[0].reshape(side, side)


def through_subsets(pixels, order):
    """Displacements (F, N, 2) at the points, from those of the pixels (F, 2, H, W)."""
    seen = scipy.signal.fftconvolve(pixels, weights(order)[None, None], "valid", axes=(2, 3))
    return seen[..., ::STEP, ::STEP].reshape(len(pixels), 2, -1).mT


def correlated(order, frames=12, noise=0.15, ripple=1.0, seed=None):
    """Frames of a wavy field seen through subsets, and their true E11."""
    y, x = np.mgrid[:_PIXELS, :_PIXELS]
    rng, loads = np.random.default_rng(order if seed is None else seed), np.linspace(0.1, 1, frames)
    noise = rng.normal(0, noise, (frames + 1, 2, *x.shape))
    wave = np.array([0.1 * x + ripple * np.sin(WAVE * x) * np.cos(WAVE * y), 0 * y])
    seen = through_subsets(loads[:, None, None, None] * wave + noise[1:] - noise[0], order)
    x, y = (each[SUBSET // 2 :: STEP, SUBSET // 2 :: STEP][:SIDE, :SIDE].ravel() for each in (x, y))
    slope = loads[:, None] * (0.1 + ripple * WAVE * np.cos(WAVE * x) * np.cos(WAVE * y))
    return pgs.Measurement(points=np.stack([x, y], axis=1), displacement=seen), slope + slope**2 / 2


def random_walk(steps, order, seed=0):
    """Drift (F, N, 2) that gains the standard deviations `steps` (F, N), and its own one (F, N)."""
    white = np.random.default_rng(seed).normal(size=(len(steps), 2, _PIXELS, _PIXELS))
    unit = through_subsets(white, order) / np.linalg.norm(weights(order))
    return np.cumsum(steps[..., None] * unit, axis=0), np.sqrt(np.cumsum(steps**2, axis=0))


def coverage(result, truth, where=...):
    """The share of E11's 95% intervals that hold the truth (F, N)."""
    return np.mean((np.abs(result.strain[..., 0] - truth) < 1.96 * result.strain_std[..., 0])[where])
