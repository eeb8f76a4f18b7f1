"""Smoothing of errors like a correlator's: white pixel noise, averaged by each subset's weights."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.signal

import pgs_jax as pgs
from pgs_jax.rk.basis import Basis
from pgs_jax.rk.halving import halved
from pgs_jax.smoothing.auto.patches import Correlation

SUBSET, STEP, SIDE, WAVE = 31, 6, 40, 0.04


def weights(order, side=SUBSET):
    """Those of a least-squares polynomial's value at the centre."""
    y, x = np.mgrid[:side, :side].reshape(2, -1) - side // 2
    design = np.stack([x**0, x, y, x * x, x * y, y * y][: 3 * order], axis=1)
    return np.linalg.pinv(design)[0].reshape(side, side)


def correlated(order):
    """Twelve frames of a wavy field seen through subsets, and their true E11."""
    y, x = np.mgrid[: SIDE * STEP + SUBSET - 1, : SIDE * STEP + SUBSET - 1]
    rng, loads = np.random.default_rng(order), np.linspace(0.1, 1, 12)
    noise = rng.normal(0, 0.15, (13, 2, *x.shape))
    wave = np.array([0.1 * x + np.sin(WAVE * x) * np.cos(WAVE * y), 0 * y])
    pixels = loads[:, None, None, None] * wave + noise[1:] - noise[0]
    seen = scipy.signal.fftconvolve(pixels, weights(order)[None, None], "valid", axes=(2, 3))[
        ..., ::STEP, ::STEP
    ]
    x, y = (each[SUBSET // 2 :: STEP, SUBSET // 2 :: STEP][:SIDE, :SIDE].ravel() for each in (x, y))
    slope = loads[:, None] * (0.1 + WAVE * np.cos(WAVE * x) * np.cos(WAVE * y))
    return pgs.Measurement(
        points=np.stack([x, y], axis=1), displacement=seen.reshape(12, 2, -1).mT
    ), slope + slope**2 / 2


@pytest.mark.parametrize("told", [False, True])
@pytest.mark.parametrize(("order", "shape"), [(1, "box"), (2, "quadratic")])
def test_the_subset_and_its_warp_are_found_and_beat_any_window(order, shape, told):
    data, truth = correlated(order)
    result = pgs.smooth(replace(data, subset=SUBSET if told else None))
    assert (result.settings["noise_shape"], result.settings["noise_length"]) == (
        shape,
        pytest.approx(SUBSET, rel=0.15),
    )
    windows = [pgs.strain_window(data, size=size, order=2) for size in (3, 5, 7, 9)]
    error, *others = (np.std(each.strain[..., 0] - truth) for each in (result, *windows))
    assert error < 0.8 * min(others)
    assert np.mean(np.abs(result.strain[..., 0] - truth) < 1.96 * result.strain_std[..., 0]) > 0.8


def test_a_quadratic_subsets_correlation_is_the_overlap_of_its_weights():
    kernel = weights(2, 101)
    overlap = scipy.signal.fftconvolve(kernel, kernel)[100:, 100:]
    offsets = np.random.default_rng(0).integers(0, 101, (50, 2))
    found = Correlation("quadratic", 101, 0).between(offsets)
    np.testing.assert_allclose(found, overlap[tuple(offsets.T)] / overlap[0, 0], atol=1e-3)


@pytest.mark.parametrize("nodes", [(17, 20), (24, 16), (18, 19)])
def test_a_field_on_half_the_nodes_is_the_same_field_on_all(nodes):
    rng = np.random.default_rng(0)
    points = rng.uniform(-3, 7, (200, 2))
    basis = Basis.around(points, nodes=nodes, support=2, order=1, window="tensor")
    coarse, refine = halved(basis)
    coefficients = rng.normal(size=coarse.size)
    fields = (
        each.at(points).matrix(each.size) @ own
        for each, own in ((coarse, coefficients), (basis, refine @ coefficients))
    )
    np.testing.assert_allclose(*fields, atol=1e-8)


def test_a_dip_that_a_good_correlation_vouches_for_is_not_lifted():
    points = np.mgrid[0:6:21j, 0:6:21j].reshape(2, -1).T
    dent = -0.1 * (points - 3) * np.exp(-np.sum((points - 3) ** 2, axis=1, keepdims=True))
    loads = np.linspace(0.1, 1, 10)[:, None, None]
    displacement = 0.2 * loads * points * [1, -0.3] + (1 - loads) * dent
    data = pgs.Measurement(
        points=points,
        displacement=displacement + np.random.default_rng(0).normal(0, 1e-4, displacement.shape),
    )
    assert pgs.smooth(data).strain[0, :, 0].min() > -1e-4
    assert pgs.smooth(replace(data, quality=np.ones(data.lost.shape))).strain[0, :, 0].min() < -0.05
