"""Smoothing of errors like a correlator's: white pixel noise, averaged by each subset's weights."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.signal

import pgs_jax as pgs
from pgs_jax.rk.basis import Basis
from pgs_jax.rk.halving import halved
from pgs_jax.smoothing.auto.patches import Correlation
from tests.smoothing.subsets import SUBSET, correlated, coverage, weights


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
    assert coverage(result, truth) > 0.8


@pytest.mark.parametrize("affine_frames", [12, 5], ids=["affine", "affine, then quadratic"])
def test_intervals_hold_at_low_load_whichever_warp_matched_a_frame(affine_frames):
    (affine, truth), (quadratic, _) = (correlated(order, noise=0.5, ripple=2.0, seed=0) for order in (1, 2))
    values = np.concatenate([affine.displacement[:affine_frames], quadratic.displacement[affine_frames:]])
    result = pgs.smooth(replace(affine, displacement=values, subset=SUBSET))
    assert coverage(result, truth, np.s_[:5]) > 0.8 and 0.85 < coverage(result, truth) < 0.995
    # An affine warp loses an eighth of this wave, which must come back in just the frames that it matched.
    found, exact = (each - each.mean(axis=1, keepdims=True) for each in (result.strain[..., 0], truth))
    np.testing.assert_allclose(np.sum(found * exact, axis=1)[2:] / np.sum(exact**2, axis=1)[2:], 1, atol=0.05)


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
