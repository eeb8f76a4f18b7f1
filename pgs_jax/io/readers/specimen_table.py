"""A table with a row for each specimen, as spreadsheets save it. Its cells are read as text."""

from pathlib import Path
from typing import NamedTuple

from pgs_jax.errors import PgsError
from pgs_jax.io.readers.options import ReadOptions
from pgs_jax.io.readers.tables.rows import Header, Table, clean_name, label, split
from pgs_jax.io.readers.tables.text import Text, is_other_code_page, open_texts
from pgs_jax.io.readers.tables.units import is_unit_row

FOLDER_KEYS = "folder directory dir path input data file"
NAME_KEYS = "name specimen specimenname sample id"
_MOST_TITLES, _MOST_ROWS = 20, 100_000


class Specimens(NamedTuple):
    header: Header
    rows: list[tuple[int, list[str]]]
    """Each one's line, and a cell for each column."""


def read_specimen_table(path: Path, options: ReadOptions) -> Specimens:
    """The table under the first line that names a folder or a name column."""
    if not path.is_file():
        raise PgsError(f"{path}: there is no such file. Check --specimens.")
    tables = [
        table for text in open_texts(path, ReadOptions(encoding=options.encoding)) if (table := _table(text))
    ]
    if not tables:
        raise PgsError(
            f"{path}: no line names a `folder` column. Head the table with folder, name, group and any "
            "flags, such as thickness."
        )
    table, width = tables[0], len(tables[0].header.names)
    rows: list[tuple[int, list[str]]] = []
    for line, cells in table.numbered_rows():
        if len(rows) > _MOST_ROWS:
            raise PgsError(f"{path}: it passes the limit of {_MOST_ROWS:,} specimens. Split it.")
        if "".join(cells[width:]).strip():
            raise PgsError(
                f"{path}, line {line}: {len(cells)} cells for {width} columns. Put quotes round a cell that "
                "holds the separator, such as a decimal comma."
            )
        if any(is_other_code_page(cell) for cell in cells):
            raise PgsError(
                f"{path}, line {line}: its text is not UTF-8. Save it as CSV UTF-8, or give --encoding."
            )
        rows.append((line, [label(cell) for cell in [*cells, *[""] * width][:width]]))
    header = table.header
    if rows and not rows[0][1][0] and is_unit_row(rows[0][1]):
        header = Header(header.names, tuple(rows.pop(0)[1]))
    if not rows:
        raise PgsError(f"{path}: there are no rows below the header. Add one for each specimen.")
    return Specimens(header, rows)


def _table(text: Text) -> Table | None:
    for number, line in zip(range(_MOST_TITLES), text.lines(), strict=False):
        splits = {mark: [clean_name(cell) for cell in split(line.rstrip("\n"), mark)] for mark in ",;\t|"}
        headers = {mark: Header(tuple(names)) for mark, names in splits.items()}
        known = {
            mark: each for mark, each in headers.items() if each.find(FOLDER_KEYS) or each.find(NAME_KEYS)
        }
        if known:
            mark = max(known, key=lambda each: len(known[each].names))
            return Table(text, known[mark], mark, (), number + 1)
    return None
