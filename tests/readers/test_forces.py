"""Forces joined to frames. Stress is force over the unloaded cross-section, worked by hand."""

import numpy as np
import pytest

from pgs_jax.errors import PgsError, PgsWarning
from pgs_jax.io.readers.options import ReadOptions
from pgs_jax.io.readers.read import read
from tests.readers.helpers import plain_table, write

HEADER = "SetName,Cycle,Time_S,XSize_um,YSize_um,XDisplacement_um,YDisplacement_um,XForce_mN,YForce_mN"
ROWS = [
    ["equi", "1-Stretch", 0, 4000, 8000, 0, 0, 8, 4],
    ["equi", "1-Stretch", 2, 4100, 8100, 100, 100, 80, 40],
    ["equi", "1-Recover", 2, 4100, 8100, 100, 100, 999, 999],
    ["mostly y", "1-Stretch", 4, 4000, 8000, 0, 0, 0, 0],
    ["mostly y", "1-Stretch", 6, 4050, 8200, 50, 200, 40, 80],
]


@pytest.fixture
def load(tmp_path):
    def run(header=HEADER, rows=ROWS, steps=(0, 1, 5), **options):
        forces = write(tmp_path / "testData.csv", header, rows)
        options = {"forces": forces, "thickness": 0.5, "frame_rate": 1} | options
        return read(plain_table(tmp_path / "table.csv", *steps), ReadOptions(**options))

    return run


@pytest.mark.parametrize("header", [HEADER, HEADER.replace(",X", ",X_").replace(",Y", ",Y_")])
def test_both_cellscale_spellings(load, header):
    data = load(header)
    np.testing.assert_allclose(data.stress, [[2, 2], [11, 11], [5, 20]])
    np.testing.assert_allclose(data.load_ratio, [[1, 1], [1, 1], [0.25, 1]])
    assert list(data.protocol) == ["equi", "equi", "mostly y"]


def test_gauge_lengths_and_tare(load):
    np.testing.assert_allclose(load(gauge_lengths=(1, 2), tare=True).stress[:2], [[0, 0], [36, 36]])


def test_frames_outside_the_record_are_not_extrapolated(load):
    with pytest.warns(PgsWarning, match="1 of 3 frames lie outside"):
        data = load(time_offset=2)
    np.testing.assert_allclose(data.stress, [[20, 20], [10, 10], [np.nan, np.nan]])
    assert data.protocol[2] == "" and np.isnan(data.load_ratio[2]).all()


def test_a_ratio_in_the_label_counts_when_the_record_bears_it_out(load):
    for label, ratio in (("0.5:1", [0.5, 1]), ("1:0.5", [0.25, 1])):
        rows = [[row[0].replace("mostly y", label), *row[1:]] for row in ROWS]
        np.testing.assert_allclose(load(rows=rows).load_ratio[2], ratio)


def test_any_table_and_one_channel(load):
    rows, sizes = [[0, 0], [10, 0.02]], {"gauge_lengths": (4, 8)}
    with pytest.warns(PgsWarning, match="along y"):
        data = load("Time (s),Load (kN)", rows, **sizes)
    np.testing.assert_allclose(data.stress[2], [np.nan, 5000])
    named = load(None, rows, force_columns=("time=1", "fx=2"), force_unit="N", **sizes)
    np.testing.assert_allclose(named.stress[2], [2.5, np.nan])
    np.testing.assert_array_equal(named.load_ratio[2], [1, 0])


def test_without_thickness_only_protocols_are_given(load):
    with pytest.warns(PgsWarning, match="--thickness"):
        data = load(thickness=None)
    assert data.stress is None and data.protocol[2] == "mostly y"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time_offset": 100}, "no frame lies within"),
        ({"frame_rate": None}, "--frame-rate"),
        ({"rows": ROWS[::-1]}, "line 3: time runs backwards"),
        ({"header": HEADER.replace("_mN", "")}, "--force-unit"),
        ({"header": HEADER.replace("_mN", " [V]")}, "is in 'V'"),
        ({"force_unit": "N"}, "in mN, not N"),
        ({"header": HEADER.replace("Size", "Other")}, "--specimen-size"),
        ({"header": "a,b", "rows": [[0, 1], [1, 2]]}, "--force-columns"),
        ({"header": "t,A [N],B [N]", "rows": [[0, 1, 1], [9, 2, 2]]}, "could mean the same"),
        ({"forces": "missing.csv"}, "missing.csv"),
    ],
)
def test_faults(load, arguments, message):
    with pytest.raises(PgsError, match=message):
        load(**arguments)


def rake_record(later_rest):
    """From 8 mm a preload goes to 8.4. A cycle to 10 mm ends unloaded at `later_rest`, then another."""
    sizes = np.interp(np.arange(41), [0, 10, 20, 30, 40], [8000, 8400, 10000, later_rest, 10000])
    forces = np.interp(np.arange(41), [0, 10, 20, 30, 40], [0, 50, 1000, 0, 1000])
    return [["a", "1", t, sizes[t], sizes[t] + 1000, 0, 0, forces[t], forces[t]] for t in range(41)]


@pytest.mark.parametrize("start", [0, 10, 15])
def test_a_preload_is_no_part_of_the_specimens_size(load, start):
    np.testing.assert_allclose(load(rows=rake_record(9000), time_offset=start).gauge_lengths, [8, 9])


@pytest.mark.parametrize(
    "options", [{"time_offset": 30}, {"time_offset": 27}, {"time_offset": 30, "frames": "2"}]
)
def test_a_specimen_that_has_lengthened_has_the_size_of_its_nearest_rest(load, options):
    with pytest.warns(PgsWarning, match="started 8 x 9 mm apart, but were at 9 x 10 mm"):
        data = load(rows=rake_record(9000), **options)
    np.testing.assert_allclose(data.gauge_lengths, [9, 10])
    np.testing.assert_allclose(data.stress, 1e3 * data.force / [10, 9] / 0.5)
    np.testing.assert_allclose(load(rows=rake_record(8000), **options).gauge_lengths, [8, 9])
