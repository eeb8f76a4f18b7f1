"""A displacement table and a force file, saved again as people and spreadsheets do."""

import csv
import io
import re

import numpy as np
import openpyxl
import pytest

from pgs_jax.errors import PgsError, PgsWarning
from pgs_jax.io.readers.options import ReadOptions
from pgs_jax.io.readers.read import read
from tests.readers.helpers import GRID, assert_field, motion, plain_table, series, write

LABEL = "<b>é, =1+1"
TABLE = [["frame", "time [ms]", "x [µm]", "y [µm]", "u [µm]", "v [µm]"]] + [
    [step, 500 * step, *point, *moved]
    for step in (0, 1, 10)
    for point, moved in zip((10 * GRID).tolist(), motion(step).tolist(), strict=True)
]
FORCES = [["SetName", "Time_S", "Temperature °C", "XSize_um", "YSize_um", "XForce_mN", "YForce_mN"]] + [
    [LABEL, time, 21.5, 4000, 5000, 300.5 * time, -0.125 + time] for time in range(6)
]


def text(rows, separator=",", number=str, **dialect):
    out = io.StringIO()
    cells = [[cell if isinstance(cell, str) else number(cell) for cell in row] for row in rows]
    csv.writer(out, delimiter=separator, **{"lineterminator": "\n", **dialect}).writerows(cells)
    return out.getvalue()


def commas(value):
    return str(value).replace(".", ",")


def workbook(rows, **other_sheets):
    book, out = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Notes on this test"])
    for title, content in {"Data": rows, **other_sheets}.items():
        sheet = book.create_sheet(title)
        for row in content:
            sheet.append(row)
    book.save(out)
    return out.getvalue()


def units_below(rows):
    parts = [re.fullmatch(r"(.*?)(?: \[(.*)\]|_(.*))?", name) for name in rows[0]]
    return [[part[1] for part in parts], [part[2] or part[3] or "" for part in parts], *rows[1:]]


FORMS = {
    "clean": text,
    "byte-order mark": lambda rows: text(rows).encode("utf-8-sig"),
    "UTF-16": lambda rows: text(rows, "\t").encode("utf-16"),
    "UTF-16 unmarked": lambda rows: text(rows).encode("utf-16-be"),
    "Windows-1252": lambda rows: text(rows, lineterminator="\r\n").encode("cp1252"),
    "old Mac": lambda rows: text(rows, lineterminator="\r"),
    "semicolons": lambda rows: "sep=;\n" + text(rows, ";"),
    "decimal commas": lambda rows: text(rows, ";", commas),
    "decimal commas in quotes": lambda rows: text(rows, ",", commas),
    "thousands": lambda rows: text(rows, ",", "{:,}".format),
    "thousands points": lambda rows: text(rows, ";", lambda v: f"{v:_}".replace(".", ",").replace("_", ".")),
    "exponents": lambda rows: text(rows, number="{:.12E}".format),
    "typographic minus": lambda rows: text(rows).replace("-", "\N{MINUS SIGN}"),
    "all quoted": lambda rows: text(rows, quoting=csv.QUOTE_ALL),
    "title rows": lambda rows: text([["Test 3", 2024, 1.5], ["columns: x y u v"], [], *rows]),
    "empty rows": lambda rows: text([rows[0], [], *rows[1:3], [""] * 6, ["  "], *rows[3:], [], [""] * 6]),
    "padded capitals": lambda rows: text([[f" {name.upper()}  " for name in rows[0]], *rows[1:]]),
    "small letters": lambda rows: text([[name.lower() for name in rows[0]], *rows[1:]]),
    "units row": lambda rows: text(units_below(rows)),
    "reversed columns": lambda rows: text([row[::-1] for row in rows]),
    "trailing separators": lambda rows: text([[*row, ""] for row in rows]),
    "totals": lambda rows: text([*rows, ["Total", *[999] * (len(rows[0]) - 1)]]),
    "xlsx": workbook,
    "xlsx with a title": lambda rows: workbook([["Test 3"], [], *([None, *row] for row in rows)]),
    "xlsx of text": lambda rows: workbook([[commas(cell) for cell in row] for row in rows]),
    "xlsx never split": lambda rows: workbook([[line] for line in text(rows).splitlines()]),
}


def saved(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_alike(tmp_path, form):
    suffix = ".xlsx" if "xlsx" in form else ".csv"
    table = saved(tmp_path / f"table{suffix}", FORMS[form](TABLE))
    forces = saved(tmp_path / f"forces{suffix}", FORMS[form](FORCES))
    data = read(table, ReadOptions(forces=forces, thickness=0.5))
    assert_field(data, series(0, 1, 10), 10 * GRID)
    time = np.array([0, 0.5, 5])
    np.testing.assert_allclose(data.time, time)
    np.testing.assert_allclose(data.stress, np.c_[300.5 * time / 2.5, (time - 0.125) / 2])
    assert (data.length_unit, data.stress_unit, set(data.protocol)) == ("um", "kPa", {LABEL})


def test_one_workbook_holds_displacements_and_forces(tmp_path):
    path = saved(tmp_path / "test.xlsx", workbook(TABLE, Forces=FORCES))
    assert read(path, ReadOptions(forces=path, thickness=0.5)).stress[-1, 0] == pytest.approx(601)
    saved(path, workbook(TABLE, Short=TABLE[:21]))
    with pytest.raises(PgsError, match="--sheet"):
        read(path)
    assert read(path, ReadOptions(sheet="Short")).n_frames == 1


def test_an_ambiguous_comma_is_asked_about(tmp_path):
    path = write(tmp_path / "a.txt", "x\ty\tu\tv", [["1,000", "2,000", "1,250", "3,500"]], separator="\t")
    with pytest.raises(PgsError, match="--decimal"):
        read(path)
    assert read(path, ReadOptions(decimal="comma")).displacement[0, 0, 0] == 1.25
    assert read(path, ReadOptions(decimal="point")).displacement[0, 0, 0] == 1250


def test_another_code_page_is_named(tmp_path):
    forces = saved(tmp_path / "f.csv", text(FORCES).replace(LABEL, "Растяжение").encode("cp1251"))
    table, sizes = plain_table(tmp_path / "t.csv", 0, 1), {"thickness": 1, "frame_rate": 1}
    with pytest.warns(PgsWarning, match="--encoding"):
        read(table, ReadOptions(forces=forces, **sizes))
    assert read(table, ReadOptions(forces=forces, encoding="cp1251", **sizes)).protocol[0] == "Растяжение"
