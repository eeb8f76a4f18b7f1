"""Strain along a curved surface, against closed forms."""

import base64
import dataclasses
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import pgs_jax as pgs
from experiments.accuracy_specimens import inflating
from pgs_jax.cli.main import main
from pgs_jax.kinematics import green_lagrange, principal
from tests.smoothing.fields import dented, error, grid


@pytest.mark.parametrize("shape", ["dome", "cylinder"])
def test_a_shell_that_inflates_while_it_turns(shape):
    data, truth = inflating(shape, side=21, frames=12)
    result = pgs.smooth(data)
    assert error(principal(result.strain)[..., :2], truth) < 0.002 and not result.lost.any()
    assert error(principal(pgs.strain_window(data, size=7, order=2).strain)[..., :2], truth) < 0.003
    np.testing.assert_allclose(
        green_lagrange(result.deformation_gradient - np.eye(2)), result.strain, atol=1e-9
    )
    again = pgs.evaluate(result, data.points)
    for name in ("strain", "z", "w"):
        np.testing.assert_allclose(getattr(again, name), getattr(result, name), atol=1e-8)


@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_a_tilted_sheet_has_the_strain_and_the_constraint_of_a_level_one(preset):
    level, config = dented(), pgs.SmoothConfig(preset=preset, constrain="x")
    tilt = Rotation.from_euler("x", 35, degrees=True)  # about x, so the tangent frame is the sheet's own
    start, motion = (
        tilt.apply(np.pad(each.reshape(-1, 2), [(0, 0), (0, 1)]))
        for each in (level.points, level.displacement)
    )
    motion = motion.reshape(4, -1, 3)
    result = pgs.smooth(
        pgs.Measurement(points=start[:, :2], z=start[:, 2], displacement=motion[..., :2], w=motion[..., 2]),
        config,
    )
    # The nodes are laid on the projection, so the two fits keep different parts of the noise.
    assert error(result.strain, pgs.smooth(level, config).strain) < 5e-3
    assert result.strain[..., 0].min() > -2e-3 > result.diagnostics["min_strain_before"][0]


def test_tables_stores_and_exports_carry_the_surface_and_planar_drops_it(tmp_path):
    data = dataclasses.replace(inflating("dome", side=21, frames=12)[0], length_unit="mm")
    pgs.export(data, tmp_path / "in.csv")
    pgs.save(data, tmp_path / "in.h5")
    for name in ("in.csv", "in.h5"):
        assert main(["smooth", str(tmp_path / name), "-o", str(tmp_path / "out.h5")]) == 0
        result = pgs.load(tmp_path / "out.h5")
        np.testing.assert_allclose(result.strain, pgs.smooth(data).strain, atol=1e-6)
        with pytest.warns(pgs.PgsWarning, match="Drop --planar"):
            planar = pgs.read(tmp_path / name, pgs.ReadOptions(planar=True))
        assert planar.z is None and planar.w is None
        np.testing.assert_allclose(planar.displacement, data.displacement, atol=1e-8)
    pgs.export(result, tmp_path / "out.pvd")
    arrays = {
        each.get("Name"): np.frombuffer(base64.b64decode(each.text)[8:], "u1")
        for each in ElementTree.parse(tmp_path / "out_frames/frame_000011.vtu").iter("DataArray")
    }
    np.testing.assert_array_equal(arrays["points"].view(float)[2::3], result.z)
    np.testing.assert_array_equal(arrays["displacement"].view(float)[2::3], result.w[-1])
    with pytest.raises(pgs.PgsError, match="it is a result"):
        pgs.read(tmp_path / "out.h5", pgs.ReadOptions(planar=True))


def test_a_surface_that_is_no_single_sheet_is_refused():
    z = 8.0 * np.random.default_rng(0).choice([-1, 1], 441)
    data = pgs.Measurement(points=grid(), z=z, displacement=[0.1 * grid()], w=[0.1 * z])
    with pytest.raises(pgs.PgsError, match="not one smooth sheet"):
        pgs.smooth(data)
    with pytest.raises(pgs.PgsError, match="both z and w"):
        dataclasses.replace(data, w=None)
