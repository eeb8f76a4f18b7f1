"""Materials under `jit`, `vmap` and `grad`, against `.stress`, closed forms and finite differences."""

import dataclasses
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pgs_jax as pgs
from pgs_jax import core
from pgs_jax.materials.energies import ENERGIES
from pgs_jax.materials.relaxation import relaxing

FIXTURES = Path(__file__).parents[1] / "fixtures"
TIME = np.array([0.0, 0.3, 0.3, 1.0, 4.0])
HISTORY = np.diag([1.12, 1.05]) + np.random.default_rng(0).uniform(-0.04, 0.04, (5, 3, 2, 2))
WEIGHTS = np.random.default_rng(1).normal(size=HISTORY.shape)
UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


def relaxing_law(name):
    energy = ENERGIES[name]
    parameters = {modulus: 10.0 + k for k, modulus in enumerate(energy.moduli)}
    parameters |= {shape: float(np.median(starts)) for shape, starts in energy.shapes.items()}
    parameters |= {} if energy.isotropic else {"angle": 25.0}
    return pgs.Law(energy=energy, parameters=parameters, relaxation=((0.2, 0.5), (0.1, 6.0)))


def check_transforms(owner, time):
    """One compiled function gives the stress, its gradient by every leaf and by F, and the differences."""

    def weighted(material, F):
        stress = jax.vmap(lambda own: core.material_stress(material, own, time), 1, 1)(F)
        return jnp.sum(WEIGHTS * stress), stress

    evaluate = jax.jit(jax.value_and_grad(weighted, (0, 1), has_aux=True), compiler_options=UNOPTIMISED)
    inputs = jax.tree.map(lambda leaf: np.asarray(leaf, float), (owner.material, HISTORY))
    (_, stress), gradient = evaluate(*inputs)
    np.testing.assert_allclose(stress, owner.stress(HISTORY, time=time), rtol=1e-8, atol=1e-10)

    rng = np.random.default_rng(2)
    move = jax.tree.map(lambda leaf: 1e-6 * rng.normal(size=leaf.shape) * (np.abs(leaf) + 0.01), inputs)
    ahead, behind = (
        evaluate(*jax.tree.map(lambda leaf, step, side=side: np.asarray(leaf + side * step), inputs, move))[
            0
        ][0]
        for side in (1, -1)
    )
    predicted = sum(jax.tree.leaves(jax.tree.map(np.vdot, jax.device_get(gradient), move)))
    assert predicted == pytest.approx(float(ahead - behind) / 2, rel=1e-5)


@pytest.mark.parametrize("name", ENERGIES)
def test_every_law_under_jit_vmap_and_grad(name, x64):
    check_transforms(relaxing_law(name), TIME if name == "neo-hookean" else None)


@pytest.mark.parametrize("name", ["v1/model.h5", "v3/library.npz"])
def test_both_kinds_of_model_under_jit_vmap_and_grad(name, x64):
    check_transforms(pgs.load_model(FIXTURES / name), None)


def test_a_model_is_made_again_from_its_material():
    model = pgs.load_model(FIXTURES / "v1/model.h5")
    stiffer = dataclasses.replace(model, stress_scale=2 * model.stress_scale)
    assert isinstance(stiffer.material, core.PNO)
    stress = model.stress(HISTORY, time=TIME)
    for own, factor in ((model, 1), (stiffer, 2)):
        found = jax.jit(core.material_stress)(own.material, HISTORY)
        np.testing.assert_allclose(found, factor * stress, atol=1e-4 * np.abs(stress).max())


def test_the_leaves_of_a_law_are_its_parameters():
    law = dataclasses.replace(relaxing_law("holzapfel"), relaxation=())
    assert law.material.parameters == law.parameters
    assert sorted(jax.tree.leaves(law.material)) == sorted(law.parameters.values())


def test_a_law_and_a_model_survive_pickling():
    for owner in (relaxing_law("neo-hookean"), pgs.load_model(FIXTURES / "v1/model.h5")):
        np.testing.assert_array_equal(
            pickle.loads(pickle.dumps(owner)).stress(HISTORY), owner.stress(HISTORY)
        )


def test_a_compressible_material_relaxes_in_all_of_its_stress(x64):
    """Saint Venant-Kirchhoff's law, stretched at once and then held."""

    def energy(F, modulus):
        return modulus * jnp.sum((F.T @ F - jnp.eye(2)) ** 2) / 8

    F, time = np.array([[1.2, 0.1], [0.0, 1.1]]), np.array([0.0, 0, 1, 3])
    material = relaxing(core.hyperelastic(energy, 6.0), np.array([[0.5, 2.0]]))
    stress = core.material_stress(material, np.array([np.eye(2), F, F, F]), time)
    expected = np.multiply.outer(1 + 0.5 * np.exp(-time[1:] / 2), 3 * F @ (F.T @ F - np.eye(2)))
    np.testing.assert_allclose(stress[1:], expected, rtol=1e-9)


def test_a_history_of_several_batches_is_the_one_that_the_material_follows(x64):
    law, rng = relaxing_law("neo-hookean"), np.random.default_rng(3)
    F, time = np.eye(2) + rng.uniform(-0.1, 0.1, (150, 20, 2, 2)), np.cumsum(rng.uniform(0, 1, 150))
    followed = jax.jit(core.material_stress)(law.material, F, time)
    np.testing.assert_allclose(law.stress(F, time=time), followed, atol=1e-10)


def test_what_has_no_stress_is_nan_and_bad_input_is_named():
    law = relaxing_law("neo-hookean")
    stress = jax.jit(core.material_stress)
    assert np.isnan(stress(law.material, np.array([np.eye(2), np.diag([1.0, -1])]))[:, 0, 0]).tolist() == [
        0,
        1,
    ]
    backwards = stress(law.material, HISTORY, np.array([0.0, 1, 0.5, 2, 3]))
    assert np.isnan(backwards[:, 0, 0, 0]).tolist() == [0, 0, 1, 1, 1]
    for arguments, cause in (
        ((law, HISTORY), "law.material"),
        ((law.material, np.eye(3)), "must end in"),
        ((law.material, HISTORY, TIME[:2]), "one entry for each time"),
        ((core.hyperelastic(lambda F, modulus: modulus * F, 1.0), HISTORY), "one number"),
    ):
        with pytest.raises(pgs.PgsError, match=cause):
            core.material_stress(*arguments)
