"""1,402 and 1.402 are read rightly or refused, in every kind of table."""

import numpy as np
import pytest

import pgs_jax as pgs
from pgs_jax.io.readers.options import ReadOptions
from pgs_jax.io.readers.tables import rows as table_rows
from pgs_jax.io.readers.tables.cells import stated
from pgs_jax.io.readers.tables.headers import head, headed_tables
from pgs_jax.io.readers.tables.text import open_texts
from pgs_jax.workflows.batch.settings import RunConfig
from pgs_jax.workflows.batch.specimens import specimens_of
from tests.readers.test_layouts import SIZES, gom_stage
from tests.readers.test_resaved import saved, text, workbook

REFUSED = None


def table_file(folder, rows, separator):
    if separator == "xlsx":
        return saved(folder / "table.xlsx", workbook(rows))
    return saved(folder / "table.csv", text(rows, separator))


def specimens(folder, heading, cells, separator, note=""):
    rows = [
        ["folder", "name", heading, "frame rate"],
        *([".", f"s{k}", each, note] for k, each in enumerate(cells)),
    ]
    return specimens_of([], table_file(folder, rows, separator), folder / "out", RunConfig())


@pytest.mark.parametrize(
    ("separator", "cells", "beside", "micrometres"),
    [
        (",", ["1,402"], "", REFUSED),
        (",", ["1,402", "985"], "", REFUSED),
        (",", ["1,402 um"], "", REFUSED),
        (",", ["1,402", "310.5"], "", REFUSED),
        (",", ["1,402", "1,310.5"], "", [1402, 1310.5]),
        (",", ["1,402", "0,5"], "", [1.402, 0.5]),
        (",", ["1.402", "2"], "", [1.402, 2]),
        (",", ["1,4020", "0,402", "0.5"], "", [1.402, 0.402, 0.5]),
        (";", ["1.402", "1.310,5"], "", [1402, 1310.5]),
        (";", ["1.402", "1.310"], "", REFUSED),
        (";", ["1,402", "1,310"], "", [1.402, 1.31]),
        (";", ["1,402", "985"], "", REFUSED),
        (";", ["1,402"], "0.5", REFUSED),
        ("\t", ["1.402 um", "1.310,5 um"], "", [1402, 1310.5]),
        ("\t", ["1.402"], "0,5", REFUSED),
        ("\t", ["1.402", "985"], "", REFUSED),
        ("\t", ["1'402", "1 310,5"], "", [1402, 1310.5]),
        ("xlsx", [1.402, "1.310,5", 985], "", [1.402, 1310.5, 985]),
        ("xlsx", ["1,402", 0.5], "", REFUSED),
    ],
)
def test_a_specimens_thickness(tmp_path, separator, cells, beside, micrometres):
    if micrometres is REFUSED:
        with pytest.raises(
            pgs.PgsError, match=r"line 2: under 'thickness \[um\]'.*thousands. Write 1402, or"
        ):
            specimens(tmp_path, "thickness [um]", cells, separator, beside)
    else:
        found = specimens(tmp_path, "thickness [um]", cells, separator, beside)
        assert [1000 * each.config.reading.thickness for each in found] == pytest.approx(micrometres)


def test_pairs_and_counts_are_held_to_the_same(tmp_path):
    for heading, cell in [
        ("specimen size [um]", "8,000 x 9,500"),
        ("specimen size", "1,402.5"),
        ("steps", "1,000"),
    ]:
        with pytest.raises(pgs.PgsError, match="line 2"):
            specimens(tmp_path, heading, [cell], ",")
    assert specimens(tmp_path, "tines", ["5,1.3"], ",")[0].config.fitting.tines == (5, 1.3)
    path = table_file(tmp_path, [["folder", "name"], [".", 1.402]], "xlsx")
    assert specimens_of([], path, tmp_path / "out", RunConfig())[0].name == "1.402"


