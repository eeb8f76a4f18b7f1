"""The public operator, in the caller's units and order."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import pgs_jax as pgs
from pgs_jax import core
from pgs_jax.pno.networks.modules import CosineAngle
from pgs_jax.pno.networks.tables import TRAINING_DEGREES, tabulated
from pgs_jax.pno.operator.forces import bond_forces
from tests.lowering import assert_fit_for_cuda
from tests.pno.laws import (
    GRID,
    HORIZON,
    KnownAngle,
    KnownForce,
    KnownKernel,
    random_material,
    solid_of,
    wavy_fields,
)

pytestmark = pytest.mark.usefixtures("x64")
ORDER = np.random.default_rng(0).permutation(len(GRID.nodes))
POINTS = GRID.nodes[ORDER]
BODY = core.peridynamic_body(POINTS, horizon=HORIZON)
solve = jax.jit(core.solve_static)


def test_springs_obey_naviers_equation_in_the_callers_units_and_order():
    # These springs have Lame constants of an eighth of the stress scale.
    pno = core.PNO(kernel=KnownKernel(0.0), force_state=KnownForce(0.0, 0.0), stress_scale=80.0)
    x, y = (POINTS - POINTS.mean(axis=0)).T
    exact = 1e-7 * np.stack([x * x, x * y], axis=-1)
    force = jax.jit(core.internal_force)(pno, BODY, exact)[BODY.free]
    np.testing.assert_allclose(force / 1e-7, np.tile([80, 0], (len(force), 1)), atol=1e-3)
    collar = exact.copy()
    collar[BODY.free] = np.nan
    solution = solve(pno, BODY, collar, np.array([-80e-7, 0]))
    assert solution.converged
    np.testing.assert_allclose(solution.displacement / 1e-7, exact / 1e-7, atol=1e-4)
    stress = jax.jit(core.mean_stress)(pno, BODY, 1e-7 * np.stack([x, 0 * y], axis=-1))
    np.testing.assert_allclose(stress / 1e-7, [[30, 0], [0, 10]], atol=1e-4)
    assert (np.abs(POINTS[BODY.free] - (13, 0)) <= 3 - 2 * HORIZON).all()


@pytest.mark.parametrize("own", [{"kernel": KnownKernel(1.0)}, {"force_state": KnownForce(0.0, 0.3)}, {}])
def test_own_modules_mix_with_the_defaults_and_the_angle_turns_the_stress(own):
    class Diagonal(nnx.Module):
        def __call__(self, positions):
            return jnp.full((len(positions), 1), np.pi / 4)

    pno = core.PNO(**own, angle=Diagonal(), rngs=nnx.Rngs(0))
    stress = np.asarray(jax.jit(core.mean_stress)(pno, BODY, 0.1 * POINTS))
    assert stress[0, 0] == pytest.approx(stress[1, 1]) and stress[0, 1] > 0.05 * stress[0, 0] > 0


def test_gradients_match_finite_differences():
    rng = np.random.default_rng(0)
    pno = jax.tree.map(
        np.float64, core.PNO(angle=KnownAngle(), rngs=nnx.Rngs(0), strain_scale=0.1, stress_scale=7)
    )
    graph, weights, rest = nnx.split(pno, nnx.Param, ...)
    probe = rng.normal(size=POINTS.shape)

    @jax.jit
    @jax.value_and_grad
    def measure(inputs):
        return jnp.vdot(
            probe, core.solve_static(nnx.merge(graph, inputs[0], rest), BODY, *inputs[1:]).displacement
        )

    inputs = [weights, wavy_fields(2)[1, ORDER] + 3, 0.1 * rng.normal(size=POINTS.shape)]
    gradient = measure(inputs)[1]
    for which in range(3):
        direction = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), inputs[which])
        ends = []
        for step in (1e-5, -1e-5):
            shifted = jax.tree.map(
                lambda leaf, along, step=step: leaf + step * along, inputs[which], direction
            )
            ends.append(float(measure([*inputs[:which], shifted, *inputs[which + 1 :]])[0]))
        slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient[which], direction)))
        assert slope == pytest.approx((ends[0] - ends[1]) / 2e-5, rel=1e-4) and abs(slope) > 1e-4


@pytest.mark.parametrize("on", ["bonds", "triangles"])
def test_the_solver_and_its_gradient_lower_for_cuda_at_full_precision(on):
    body = BODY if on == "bonds" else BODY.mesh

    def measure(u, pno):
        return core.mean_stress(pno, body, core.solve_static(pno, body, u).displacement).sum()

    with jax.enable_x64(False):
        pno = core.PNO(angle=CosineAngle((2, 2), (6.0, 6.0)), rngs=nnx.Rngs(0))
        exported = jax.export.export(
            jax.jit(jax.vmap(lambda u: jax.grad(measure)(u, pno))), platforms=["cuda"]
        )
        text = exported(wavy_fields(2).astype(np.float32)).mlir_module()
    assert "stablehlo.while" in text
    assert_fit_for_cuda(text)


def test_a_model_hands_out_what_it_predicts_with(model, known_data, tmp_path):
    data = known_data.select(frames=[20])
    expected = pgs.predict(model, data)
    for body, order in ((model.body, slice(None)), (core.peridynamic_body(POINTS, model.horizon), ORDER)):
        solved = solve(model.pno, body, data.displacement[0, order]).displacement
        np.testing.assert_allclose(solved, expected.displacement[0, order], atol=1e-7)
        stress = jax.jit(core.mean_stress)(model.pno, body, solved)
        np.testing.assert_allclose(stress.diagonal(), expected.stress[0], rtol=1e-6)


def test_a_stored_model_keeps_the_order_of_its_data(known_data, config, tmp_path):
    short = pgs.TrainConfig(**vars(config) | {"steps": 1, "epochs": 0, "symmetry": "isotropic"})
    with jax.enable_x64(False):
        pgs.save_model(pgs.train(known_data.select(points=ORDER), short), tmp_path / "model.h5")
    np.testing.assert_allclose(pgs.load_model(tmp_path / "model.h5").body.points, POINTS)


def test_the_interpolants_match_the_papers_networks():
    exact, field = solid_of(random_material("paper")), wavy_fields(2, waves=0.01)[1] / HORIZON
    table = jax.jit(lambda pno: tabulated(pno, jnp.array([-2.0, 4.0]), TRAINING_DEGREES))(exact.material)
    forces = [jax.jit(bond_forces)(solid, field) for solid in (exact, solid_of(table))]
    assert np.abs(forces[0] - forces[1]).max() < 1e-3 * np.abs(forces[0]).max()
    assert np.abs(jax.jit(bond_forces)(solid_of(table), 0 * field)).max() < 1e-14


def test_the_paper_preset_warms_up_unless_told_to_take_the_plain_schedule():
    warm, plain = (pgs.TrainConfig(preset="paper", steps=steps).resolved() for steps in (None, 0))
    assert (warm.steps, warm.epochs, plain.steps, plain.epochs) == (2000, 32, 0, 200)


def test_mistakes_are_named():
    for call, cause in [
        (lambda: core.PNO(), "rngs="),
        (lambda: core.peridynamic_body(POINTS, -1.0), "positive length"),
        (lambda: core.peridynamic_body(POINTS, 2.0), "no free point"),
        (lambda: core.solve_static(core.PNO(rngs=nnx.Rngs(0)), BODY, wavy_fields(2)), "use jax.vmap"),
    ]:
        with pytest.raises(pgs.PgsError, match=cause):
            call()
