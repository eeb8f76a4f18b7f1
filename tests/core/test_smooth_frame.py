import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pgs_jax as pgs
from pgs_jax import core
from tests.smoothing.fields import dented, grid

ORDER = np.random.default_rng(0).permutation(441)
X, BOTH = np.array([True, False]), np.array([True, True])
smooth = jax.jit(jax.vmap(core.smooth_frame, (None, 0, None)))


@pytest.fixture(scope="module")
def data():
    """Shuffled, in pixels, far from the origin, and with lost points in one frame."""
    plain = dented().select(points=ORDER)
    displacement = 40 * plain.displacement + 25
    displacement[1, ::9] = np.nan
    return pgs.Measurement(points=40 * plain.points + 700, displacement=displacement)


@pytest.fixture(scope="module")
def space(data):
    return core.rk_space(data.points)


@pytest.mark.parametrize(("constrain", "axes"), [("x", X), ("both", BOTH)])
def test_a_batch_equals_the_paper_preset(data, space, constrain, axes):
    expected = pgs.smooth(data, pgs.SmoothConfig(preset="paper", constrain=constrain))
    with jax.enable_x64(True):
        found = jax.device_get(smooth(space, data.displacement, axes))
    np.testing.assert_allclose(found.strain, expected.strain, atol=1e-9)
    np.testing.assert_allclose(found.displacement, expected.displacement, atol=1e-7)
    np.testing.assert_allclose(found.coefficients, expected.coefficients, atol=1e-5)
    assert [core.Stop(s).name.lower() for s in found.status] == expected.diagnostics["stop_reason"].tolist()
    single = smooth(space, data.displacement, axes)
    assert single.strain.dtype == np.float32 and single.converged.all()
    np.testing.assert_allclose(single.strain, expected.strain, atol=1e-4)


def test_gradients_match_finite_differences(x64, data, space):
    rng = np.random.default_rng(0)
    probe, direction = rng.normal(size=(441, 3)), rng.normal(size=(441, 2))

    @jax.jit
    def measure(u, beta, axes):
        return jnp.nansum(probe * core.smooth_frame(space, u, axes, beta).strain)

    gradient = jax.jit(jax.grad(measure, (0, 1)))

    def at(*arguments):
        return float(measure(*arguments))

    for frame, axes in ((0, X), (1, X), (2, BOTH), (3, X)):
        u = data.displacement[frame]
        by_u, by_beta = jax.device_get(gradient(u, 20.0, axes))
        along = (at(u + 1e-4 * direction, 20.0, axes) - at(u - 1e-4 * direction, 20.0, axes)) / 2e-4
        assert np.vdot(by_u, direction) == pytest.approx(along, rel=1e-3)
        assert by_beta == pytest.approx((at(u, 20.01, axes) - at(u, 19.99, axes)) / 0.02, rel=1e-3)
        assert (by_beta == 0) == (frame == 3)


def test_the_penalized_loss_is_least_at_the_result_and_starts_at_1_plus_beta(x64, data, space):
    loss = jax.jit(jax.value_and_grad(lambda c, u: core.penalized_loss(space, c, u, X, 100.0)))
    starts, ends = (smooth(space, data.displacement, axes) for axes in (~BOTH, X))
    for frame in (0, 1):
        u, start = data.displacement[frame], starts.coefficients[frame]
        (first, steep), (_, flat) = jax.device_get((loss(start, u), loss(ends.coefficients[frame], u)))
        assert first == pytest.approx(101 * np.nansum((space.values @ np.asarray(start) - u) ** 2), rel=1e-8)
        assert np.abs(flat).max() < 1e-6 * np.abs(steep).max()


def test_any_optax_optimiser_heads_for_the_same_minimum(x64, data, space):
    u, adam = data.displacement[0], optax.adam(optax.cosine_decay_schedule(2e-3, 3000))
    own = jax.jit(lambda u: core.smooth_frame(space, u, X, optimiser=adam, max_steps=3000))(u)
    best = smooth(space, data.displacement, X).coefficients[0]
    found, least = (jax.jit(core.penalized_loss)(space, c, u, X) for c in (own.coefficients, best))
    assert least < found < 1.25 * least and own.status == core.Stop.STEP_LIMIT and not own.converged


def test_an_empty_frame_is_nan_and_leaves_its_batch_alone(data, space):
    frames = data.displacement.copy()
    frames[0] = np.nan
    result = smooth(space, frames, X)
    assert result.status[0] == core.Stop.NO_DATA and np.isnan(result.strain[0]).all()
    np.testing.assert_array_equal(result.strain[1:], smooth(space, data.displacement, X).strain[1:])


@pytest.mark.parametrize("optimiser", [None, optax.adam(1e-4)], ids=["gauss-newton", "adam"])
def test_it_and_its_gradient_lower_for_cuda_without_host_callbacks(data, space, optimiser):
    def measure(u):
        return jnp.nansum(core.smooth_frame(space, u, X, optimiser=optimiser).strain)

    with jax.numpy_rank_promotion("raise"):
        exported = jax.export.export(jax.jit(jax.vmap(jax.grad(measure))), platforms=["cuda"])
        text = exported(data.displacement.astype(np.float32)).mlir_module()
    assert "stablehlo.while" in text and "HIGHEST" in text
    assert not re.search(r"custom_call @\w*(callback|lapack)", text)


def test_mistakes_are_named(data, space):
    u = data.displacement
    for call, cause in [
        (lambda: core.smooth_frame(space, u, X), "use jax.vmap"),
        (lambda: core.smooth_frame(space, u[0], [0, 1]), "two booleans"),
        (lambda: core.smooth_frame(space, u[0], X, -1), "beta must be"),
        (lambda: core.penalized_loss(space, u[0], u[0], X), "coefficients has shape"),
        (lambda: core.rk_space(grid(5, 5)), "nodes are more than"),
        (lambda: core.rk_space(grid().T), "points has shape"),
    ]:
        with pytest.raises(pgs.PgsError, match=cause):
            call()
