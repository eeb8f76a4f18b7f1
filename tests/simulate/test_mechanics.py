import numpy as np
import pytest
from scipy.optimize import curve_fit

from pgs_jax.errors import PgsError
from pgs_jax.kinematics import green_lagrange
from pgs_jax.materials.elements import quadrilaterals
from pgs_jax.simulate.biaxial import simulate_test
from pgs_jax.simulate.config import SimulationConfig
from pgs_jax.simulate.shapes import Mesh
from pgs_jax.simulate.specimen import pulled

SMALL = {"cells": 16, "protocols": ((1, 0.5),), "frames": 13}


def relative_error(value, reference):
    return np.linalg.norm(value - reference) / np.linalg.norm(reference)


@pytest.mark.parametrize(("specimen", "mu", "k1"), [("sheet", 500, 0), ("leaflet", 30, 60)])
@pytest.mark.parametrize("axis", [0, 1])
def test_rollers_give_the_closed_form_of_uniform_stretch(specimen, mu, k1, axis):
    fibres = {"fibre_mean_degrees": 90 * axis, "fibre_variation_degrees": 0}
    config = SimulationConfig(specimen=specimen, grip="rollers", size=(8, 11), travel=0.2, **fibres, **SMALL)
    truth = simulate_test(config).truth
    stretch = 1 + np.arange(1, 14)[:, None] / 13 * [0.2, 0.1]
    stress = mu * (stretch - 1 / (stretch * stretch.prod(axis=1, keepdims=True) ** 2))
    tension = stretch[:, axis] ** 2 - 1
    stress[:, axis] += 2 * k1 * tension * np.exp(4 * tension**2) * stretch[:, axis]
    displacement = (stretch[:, None] - 1) * (truth.points - [4, 5.5])
    np.testing.assert_allclose(truth.displacement, displacement, atol=1e-9)
    np.testing.assert_allclose(truth.strain[..., :2] - (stretch[:, None] ** 2 - 1) / 2, 0, atol=1e-9)
    np.testing.assert_allclose(truth.strain[..., 2], 0, atol=1e-9)
    np.testing.assert_allclose(truth.stress, stress, rtol=2e-3)


def test_strain_is_the_derivative_of_the_displacement():
    truth = simulate_test(SimulationConfig(grid=(301, 201), **SMALL | {"frames": 1})).truth
    along_y, along_x = np.gradient(truth.displacement.reshape(201, 301, 2), 5.5 / 200, 5.5 / 300, axis=(0, 1))
    strain = green_lagrange(np.stack([along_x, along_y], axis=-1))
    assert np.ptp(strain[..., 0]) > 0.1
    np.testing.assert_allclose(strain[1:-1, 1:-1], truth.strain.reshape(201, 301, 3)[1:-1, 1:-1], atol=1e-3)


def test_frames_between_load_levels_match_a_finer_solve():
    coarse, fine = (simulate_test(SimulationConfig(load_levels=count, **SMALL)).truth for count in (8, 40))
    np.testing.assert_allclose(coarse.strain, fine.strain, atol=2e-4)
    np.testing.assert_allclose(coarse.stress, fine.stress, rtol=1e-3)


def test_the_leaflet_resists_along_its_fibres():
    config = SimulationConfig(
        fibre_mean_degrees=30, fibre_variation_degrees=0, **SMALL | {"protocols": [(1, 1)]}
    )
    e11, e22, e12 = simulate_test(config).truth.strain[-1].mean(axis=0)
    least_stretched = np.linalg.eigh([[e11, e12], [e12, e22]])[1][:, 0]
    assert np.degrees(np.arctan2(*least_stretched[::-1])) % 180 == pytest.approx(30, abs=5)


def fitted_fibre_field(points, angle):
    """The reference gives its fibres in the window only; this form carries them out to the edges."""

    def form(position, mean, swing, width, slope):
        return mean + swing * np.tanh((position[..., 0] - 4) / width) + slope * (position[..., 1] - 4)

    values = curve_fit(form, points, angle, p0=[0.3, 0.5, 1, 0.1])[0]
    np.testing.assert_allclose(form(points, *values), angle, atol=1e-6)
    return lambda position: form(position, *values)


@pytest.mark.parametrize("specimen", ["sheet", "leaflet"])
def test_agrees_with_an_independent_solver(shared, specimen):
    with np.load(shared(f"data/fe/{specimen}_truth.npz")) as file:
        reference = dict(file)
    frames = reference["protocol"] == "1:0.5"
    mesh, levels, load = Mesh((8.0, 8.0), 40), np.linspace(0, 1, 7), np.arange(1, 31) / 30
    angle = np.zeros((1600, 4))
    if specimen == "leaflet":
        angle = fitted_fibre_field(reference["points"], reference["fibre_angle"])(
            quadrilaterals(mesh.grid)[1]
        )
    path = pulled(SimulationConfig(specimen=specimen, protocols=((1, 0.5),)), mesh, angle, levels)
    displacement, gradient = path.field(*[np.linspace(1.25, 6.75, 21)] * 2, load)
    errors = [
        relative_error(displacement, reference["displacement"][frames]),
        relative_error(green_lagrange(gradient), reference["strain"][frames]),
        relative_error(path.mean_stress((5.5, 5.5), load), reference["stress"][frames]),
    ]
    np.testing.assert_array_less(errors, [2e-4, 2e-4, 1e-2])


def test_an_impossible_pull_is_refused():
    with pytest.raises(PgsError, match="Lower `travel`"):
        simulate_test(SimulationConfig(travel=50, **SMALL))