def force_column(folder, cells, separator, beside=0, decimal="auto"):
    rows = [["frame", "force", "temperature"], *([k, each, beside] for k, each in enumerate(cells))]
    content = open_texts(table_file(folder, rows, separator), ReadOptions(decimal=decimal))[-1]
    table = next(each for each in headed_tables(content, head(content)) if "force" in each.header.names)
    return table.read([0, 1])[1].tolist()


@pytest.mark.parametrize(
    ("separator", "cells", "beside", "values"),
    [
        (";", ["1.402", "1.310,5"], 0, [1402, 1310.5]),
        (";", ["0", "1.402", "2.100"], 0, REFUSED),
        (";", ["0", "1,402", "2,100"], 0, [0, 1.402, 2.1]),
        (";", ["985", "1,402"], 0, REFUSED),
        ("\t", ["0", "1.402"], "21,5", REFUSED),
        ("\t", ["985", "1.402"], 0, REFUSED),
        ("\t", ["1.402", "100", "0.5"], "21,5", [1.402, 100, 0.5]),
        (",", ["1.402", "2.100"], 0, [1.402, 2.1]),
        (",", ["2,100", "1,402"], 0, REFUSED),
        ("xlsx", [1.402, 985], "21,5", [1.402, 985]),
        ("xlsx", [0.5, "1,402"], 0, REFUSED),
    ],
)
def test_a_column_of_data(tmp_path, separator, cells, beside, values):
    if values is REFUSED:
        with pytest.raises(
            pgs.PgsError, match=r"line \d: .* could mark decimals or thousands. Give --decimal"
        ):
            force_column(tmp_path, cells, separator, beside)
        both = [
            force_column(tmp_path, cells, separator, beside, decimal)[1] for decimal in ("point", "comma")
        ]
        assert sorted(both) == [1.402, 1402]
    else:
        assert force_column(tmp_path, cells, separator, beside) == values


def test_the_proof_may_come_in_the_last_row(tmp_path, monkeypatch):
    monkeypatch.setattr(table_rows, "_CHUNK_CELLS", 30)
    assert force_column(tmp_path, [*["1.402"] * 1200, "1.310,5"], ";") == [*[1402] * 1200, 1310.5]


def test_a_workbooks_true_number_is_never_taken_for_thousands(tmp_path):
    with pytest.raises(pgs.PgsError, match=r"'1\.402' in column 'force'"):
        force_column(tmp_path, ["1.310,5", 1.402], "xlsx")


@pytest.mark.parametrize(("separator", "marks"), [(",", ",."), ("\t", ",."), (";", ".,"), ("\t", ".,")])
def test_a_rising_load_in_any_locale_is_right_or_refused(tmp_path, separator, marks):
    rng, spelling, right = np.random.default_rng(0), str.maketrans(",.", marks), 0
    for _ in range(25):
        # From some hundreds into the thousands, as a spreadsheet shows them: with no trailing zeros.
        values = np.r_[rng.uniform(100, 999), rng.uniform(1000, 20000, 3)].round(rng.integers(0, 3)).tolist()
        cells = [f"{each:,}".removesuffix(".0").translate(spelling) for each in values]
        try:
            assert force_column(tmp_path, cells, separator) == values
            right += 1
        except pgs.PgsError as error:
            assert "--decimal" in str(error) and all(each.is_integer() for each in values)
    assert right > 10


@pytest.mark.parametrize("spelt", ["1,402.5", "1.402,5", "1'402.5", "1402,5", "1.4025e3"])
def test_a_number_above_the_table(spelt):
    assert stated(r"force:\s*{}", [f"# force: {spelt} N"]) == 1402.5


def test_a_stages_own_force_is_held_to_its_tables_mark(tmp_path):
    for step, force in enumerate(("0", "1,402")):
        gom_stage(tmp_path, step, [force])
    with pytest.raises(pgs.PgsError, match="the comma in '1,402' could mark"):
        pgs.read(tmp_path, ReadOptions(**SIZES, force_axis="x"))
    data = pgs.read(tmp_path, ReadOptions(**SIZES, force_axis="x", decimal="point"))
    assert data.force[1, 0] == pytest.approx(1402e3)  # they are kN
