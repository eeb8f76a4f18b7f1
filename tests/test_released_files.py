"""Files written by format version 1, from a simulated leaflet. Every later version must open them whole.

Never rewrite them: a new format gets new fixtures beside these.
"""

from pathlib import Path

import h5py
import numpy as np
import pytest

import pgs_jax as pgs

V1 = Path(__file__).parent / "fixtures" / "v1"


def stored_arrays(path):
    if path.suffix == ".npz":
        with np.load(path) as archive:
            return dict(archive)
    arrays = {}
    with h5py.File(path) as file:
        file.visititems(lambda name, item: arrays.update({name: item[()]} if hasattr(item, "dtype") else {}))
    return arrays


@pytest.mark.parametrize(
    ("name", "kind"), [("smoothed.h5", pgs.Smoothed), ("prediction.npz", pgs.Prediction)]
)
def test_a_result_opens_with_every_number_it_holds(name, kind):
    result = pgs.load(V1 / name)
    assert type(result) is kind and result.source.startswith("simulated")
    assert (result.protocol.tolist(), result.length_unit, result.stress_unit) == (
        ["1:1", "1:0.75"],
        "mm",
        "kPa",
    )
    for key, values in stored_arrays(V1 / name).items():
        if np.ndim(values) and values.dtype.kind in "fib":
            group, _, leaf = key.rpartition("/")
            np.testing.assert_array_equal(
                result.diagnostics[leaf] if group else getattr(result, leaf), values
            )


def test_the_stored_fit_still_gives_the_stored_strain():
    result = pgs.load(V1 / "smoothed.h5")
    np.testing.assert_allclose(pgs.evaluate(result, result.points).strain, result.strain, atol=1e-10)


def test_the_stored_model_still_gives_the_stored_prediction():
    expected = pgs.load(V1 / "prediction.npz")
    found = pgs.predict(pgs.load_model(V1 / "model.h5"), pgs.load(V1 / "smoothed.h5"))
    np.testing.assert_allclose(found.displacement, expected.displacement, atol=1e-6)
    np.testing.assert_allclose(found.stress, expected.stress, rtol=1e-5)
    np.testing.assert_allclose(found.fibre_angle, expected.fibre_angle, atol=1e-4)
    assert np.isfinite(found.fibre_angle).any()
