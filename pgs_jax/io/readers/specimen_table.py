"""A table with a row for each specimen, as spreadsheets save it. Its cells are read as text."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from pgs_jax.errors import PgsError
from pgs_jax.io.readers.options import ReadOptions
from pgs_jax.io.readers.tables.cells import ambiguous_sign, as_typed, lone_number, number
from pgs_jax.io.readers.tables.marks import doubt_about, marks_in, settled_mark
from pgs_jax.io.readers.tables.rows import Header, Table, clean_name, label, split
from pgs_jax.io.readers.tables.text import Text, is_other_code_page, open_texts
from pgs_jax.io.readers.tables.units import is_unit_row

FOLDER_KEYS = "folder directory dir path input data file"
NAME_KEYS = "name specimen specimenname sample id"
_MOST_TITLES, _MOST_ROWS = 20, 100_000
_NUMBER = re.compile(r"\d+(?:[.,]\d+)*")


@dataclass(frozen=True)
class Specimens:
    header: Header
    rows: list[tuple[int, list[str]]]
    """Each one's line, and a cell for each column."""
    delimiter: str
    exact: set[tuple[int, int]]
    """The lines and columns of a workbook's true numbers, where their text would be ambiguous."""

    def number(self, line: int, column: int, text: str) -> float:
        """A number of that cell. The table is typed by hand, so its cells need not share a decimal mark."""
        sign = ambiguous_sign(text)
        if sign is None or (line, column) in self.exact:
            return lone_number(text)
        own = {each for _, cells in self.rows for each in _NUMBER.findall(cells[column])}
        if (mark := settled_mark(text, own, self._marks, self.delimiter)) is None:
            raise PgsError(
                f"under {self.header.names[column]!r}, {doubt_about(text)} Write {text.replace(sign, '')}, "
                f"or {text}0 with a fourth decimal."
            )
        return number(text, mark)

    @cached_property
    def _marks(self) -> set[str]:
        return marks_in(cell for _, cells in self.rows for cell in cells)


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
    exact: set[tuple[int, int]] = set()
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
        exact |= {(line, column) for column, cell in enumerate(cells) if as_typed(cell) != cell}
        rows.append((line, [label(cell) for cell in [*cells, *[""] * width][:width]]))
    header = table.header
    if rows and not rows[0][1][0] and is_unit_row(rows[0][1]):
        header = Header(header.names, tuple(rows.pop(0)[1]))
    if not rows:
        raise PgsError(f"{path}: there are no rows below the header. Add one for each specimen.")
    return Specimens(header, rows, table.delimiter, exact)


def _table(text: Text) -> Table | None:
    for place, line in zip(range(_MOST_TITLES), text.lines(), strict=False):
        splits = {mark: [clean_name(cell) for cell in split(line.rstrip("\n"), mark)] for mark in ",;\t|"}
        headers = {mark: Header(tuple(names)) for mark, names in splits.items()}
        known = {
            mark: each for mark, each in headers.items() if each.find(FOLDER_KEYS) or each.find(NAME_KEYS)
        }
        if known:
            mark = max(known, key=lambda each: len(known[each].names))
            return Table(text, known[mark], mark, (), place + 1)
    return None
