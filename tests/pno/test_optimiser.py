"""The optimiser, on problems whose answers are known."""

import numpy as np
import pytest

from pgs_jax.pno.training.optimiser import adam_step, fresh_moments


def descend(gradient_at, rates, steps):
    weights = np.zeros(len(rates), np.float32)
    moments = fresh_moments(weights)
    for step in range(steps):
        gradient = np.float32(gradient_at(np.asarray(weights), step))
        weights, moments = adam_step(weights, np.asarray(moments), gradient, np.float32(rates))
    return np.asarray(weights)


@pytest.mark.parametrize("count", [6, 700])
def test_a_steady_gradient_moves_each_weight_by_its_rate_and_a_broken_one_is_skipped(count):
    gradient, rates = np.resize([3.0, -2.0], count), np.resize([0.01, 0.02, 0], count)
    weights = descend(lambda _, step: gradient * (np.nan if step in (2, 3) else 1), rates, 12)
    np.testing.assert_allclose(weights, -10 * rates * np.sign(gradient), rtol=1e-4)


def test_a_few_coupled_weights_find_the_floor_of_a_narrow_valley():
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    hessian, best = axes @ np.diag(np.geomspace(1e-3, 1, 6)) @ axes.T, np.linspace(-1, 1, 6)
    weights = descend(lambda weights, _: hessian @ (weights - best), np.full(6, 0.02), 300)
    np.testing.assert_allclose(weights, best, atol=0.02)
