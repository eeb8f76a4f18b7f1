"""The pure functions with and without `jit`, traced once, and given arrays of the wrong shape."""

import chex
import jax
import numpy as np
import pytest
from flax import nnx

import pgs_jax as pgs
from pgs_jax import core
from tests.pno.laws import KnownForce, KnownKernel

POINTS = np.mgrid[0:6:9j, 0:6:9j].reshape(2, -1).T
NODES = np.mgrid[0:6:4j, 0:6:4j].reshape(2, -1).T
BODY = core.peridynamic_body(POINTS, horizon=1.2)


class TestWithAndWithoutJit(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_springs_have_lame_constants_of_an_eighth_of_the_stress_scale(self):
        pno = core.PNO(kernel=KnownKernel(0.0), force_state=KnownForce(0.0, 0.0), stress_scale=80.0)
        stress = self.variant(core.mean_stress)(pno, BODY.mesh, POINTS * [1e-3, 0])
        np.testing.assert_allclose(stress / 1e-3, [[30, 0], [0, 10]], atol=0.1)


def test_other_weights_and_displacements_are_not_traced_again():
    chex.clear_trace_counter()
    mean_stress = jax.jit(chex.assert_max_traces(core.mean_stress, n=1))
    for seed, strain in ((0, 0.1), (1, -0.1)):
        stress = mean_stress(core.PNO(rngs=nnx.Rngs(seed)), BODY, strain * POINTS)
        assert np.sign(stress[0, 0]) == np.sign(strain)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: core.shape_functions(POINTS, np.ones((5, 3)), 5.0), r"nodes has shape \(5, 3\).*\(any, 2\)"),
        (lambda: core.shape_functions(POINTS[None], NODES, 5.0), "points has shape.*use jax.vmap"),
        (lambda: core.correlate(np.eye(60), np.eye(60), np.ones(3)), r"centre has shape \(3,\)"),
        (lambda: core.correlate(np.eye(60), np.eye(60), np.ones(2), np.ones(1)), r"\(2,\) or \(2, 6\)"),
    ],
)
def test_a_wrong_shape_is_named(call, message):
    with pytest.raises(pgs.PgsError, match=message):
        call()
