"""A measured test, replayed from its grips on its true outline. The plates are simulated."""

import dataclasses

import numpy as np
import pytest

import pgs_jax as pgs
from pgs_jax.geometry import cross
from pgs_jax.materials.tensors import rotation
from pgs_jax.specimen.experiment import experiment_of
from pgs_jax.specimen.outline import rings_of, whole_outline
from tests.laws.test_cards import card_text, needs_calculix, pulled_mesh
from tests.prediction.meshes import RUBBER

pytestmark = pytest.mark.filterwarnings("ignore::pgs_jax.PgsWarning")
SHEET = dataclasses.replace(RUBBER, parameters={"C10": 250.0})


def areas(outline):
    return sorted((abs(cross(ring[:-1], ring[1:]).sum()) / 2 for ring in rings_of(outline)), reverse=True)


def strip_with_a_hole(spacing, shift, radius, angle=0.0, stretch=(1.0, 1.1, 1.2), narrowing=0.5):
    """40 x 20 mm, tracked to half a spacing from every edge. Its uniform field is no equilibrium."""
    grid = (np.mgrid[-60:60, -60:60].reshape(2, -1).T + shift) * spacing
    depth = np.minimum((np.array([20, 10]) - abs(grid)).min(axis=1), np.hypot(*grid.T) - radius)
    points, stretch = grid[depth > spacing / 2], np.array(stretch)
    field = points * (np.column_stack([stretch, stretch**-narrowing]) - 1)[:, None]
    force = np.column_stack([0.3 * 20 * (stretch - stretch**-2), np.full(len(stretch), np.nan)])
    return pgs.Measurement(
        points=points @ rotation(angle).T,
        displacement=field @ rotation(angle).T,
        force=force,
        thickness=1,
        gauge_lengths=[40, 20],
        length_unit="mm",
    )


@pytest.mark.parametrize("seed", range(5))
def test_the_grown_outline_has_the_true_size_and_hole_on_any_grid(seed):
    rng = np.random.default_rng(seed)
    spacing, radius = rng.uniform(0.5, 1), rng.uniform(3, 5)
    data = strip_with_a_hole(spacing, rng.uniform(0, 1, 2), radius, angle=0.2 * (seed % 2))
    outer, hole = areas(whole_outline(experiment_of(data, pgs.FitConfig()), np.eye(2)))
    assert outer == pytest.approx(800, rel=0.005)
    assert np.sqrt(hole / np.pi) == pytest.approx(radius, abs=0.2 * spacing)


def test_an_outline_from_the_image_is_taken_as_it_is():
    turn = np.exp(2j * np.pi * np.linspace(0, 1, 60))
    edge = [[-25, -10], [25, -10], [25, 10], [-25, 10], [-25, -10], [np.nan, np.nan]]
    outline = np.r_[edge, 2.5 * np.column_stack([turn.real, turn.imag])]
    data = dataclasses.replace(strip_with_a_hole(0.7, 0.3, 4.0), outline=outline)
    found = areas(whole_outline(experiment_of(data, pgs.FitConfig()), np.eye(2)))
    np.testing.assert_allclose(found, [800, np.pi * 2.5**2], rtol=0.05)


@pytest.fixture(scope="module")
def plate():
    settings = {"size": (12, 8), "grid": (27, 18), "frames": 6, "cells": 48, "artefacts": 0, "noise": 0.0}
    truth = pgs.simulate_test(
        pgs.SimulationConfig(shape="plate", specimen="sheet", load_levels=5, **settings)
    ).truth
    return pgs.Measurement(**{name: getattr(truth, name) for name in pgs.Measurement.__dataclass_fields__})


def test_a_plate_is_replayed_from_its_grips_without_its_interior(plate):
    found = pgs.predict(SHEET, plate)
    errors = pgs.score(found)
    # On so coarse a grid, the hole's edge is only roughly known.
    assert errors.stress < 0.04 and errors.displacement < 0.03 and found.free.mean() > 0.75
    np.testing.assert_allclose(found.force[1:, 0], plate.force[1:, 0], rtol=0.04)
    middle = np.abs(plate.points[:, 0] - plate.points[:, 0].mean()) < 3
    spoilt = plate.displacement + 0.3 * middle[:, None] * np.sin(9 * plate.points)
    again = pgs.predict(SHEET, dataclasses.replace(plate, displacement=spoilt))
    np.testing.assert_allclose(again.displacement[:, middle], found.displacement[:, middle], atol=1e-7)


def test_a_law_that_is_too_soft_is_caught_and_a_lost_grip_loses_only_its_frame(plate, tmp_path):
    displacement = plate.displacement.copy()
    displacement[2, plate.points[:, 0] > plate.points[:, 0].min() + 1] = np.nan
    pgs.save(dataclasses.replace(plate, displacement=displacement), tmp_path / "test.h5")
    pgs.save_law(RUBBER, tmp_path / "law.json")
    with pytest.warns(pgs.PgsWarning, match="1 of 6 frames .* have lost"):
        found = pgs.predict_file(
            *(tmp_path / name for name in ("law.json", "test.h5", "out.h5")), report=tmp_path / "out.html"
        )
    assert pgs.score(found).stress == pytest.approx(0.4, abs=0.03) and pgs.score(found).failed == 1
    assert "does not describe this test" in (tmp_path / "out.html").read_text()


def test_a_law_has_the_measured_force_with_free_sides_though_the_specimen_narrows_less():
    data = strip_with_a_hole(1.0, 0.5, -1.0, stretch=np.linspace(1, 1.2, 12), narrowing=0.43)
    law = pgs.fit(data, law="neo-hookean")
    assert law.parameters["C10"] == pytest.approx(150, rel=0.01)


@needs_calculix
def test_an_exported_mesh_has_the_true_force_in_calculix(plate, tmp_path):
    pgs.save_law(pgs.fit(plate, pgs.FitConfig(law="neo-hookean", stiffness_map=True)), tmp_path / "law.json")
    mesh = card_text(pgs.load_law(tmp_path / "law.json"), tmp_path / "card.inp")
    travel = 12 * pgs.SimulationConfig().travel
    force = pulled_mesh(tmp_path, mesh, ["X_MIN, 1, 2", "X_MAX, 2, 2", f"X_MAX, 1, 1, {travel}"])
    assert force == pytest.approx(plate.force[-1, 0], rel=0.03)


def test_the_measured_square_is_replayed_to_its_end_from_its_first_half(shared):
    test = pgs.smooth(pgs.load(shared("data/printed/uniform.npz")).select(frames=slice(0, None, 3)))
    found = pgs.predict(
        pgs.fit(test.select(frames=slice(16)), law="mooney-rivlin"), test.select(frames=slice(3, None, 4))
    )
    assert (
        pgs.score(found).stress < 0.06 and pgs.score(found).displacement < 0.055 and found.free.mean() > 0.75
    )
