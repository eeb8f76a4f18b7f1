"""Ordinary mishaps, made in closed form: the material comes out right, or the cause is named."""

import dataclasses
import runpy

import numpy as np
import pytest

import pgs_jax as pgs
from experiments.studies.strips import dogbone, late_stiffening_rubber, pulled_strip

pytestmark = pytest.mark.filterwarnings("ignore::pgs_jax.PgsWarning")

RAMP = np.linspace(1, 1.4, 41)
CYCLE = np.r_[RAMP, RAMP[-2::-1]]


def rubber(stretch):
    """The nominal stress in a plain pull, with C10 = 80 kPa."""
    return 160 * (stretch - stretch**-2)


def pulled(stretch, load, *, width=None, degrees=0.0, seed=0, **keys):
    angle, random = np.radians(degrees), np.random.default_rng(seed)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    points = np.array([[-3, -2], [3, -2], [3, 2], [-3, 2.0]])
    seen = (np.stack([stretch, stretch**-0.5 if width is None else width], axis=1)[:, None] * points) @ turn.T
    seen += random.normal(0, 0.001, seen.shape)
    load = load + random.normal(0, 5e-4 * np.abs(load).max(), len(load))
    keys = {"time": np.arange(len(load)) / 5, "thickness": 1.0, "gauge_lengths": np.array([20, 8.0])} | keys
    stress = np.column_stack([load, np.nan * load])
    return pgs.Measurement(
        points=seen[0],
        displacement=seen - seen[0],
        stress=stress,
        stress_unit="kPa",
        length_unit="mm",
        **keys,
    )


def pull_stress(law, stretch):
    return law.stress(np.stack([stretch, stretch**-0.5], axis=1)[:, None] * np.eye(2))[:, 0, 0]


def assert_is_the_rubber(law):
    assert (law.relaxation, law.verdict["doubts"]) == ((), [])
    np.testing.assert_allclose(pull_stress(law, RAMP[5:]), rubber(RAMP[5:]), rtol=0.015)


@pytest.mark.parametrize("seed", range(3))
def test_nothing_is_invented_in_a_clean_test(seed):
    law = pgs.fit(pulled(CYCLE, rubber(CYCLE), seed=seed))
    assert_is_the_rubber(law)
    assert not {"pull", "prestretch", "slack", "lag"} & set(law.summary())


@pytest.mark.parametrize("degrees", [-35, 12])
def test_a_turned_camera_is_found(degrees):
    law = pgs.fit(pulled(RAMP, rubber(RAMP), degrees=degrees))
    assert_is_the_rubber(law)
    assert float(law.summary()["pull"].split()[2]) == pytest.approx(degrees, abs=0.2)


def test_a_preload_gives_its_prestretch_in_the_file_and_on_the_card(tmp_path):
    pgs.save_law(pgs.fit(pulled(RAMP, rubber(1.08 * RAMP))), tmp_path / "law.json")
    law = pgs.load_law(tmp_path / "law.json")
    assert_is_the_rubber(law)
    np.testing.assert_allclose(law.prestretch, np.diag([1.08, 1.08**-0.5]), atol=0.004)
    assert "prestretch" in pgs.write_card(law, tmp_path / "card.inp")[0].read_text()


def test_slack_is_taken_out():
    taut = np.maximum(RAMP / 1.05, 1)
    law = pgs.fit(pulled(RAMP, rubber(taut), width=taut**-0.5))
    assert_is_the_rubber(law)
    assert float(law.summary()["slack"].split("%")[0]) == pytest.approx(5, abs=0.3)


def test_a_late_force_is_not_taken_for_relaxation():
    law = pgs.fit(pulled(CYCLE, rubber(np.r_[1, 1, CYCLE[:-2]])))
    assert_is_the_rubber(law)
    assert float(law.summary()["lag"].split()[4]) == pytest.approx(0.4, abs=0.03)


def unloading_along(load):
    return np.r_[rubber(RAMP), load[-2::-1]]


