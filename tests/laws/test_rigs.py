"""Rakes, cycles and relaxation, against FEBio's figures and against simulated rigs."""

import dataclasses

import numpy as np
import pytest

import pgs_jax as pgs
from pgs_jax.materials.energies import ENERGIES

pytestmark = pytest.mark.filterwarnings("ignore::pgs_jax.PgsWarning")

TISSUE = pgs.Law(
    energy=ENERGIES["holzapfel"],
    parameters={"C10": 15.0, "k1": 120.0, "k2": 5.0, "kappa": 0.12, "angle": 0.0},
    relaxation=((0.5 / 1.75, 1.5), (0.25 / 1.75, 15.0)),
)


def error(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def test_a_history_gives_the_stress_that_febio_gave():
    time = np.linspace(0, 8, 401)
    share = np.interp(time, [0, 2, 6, 8], [0, 1, 1, 0])
    gradient = (1 + share[:, None] * [0.25, 0.15])[:, None] * np.eye(2)
    cauchy = (TISSUE.stress(gradient, time=time) @ gradient.mT)[[50, 100, 300, 350, 400]]
    np.testing.assert_allclose(cauchy[:, 0, 0], [102.34, 445.98, 338.74, -14.62, -89.14], rtol=0.005)
    np.testing.assert_allclose(cauchy[:, 1, 1], [27.88, 76.13, 57.20, -11.50, -45.99], rtol=0.005)


def test_a_held_stretch_relaxes_to_the_elastic_law_in_any_frame_of_reference():
    random = np.random.default_rng(0)
    held = np.eye(2) + random.uniform(0, 0.2, (2, 2))
    turns = np.array([[[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]] for a in random.uniform(0, 6, 4)])
    history, time = np.array([np.eye(2), held, held, held]), [0, 0.01, 3, 1000]
    stress = TISSUE.stress(history, time=time)
    np.testing.assert_allclose(stress[-1], TISSUE.stress(held), rtol=1e-8)
    np.testing.assert_allclose(TISSUE.stress(turns @ history, time=time), turns @ stress, atol=1e-8)


@pytest.fixture(scope="module")
def rig():
    """A fibrous sheet on four tines a side, preloaded and cycled. It relaxes by 30% in 2 s."""
    config = pgs.SimulationConfig(
        size=(8, 8), window=(3, 3), tines=(4, 1.7), preload=0.03, relaxation=((0.3, 2.0),), travel=0.2,
        fibre_mean_degrees=0, fibre_variation_degrees=0, protocols=((1, 1), (1, 0.5), (0.5, 1)), cycles=2,
        frames=96, frame_rate=2, grid=(3, 3), noise=0.001, artefacts=0, cells=24,
    )  # fmt: skip
    return pgs.simulate_test(config)


def test_a_simulated_rig_gives_back_its_material_prestretch_and_relaxation(rig):
    law = pgs.fit(rig.measurement, pgs.FitConfig(law="holzapfel", tines=(4, 1.7)))
    true = dataclasses.replace(TISSUE, parameters={"C10": 15, "k1": 60, "k2": 4, "kappa": 0, "angle": 0})
    gradient = np.array([np.diag(pair) for pair in ((1.08, 1.08), (1.13, 1.05), (1.06, 1.11))])
    assert error(law.stress(gradient), true.stress(gradient)) < 0.08
    np.testing.assert_allclose(law.prestretch, rig.prestretch.mean(axis=0), atol=0.01)
    np.testing.assert_allclose(law.relaxation, [(0.3, 2.0)], rtol=0.3)
    assert {"rake factor", "cycles", "loop", "prestretch"} <= set(law.summary())


def test_rakes_that_are_not_described_are_asked_for(rig):
    with pytest.warns(pgs.PgsWarning, match="--tines"):
        law = pgs.fit(rig.measurement, pgs.FitConfig(law="holzapfel", relaxation=1))
    low, high = law.intervals["k1"]
    assert low < 60 < high


@pytest.mark.parametrize(
    ("name", "tines", "most"), [("rakes", (5, 1.3), 0.06), ("relaxing_strip", None, 0.05)]
)
def test_the_reference_rigs_give_their_relaxed_stress(name, tines, most, shared):
    smoothed = pgs.smooth(pgs.load(shared(f"data/rigs/{name}.npz")))
    law, truth = pgs.fit(smoothed, pgs.FitConfig(tines=tines)), np.load(shared(f"data/rigs/{name}_truth.npz"))
    with truth:
        assert error(law.stress(truth["deformation_gradient"]), truth["long_term_stress"]) < most
    assert bool(law.relaxation) == ("prestretch" in law.summary()) == (name == "relaxing_strip")
