"""The one table reader: chosen columns of the rows below a header."""

import csv
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, zip_longest

import numpy as np

from pgs_jax.errors import PgsError, warn
from pgs_jax.io.readers.tables import cells
from pgs_jax.io.readers.tables.blocks import Row, own_rows
from pgs_jax.io.readers.tables.marks import doubt_about, marks_in, settled_mark
from pgs_jax.io.readers.tables.text import Text, is_other_code_page, repaired
from pgs_jax.io.readers.tables.units import is_unit_row, split_name, standard_unit

_CHUNK_CELLS, _MOST_NOTES = 50_000, 100
_SWAP_MARKS = str.maketrans(",.", ".,")
STARTS_NUMERIC = re.compile(r"""[\s"]*[-+]?[\d.]""")
_SUMMARY = re.compile(r"\s*(totals?|sum|mean|average)\s*:?\s*", re.IGNORECASE)

# The apostrophe that keeps "=1+1" from being a formula in a spreadsheet is no part of the label.
_FORMULA_GUARD = re.compile(r"""(^|[;\t\n])'(?=[\s"]*[=+\-@])""")


@dataclass(frozen=True)
class Header:
    """Column names as written, and the units from a row of their own, if any."""

    names: tuple[str, ...]
    unit_row: tuple[str, ...] = ()

    @cached_property
    def keys(self) -> tuple[str, ...]:
        return tuple(split_name(name)[0] for name in self.names)

    @cached_property
    def units(self) -> tuple[str | None, ...]:
        below = self.unit_row + ("",) * len(self.names)
        return tuple(split_name(name)[1] or standard_unit(below[i]) for i, name in enumerate(self.names))

    def find(self, aliases: str) -> list[int]:
        """The columns named by the first of the space-separated keys that names any."""
        key = next((key for key in aliases.split() if key in self.keys), None)
        return [index for index, own in enumerate(self.keys) if own == key] if key else []


