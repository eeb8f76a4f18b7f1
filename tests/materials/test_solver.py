"""The membrane solver, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.spatial import Delaunay

import pgs_jax as pgs
from pgs_jax import core
from pgs_jax.materials.energies import ENERGIES
from tests.materials.test_material import UNOPTIMISED

POINTS = np.mgrid[0:4:7j, 0:2:5j].reshape(2, -1).T
TRIANGLES = Delaunay(POINTS).simplices
QUADRILATERALS = np.arange(35).reshape(7, 5)[:-1, :-1].reshape(-1, 1) + np.array([0, 5, 6, 1])
LEFT, RIGHT = POINTS[:, 0] == 0, POINTS[:, 0] == 4
ROLLERS = np.column_stack([LEFT, POINTS[:, 1] == 0])


def test_the_gradient_of_a_grip_force_is_that_of_finite_differences(x64):
    """A clamped strip with oblique fibres, which relaxes while it is pulled."""
    parameters = {"C10": 20.0, "k1": 80.0, "k2": 3.0, "kappa": 0.1, "angle": 30.0}
    law = pgs.Law(energy=ENERGIES["holzapfel"], parameters=parameters, relaxation=((0.3, 2.0),))
    strip = core.membrane_mesh(POINTS, TRIANGLES, np.column_stack([LEFT | RIGHT] * 2), thickness=0.5)

    def grip_force(material, travel):
        pull = travel * np.outer(RIGHT, [1, 0])
        solution = core.solve_membrane(material, strip, pull, time_step=0.5)
        return solution.reactions[RIGHT, 0].sum(), solution.status

    evaluate = jax.jit(jax.value_and_grad(grip_force, (0, 1), has_aux=True), compiler_options=UNOPTIMISED)
    values, unravel = ravel_pytree((law.material, np.array(0.8)))
    (_, status), gradient = evaluate(*unravel(values))
    assert status == core.MembraneStatus.CONVERGED
    differences = [
        (evaluate(*unravel(values + step))[0][0] - evaluate(*unravel(values - step))[0][0]) / (2 * step.sum())
        for step in np.diag(1e-4 * values)
    ]
    np.testing.assert_allclose(ravel_pytree(gradient)[0], differences, rtol=1e-4)


def test_forces_stretch_a_strip_as_the_closed_form_says_up_to_its_limit_load():
    """In float32, under vmap. The load on a Varga sheet, mu (1 - stretch^-1.5), never reaches mu."""

    def varga(F, mu):
        area = F[0, 0] * F[1, 1] - F[0, 1] * F[1, 0]
        return mu * (jnp.sqrt(jnp.sum(F**2) + 2 * area) + 1 / area - 3)

    strip = core.membrane_mesh(POINTS, QUADRILATERALS, ROLLERS, thickness=0.5)
    shares = np.outer(RIGHT * np.where(POINTS[:, 1] % 2 == 0, 0.125, 0.25), [1, 0])

    def solve(force):
        return core.solve_membrane(core.hyperelastic(varga, 10.0), strip, 0 * POINTS, force * shares)

    solution = jax.jit(jax.vmap(solve), compiler_options=UNOPTIMISED)(np.array([0.0, 5.0, 11.0]))
    assert solution.converged[:2].all() and not solution.converged[2]
    stretch = 0.5 ** (-2 / 3)
    np.testing.assert_allclose(solution.displacement[0], 0, atol=1e-6)
    np.testing.assert_allclose(solution.displacement[1], POINTS * [stretch - 1, stretch**-0.5 - 1], atol=1e-4)
    assert float(solution.reactions[1, LEFT, 0].sum()) == pytest.approx(-5.0, rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"points": POINTS[:, :1]}, "points has shape"),
        ({"cells": TRIANGLES + 1}, "indices of the 35 points"),
        ({"cells": QUADRILATERALS[:, [0, 1, 3, 2]]}, "not in order"),
        ({"held": LEFT}, "held must be"),
        ({"thickness": 0}, "thickness"),
        ({"angle": np.zeros(35)}, "one for each cell"),
    ],
)
def test_a_bad_mesh_is_named(changes, cause):
    with pytest.raises(pgs.PgsError, match=cause):
        core.membrane_mesh(**{"points": POINTS, "cells": TRIANGLES, "held": ROLLERS} | changes)
