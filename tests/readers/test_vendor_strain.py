"""The vendors' own strain as an outside check on what is read. The experiment has the whole comparison."""

import numpy as np
import pytest

from experiments.vendor_strain import SAMPLES, strains
from pgs_jax.io.readers.read import read
from pgs_jax.smoothing.baselines import strain_window


def assert_agree(theirs, ours, least_correlation, within=0.05):
    for vendor, own in zip(theirs.T, ours.T, strict=True):
        assert np.corrcoef(vendor, own)[0, 1] > least_correlation
        assert np.linalg.norm(own) / np.linalg.norm(vendor) == pytest.approx(1, abs=within)


def test_dice(shared):
    path = shared("formats/dice/full_field/DICe_solution_0.txt")
    theirs = np.loadtxt(path, delimiter=",", skiprows=21, usecols=(5, 6))
    assert_agree(theirs, strain_window(read(path), size=5).strain[0, :, :2], 0.99)


def test_vic3d_along_its_surface(shared):
    path = shared("formats/vic3d/def_final_vic3d.csv")
    rows = np.loadtxt(path, delimiter=",", skiprows=1)
    assert_agree(rows[rows[:, 19] != -1, 6:9], strain_window(read(path), size=13).strain[0], 0.95, 0.1)
    fields = strains(
        next(sample for sample in SAMPLES if sample.name == "VIC-3D"), path.parents[1], ("matched",)
    )[1]
    assert_agree(fields["vendor"], fields["matched"], 0.95, 0.1)