@dataclass(frozen=True)
class Table:
    """Rows of `text` after its first `start` lines. `preamble` holds the lines above the header."""

    text: Text
    header: Header
    delimiter: str
    preamble: tuple[str, ...]
    start: int

    def read(self, numeric: Iterable[int], labels: Iterable[int] = ()) -> dict[int, np.ndarray]:
        """Each asked column as an (R,) array of numbers or of text."""
        numeric, labels = sorted(set(numeric)), sorted(set(labels))
        mark = self.decimal_mark(numeric) or "."
        plain = mark != self.delimiter and self._read_regular(numeric, labels, swap_marks=mark == ",")
        columns = plain or self._read_any(numeric, labels, mark)
        return columns | {index: self._labels(columns[index]) for index in labels}

    def holds_words(self, column: int) -> bool:
        """Whether the column opens with names, not numbers. One odd cell among numbers does not count."""
        opening = [row[column] for _, row in islice(self._rows(), 3)]
        return any(opening) and not any(map(cells.is_number, opening))

    def first_row(self) -> list[str]:
        return next(self.numbered_rows(), (0, []))[1]

    def line_of(self, row: int) -> int:
        return next(islice(self._rows(), row, None))[0]

    def decimal_mark(self, numeric: Iterable[int]) -> str | None:
        """The one mark of these columns, from the first cell that proves it. None if they have no sign."""
        if self.text.decimal != "auto":
            return "," if self.text.decimal == "comma" else "."
        numeric, ambiguous = list(numeric), dict[int, dict[str, int]]()
        for line, row in self._rows():
            for index in numeric:
                if mark := cells.proven_mark(row[index]):
                    return mark
                if cells.ambiguous_sign(row[index]):
                    ambiguous.setdefault(index, {}).setdefault(row[index], line)
        return self._settled_mark(ambiguous) if ambiguous else None

    def ambiguity(self, line: int, cell: str) -> PgsError:
        return PgsError(
            f"{self.text.path}, line {line}: {doubt_about(cell)} Give --decimal comma or --decimal point."
        )

    def _settled_mark(self, ambiguous: dict[int, dict[str, int]]) -> str | None:
        """Where no cell proves it. `ambiguous` has, by column, the cells with a sign and their lines."""
        elsewhere, columns, mark = set[str](), {index: set[str]() for index in ambiguous}, None
        for _, row in self._rows():
            elsewhere |= marks_in(row)
            for index, seen in columns.items():
                seen.add(row[index])
        for index, lines in ambiguous.items():
            # The shortest cell with each sign is the likeliest to be in doubt.
            for cell in {cells.ambiguous_sign(each): each for each in sorted(lines, key=len)[::-1]}.values():
                if (mark := settled_mark(cell, columns[index], elsewhere, self.delimiter)) is None:
                    raise self.ambiguity(lines[cell], cell)
        return mark

    def _read_regular(
        self, numeric: list[int], labels: list[int], *, swap_marks: bool = False
    ) -> dict[int, np.ndarray] | None:
        """NumPy's fast parser. None unless every row has the header's width and plain numbers."""
        kinds = {0: "U9"} | dict.fromkeys(numeric, "f8") | dict.fromkeys(labels, "O")
        dtype = [(str(index), kinds.get(index, "U1")) for index in range(len(self.header.names))]
        try:
            with warnings.catch_warnings(action="ignore"):
                lines: Iterator[str] = islice(self.text.lines(), self.start, None)
                lines = (line.translate(_SWAP_MARKS) for line in lines) if swap_marks else lines
                rows = np.loadtxt(
                    lines, dtype, delimiter=self.delimiter.strip(" ") or None, comments=None, ndmin=1
                )
        except ValueError:
            return None
        if not len(rows) or _SUMMARY.fullmatch(str(rows["0"][-1])):
            return None
        if any('"' in cell for index in labels for cell in set(rows[str(index)])):
            return None
        for index in labels if swap_marks else ():
            rows[str(index)] = [cell.translate(_SWAP_MARKS) for cell in rows[str(index)]]
        return {index: rows[str(index)].copy() for index in (*numeric, *labels)}

    def _read_any(self, numeric: list[int], labels: list[int], mark: str) -> dict[int, np.ndarray]:
        parts: dict[int, list[np.ndarray]] = {index: [] for index in (*numeric, *labels)}
        others: list[Row] = []
        rows, count = self._rows(others.append), 0
        while chunk := list(islice(rows, 1 + _CHUNK_CELLS // len(self.header.names))):
            count += len(chunk)
            columns = {index: [row[index] for _, row in chunk] for index in parts}
            if self.text.sheet is not None and (self.text.decimal, mark) == ("auto", "."):
                self._refuse_commas_in_text(chunk, numeric)
            for index, column in columns.items():
                try:
                    values = np.array(column, object) if index in labels else cells.numbers(column, mark)
                except ValueError:
                    line, row = next(item for item in chunk if not cells.reads_as(item[1][index], mark))
                    raise PgsError(
                        f"{self.text.path}, line {line}: {label(row[index])[:40]!r} in column "
                        f"{self.header.names[index] or index + 1!r} is not a number with a decimal "
                        f"{'comma' if mark == ',' else 'point'}. Correct it, or leave it empty."
                    ) from None
                parts[index].append(values)
        if not count:
            raise PgsError(f"{self.text.path}: there are no data rows below the header. Export it again.")
        if others:
            line, names = others[0]
            warn(
                f"{self.text.path}, line {line}: {len(others)} block(s) with other columns, such as "
                f"{clean_name(names[0])[:40]!r}, were passed over."
            )
        return {index: np.concatenate(part) for index, part in parts.items()}

    def _refuse_commas_in_text(self, chunk: list[Row], numeric: list[int]) -> None:
        """A workbook's true numbers do not show how its typist meant 1,402 in a cell of text."""
        for line, row in chunk:
            for cell in (row[index] for index in numeric if "," in row[index]):
                if cells.ambiguous_sign(cell):
                    raise self.ambiguity(line, cell)

    def _rows(self, passed: Callable[[Row], None] = lambda header: None) -> Iterator[Row]:
        """The data rows, of every block that has this header. Those of other blocks are `passed`."""
        names, held = self.header.names, None
        needed = max((index + 1 for index, name in enumerate(names) if name), default=len(names))
        width, last_note = self._side_notes or (len(names), 0)
        needed = min(needed, width)
        for line, row in own_rows(self.numbered_rows(), self._is_header, passed):
            if not STARTS_NUMERIC.match(row[0]) and self._repeats_heading(line, row):
                continue
            row = row[:width] if line <= last_note else row
            if len(row) < needed or "".join(row[len(names) :]).strip():
                cause = "is truncated or damaged" if len(row) < needed else "has a separator inside a value"
                raise PgsError(
                    f"{self.text.path}, line {line}: {len(row)} values for {needed} columns. "
                    f"The file {cause}: mend that line or export it again."
                )
            if held:
                yield held
            held = (line, row + [""] * (len(names) - len(row)))
        if held and not _SUMMARY.fullmatch(held[1][0]):
            yield held

    @cached_property
    def _side_notes(self) -> tuple[int, int] | None:
        """If words stand beside the opening rows: the data's width, and the last line with such a note."""
        rows = list(islice(self.numbered_rows(), _MOST_NOTES))
        widths = [max((k + 1 for k, cell in enumerate(row) if cell.strip()), default=0) for _, row in rows]
        if len(rows) < 4 or (width := widths[-1]) < 2 or len(rows[-1][1]) > width < len(self.header.names):
            return None
        wider = [(line, row[width:]) for (line, row), own in zip(rows, widths, strict=True) if own > width]
        last = max((place for place, own in enumerate(widths) if own != width), default=0)
        worded = all(any(cell.strip() and not cells.is_number(cell) for cell in note) for _, note in wider)
        return (width, wider[-1][0]) if wider and worded and last < len(rows) - 3 else None

    def numbered_rows(self) -> Iterator[Row]:
        """All but blank rows and comments, each with its line, unchecked."""
        reader = csv.reader(
            _spaced(islice(self.text.lines(), self.start, None), self.delimiter),
            delimiter=self.delimiter,
            skipinitialspace=True,
        )
        line = self.start
        try:
            for row in reader:
                previous, line = line, self.start + reader.line_num
                if line - previous > 5:
                    raise csv.Error("a quote is never closed")
                if (row and STARTS_NUMERIC.match(row[0])) or not _is_blank_or_comment(row):
                    yield line, row
        except csv.Error as error:
            raise PgsError(f"{self.text.path}, near line {line}: {error}. Mend it or export again.") from None

    def _is_header(self, row: list[str]) -> bool:
        names = self.header.names
        return any(names) and all(
            split_name(clean_name(cell)) == split_name(name)
            for cell, name in zip_longest(row, names, fillvalue="")
        )

    def _repeats_heading(self, line: int, row: list[str]) -> bool:
        units = self.header.unit_row
        if not (units and is_unit_row(row)):
            return self._is_header(row)
        if any(standard_unit(own) != standard_unit(first) for own, first in zip(row, units, strict=False)):
            raise PgsError(
                f"{self.text.path}, line {line}: this block's units differ from the first one's. "
                "Export it in one set of units."
            )
        return True

    def _labels(self, column: np.ndarray) -> np.ndarray:
        clean = {cell: label(cell) for cell in set(column)}
        if any(map(is_other_code_page, clean)):
            warn(f"{self.text.path}: labels are not UTF-8, and were read as Windows-1252. See --encoding.")
        if max(map(len, clean.values())) > 500:
            raise PgsError(f"{self.text.path}: a label passes the limit of 500 characters. Shorten it.")
        return np.array([clean[cell] for cell in column], dtype=object)


def _is_blank_or_comment(row: list[str]) -> bool:
    if not "".join(row).strip("\x1a\x00 \t\N{NO-BREAK SPACE}"):
        return True
    return row[0].startswith(("#", "***", "```")) and not any(map(cells.is_number, row[1:]))


def split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader(_spaced([line], delimiter), delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _spaced(lines: Iterable[str], delimiter: str) -> Iterable[str]:
    return (line.replace("\t", " ").strip() for line in lines) if delimiter == " " else lines


def clean_name(cell: str) -> str:
    return repaired(cell).strip().lstrip("#%\ufeff").strip().strip("\"'").strip()


def label(cell: str) -> str:
    text = unicodedata.normalize("NFC", repaired(cell)).replace("\N{NO-BREAK SPACE}", " ").strip("\x00 \t")
    return cells.as_typed(_FORMULA_GUARD.sub(r"\1", text))