@pytest.mark.parametrize(
    ("test", "cause"),
    [
        (pulled(RAMP, rubber(RAMP), width=RAMP**-0.1), "compressible"),
        (pulled(RAMP, rubber(RAMP), thickness=800.0), "micrometres"),
        (pulled(CYCLE, unloading_along(rubber(RAMP) * (1 - 0.4 * np.tanh(8 * (1.4 - RAMP))))), "softens"),
        (pulled(CYCLE, unloading_along(rubber(1.4) * (RAMP - 1.15).clip(min=0) / 0.25)), "permanent set"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_no_law_holds_is_named_in_the_warning_and_on_the_card(test, cause, tmp_path):
    with pytest.warns(pgs.PgsWarning, match=cause):
        law = pgs.fit(test, pgs.FitConfig(law="neo-hookean", softening="off"))
    assert "explains the data" not in law.summary()["verdict"]
    assert cause in pgs.write_card(law, tmp_path / "card.feb")[0].read_text()


def test_a_force_of_the_wrong_sign_is_refused():
    with pytest.raises(pgs.PgsError, match="sign"):
        pgs.fit(pulled(RAMP, -rubber(RAMP)))


def test_a_branch_can_be_fitted_alone():
    test = pulled(CYCLE, unloading_along(0.7 * rubber(RAMP)))
    moduli = [
        pgs.fit(test, pgs.FitConfig(law="neo-hookean", branch=branch)).parameters["C10"]
        for branch in ("loading", "unloading")
    ]
    assert moduli == pytest.approx([80, 56], rel=0.02)


def test_a_loop_with_no_times_asks_for_the_frame_rate():
    true = pgs.fit(pulled(RAMP, rubber(RAMP)), law="neo-hookean")
    gradient = np.stack([CYCLE, CYCLE**-0.5], axis=1)[:, None] * np.eye(2)
    load = dataclasses.replace(true, relaxation=((0.4, 3.0),)).stress(gradient, time=np.arange(81) / 5)
    with pytest.warns(pgs.PgsWarning, match="loop.*--frame-rate"):
        assert not pgs.fit(pulled(CYCLE, load[:, 0, 0], time=None)).relaxation


def test_a_rubber_is_fitted_to_a_stretch_of_seven():
    stretch = np.linspace(1, 7, 61)
    load = rubber(stretch) / (1 - (stretch**2 + 2 / stretch - 3) / 70)
    np.testing.assert_allclose(pull_stress(pgs.fit(pulled(stretch, load)), stretch)[5:], load[5:], rtol=0.02)


def test_training_on_markers_points_to_fit():
    with pytest.raises(pgs.PgsError, match=r"needs a field.*pgs fit"):
        pgs.train(pulled(RAMP, rubber(RAMP)))


def test_the_reference_mishaps_give_the_truth_or_their_cause(shared, tmp_path):
    for name, answer in runpy.run_path(str(shared("data/mishaps.py")))["write"](tmp_path, 2).items():
        try:
            law = pgs.fit(pgs.load(tmp_path / f"{name}.npz"))
            said = " ".join(law.verdict["doubts"])
        except pgs.PgsError as refusal:
            said = str(refusal)
        if name == "compressible":
            assert law.name == "hyperfoam" and "compressible" in " ".join(law.warnings)
        elif name == "softening":
            assert law.softening[0] == pytest.approx(1 / 0.3, rel=0.03) and not said
        elif isinstance(answer, str):
            assert answer in said, name
        else:
            assert not said, name
            assert np.linalg.norm(law.stress(answer[0]) - answer[1]) < 0.03 * np.linalg.norm(answer[1]), name


def test_a_turned_dogbones_fillets_do_not_bend_the_law():
    measured, gradient, stress = pulled_strip(late_stiffening_rubber, dogbone, 1.9, 25)
    law = pgs.fit(pgs.smooth(measured))
    assert np.linalg.norm(law.stress(gradient) - stress) < 0.01 * np.linalg.norm(stress)


def test_the_reference_frames_noise_neither_hides_from_an_interval_nor_makes_it_erratic():
    laws = [pgs.fit(pulled(RAMP, rubber(RAMP), seed=seed), law="neo-hookean") for seed in range(40)]
    low, high = np.transpose([law.intervals["C10"] for law in laws])
    assert np.sum((low < 80) & (high > 80)) >= 35
    assert np.max(high - low) < 3.5 * np.min(high - low)
