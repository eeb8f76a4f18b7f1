import jax
import numpy as np
import pytest
import scipy.linalg

from pgs_jax import kinematics


@pytest.mark.parametrize("seed", range(5))
def test_strain_measures_match_matrix_functions(seed):
    gradient = np.random.default_rng(seed).uniform(-0.3, 0.3, size=(2, 2))
    stretch = scipy.linalg.polar(np.eye(2) + gradient)[1]
    strain = kinematics.green_lagrange(gradient)
    expected = {
        kinematics.hencky: scipy.linalg.logm(stretch),
        kinematics.engineering: stretch - np.eye(2),
        np.asarray: (stretch @ stretch - np.eye(2)) / 2,
    }
    for measure, matrix in expected.items():
        np.testing.assert_allclose(measure(strain), matrix[[0, 1, 0], [0, 1, 1]], atol=1e-12)
    major, minor, angle = kinematics.principal(strain)
    direction = np.array([np.cos(angle), np.sin(angle)])
    np.testing.assert_allclose([minor, major], np.linalg.eigvalsh(expected[np.asarray]), atol=1e-12)
    np.testing.assert_allclose(expected[np.asarray] @ direction, major * direction, atol=1e-12)
    np.testing.assert_allclose(jax.jit(kinematics.green_lagrange)(gradient), strain, atol=1e-6)
