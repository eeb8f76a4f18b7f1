import jax
import numpy as np
import pytest
from scipy import ndimage

from pgs_jax import PgsError, core
from pgs_jax.tracking.spline import at_pixels, brightness, spline_of
from tests.tracking.scenes import draw, motion, plate


def test_the_spline_is_scipys():
    rng = np.random.default_rng(0)
    picture = rng.uniform(size=(30, 40)).astype(np.float32)
    x, y = rng.uniform(0, [38.99, 28.99], (200, 2)).T
    spline = spline_of(picture, np.ones(picture.shape, bool))
    expected = ndimage.map_coordinates(picture, [y, x], mode="mirror")
    np.testing.assert_allclose(brightness(spline, x, y), expected, atol=3e-4)
    np.testing.assert_allclose(at_pixels(np.asarray(spline)), picture, atol=3e-4)
    assert np.isnan(brightness(spline, np.array([-0.5, 39.5, 5.0]), np.array([5.0, 5.0, 99.0]))).all()


@pytest.mark.parametrize("order", [1, 2])
def test_subsets_under_jit_and_vmap_find_an_affine_motion_whatever_the_light(order):
    forward, _ = moved = motion((1.05, 0.97), 2, (0.4, -0.3))
    reference, picture = draw([motion(), moved], plate((150, 150)), noise=0)
    centres = np.random.default_rng(0).uniform(100, 220, (8, 2))
    truth = forward(centres) - centres

    def find(centre, guess):
        return core.correlate(reference, 0.4 * picture + 30, centre, guess, subset=25, order=order)

    found = jax.jit(jax.vmap(find))(centres, truth.round())
    assert found.converged.all()
    assert found.quality.min() > 0.999
    np.testing.assert_allclose(found.displacement, truth, atol=0.01)
    gradient = (forward(np.eye(2)) - forward(np.zeros(2))).T
    np.testing.assert_allclose(found.deformation_gradient, np.broadcast_to(gradient, (8, 2, 2)), atol=2e-3)


def test_the_uncertainty_is_the_scatter_that_noise_causes():
    pictures = draw([motion(), motion(shift=(0.3, 0.2))], plate((160, 160)), noise=4)
    centres = np.mgrid[30:300:22, 30:300:22].reshape(2, -1).T
    found = jax.jit(jax.vmap(lambda centre: core.correlate(*pictures, centre, subset=21)))(centres)
    scatter = np.std(found.displacement - np.array([0.3, 0.2]))
    assert 0.75 < found.uncertainty.mean() / scatter < 1.33


def test_a_subset_with_nothing_to_match_says_so():
    (reference,) = draw([motion()])
    find = jax.jit(core.correlate)
    assert not find(reference, np.full_like(reference, 7), np.array([160, 160])).converged
    assert not find(reference, reference, np.array([2, 160])).converged
    with pytest.raises(PgsError, match="grey"):
        core.correlate(reference[..., None], reference, np.zeros(2))
