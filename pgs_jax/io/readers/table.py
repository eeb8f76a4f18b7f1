"""The one table reader: finds the header in a text, then reads chosen columns."""

import csv
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice

import numpy as np

from pgs_jax.errors import PgsError, warn
from pgs_jax.io.readers import cells
from pgs_jax.io.readers.text import Text, is_other_code_page, repaired
from pgs_jax.io.readers.units import is_unit, split_name, standard_unit

_MAX_HEAD_LINES = 2000
_CHUNK_CELLS = 200_000
_STARTS_NUMERIC = re.compile(r"""[\s"]*[-+]?[\d.]""")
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
        columns = self._read_regular(numeric, labels) or self._read_any(numeric, labels)
        return columns | {index: self._labels(columns[index]) for index in labels}

    def line_of(self, row: int) -> int:
        return next(islice(self._rows(), row, None))[0]

    def _read_regular(self, numeric: list[int], labels: list[int]) -> dict[int, np.ndarray] | None:
        """NumPy's fast parser. None unless every row has the header's width and plain numbers."""
        if self.text.decimal == "comma":
            return None
        kinds = {0: "U9"} | dict.fromkeys(numeric, "f8") | dict.fromkeys(labels, "O")
        dtype = [(str(index), kinds.get(index, "U1")) for index in range(len(self.header.names))]
        try:
            with warnings.catch_warnings(action="ignore"):
                lines = islice(self.text.lines(), self.start, None)
                rows = np.loadtxt(
                    lines, dtype, delimiter=self.delimiter.strip(" ") or None, comments=None, ndmin=1
                )
        except ValueError:
            return None
        if not len(rows) or _SUMMARY.fullmatch(str(rows["0"][-1])):
            return None
        if any('"' in label for index in labels for label in set(rows[str(index)])):
            return None
        return {index: rows[str(index)].copy() for index in (*numeric, *labels)}

    def _read_any(self, numeric: list[int], labels: list[int]) -> dict[int, np.ndarray]:
        parts: dict[int, list[np.ndarray]] = {index: [] for index in (*numeric, *labels)}
        mark = {"point": ".", "comma": ","}.get(self.text.decimal)
        rows, count = self._rows(), 0
        while chunk := list(islice(rows, 1 + _CHUNK_CELLS // len(self.header.names))):
            count += len(chunk)
            columns = {index: [row[index] for _, row in chunk] for index in parts}
            mark = mark or self._decimal_mark(chain.from_iterable(columns[index] for index in numeric))
            for index, column in columns.items():
                try:
                    values = (
                        np.array(column, object) if index in labels else cells.numbers(column, mark or ".")
                    )
                except ValueError:
                    line, row = next(
                        item for item in chunk if not cells.reads_as(item[1][index], mark or ".")
                    )
                    raise PgsError(
                        f"{self.text.path}, line {line}: {repaired(row[index])[:40]!r} in column "
                        f"{self.header.names[index] or index + 1!r} is not a number with a decimal "
                        f"{'comma' if mark == ',' else 'point'}. Correct it, or leave it empty."
                    ) from None
                parts[index].append(values)
        if not count:
            raise PgsError(f"{self.text.path}: there are no data rows below the header. Export it again.")
        return {index: np.concatenate(part) for index, part in parts.items()}

    def _decimal_mark(self, values: Iterable[str]) -> str | None:
        mark, doubtful = cells.decimal_mark(values)
        if doubtful and self.delimiter != ";":
            raise PgsError(
                f"{self.text.path}: the comma in {doubtful.strip()!r} could mark decimals or thousands. "
                "Give --decimal comma or --decimal point."
            )
        return "," if doubtful else mark

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """Line numbers and cells of the data rows. Blank rows, comments and repeated headers are passed."""
        names = self.header.names
        needed = max((index + 1 for index, name in enumerate(names) if name), default=len(names))
        reader = csv.reader(
            _spaced(islice(self.text.lines(), self.start, None), self.delimiter),
            delimiter=self.delimiter,
            skipinitialspace=True,
        )
        line, held = self.start, None
        try:
            for row in reader:
                previous, line = line, self.start + reader.line_num
                if line - previous > 5:
                    raise csv.Error("a quote is never closed")
                if not (row and _STARTS_NUMERIC.match(row[0])) and self._is_no_data(row):
                    continue
                if len(row) < needed or "".join(row[len(names) :]).strip():
                    cause = (
                        "is truncated or damaged" if len(row) < needed else "has a separator inside a value"
                    )
                    raise PgsError(
                        f"{self.text.path}, line {line}: {len(row)} values for {needed} columns. "
                        f"The file {cause}: mend that line or export it again."
                    )
                if held:
                    yield held
                held = (line, row + [""] * (len(names) - len(row)))
        except csv.Error as error:
            raise PgsError(f"{self.text.path}, near line {line}: {error}. Mend it or export again.") from None
        if held and not _SUMMARY.fullmatch(held[1][0]):
            yield held

    def _is_no_data(self, row: list[str]) -> bool:
        if not "".join(row).strip("\x1a\x00 \t\N{NO-BREAK SPACE}"):
            return True
        if row[0].startswith(("#", "***", "```")) and not any(map(cells.is_number, row[1:])):
            return True
        names = self.header.names
        return any(names) and all(_name(cell) == name for cell, name in zip(row, names, strict=False))

    def _labels(self, column: np.ndarray) -> np.ndarray:
        clean = {label: _label(label) for label in set(column)}
        if any(map(is_other_code_page, clean)):
            warn(f"{self.text.path}: labels are not UTF-8, and were read as Windows-1252. See --encoding.")
        if max(map(len, clean.values())) > 500:
            raise PgsError(f"{self.text.path}: a label passes the limit of 500 characters. Shorten it.")
        return np.array([clean[label] for label in column], dtype=object)


def head(text: Text) -> list[str]:
    """The opening lines, down to a few rows into the numbers."""
    lines: list[str] = []
    run = size = 0
    for line in islice(text.lines(), _MAX_HEAD_LINES):
        lines.append(repaired(line).rstrip("\n"))
        run, size = run + 1 if _STARTS_NUMERIC.match(line) else 0, size + len(line)
        if run > 10 or (size > 2**18 and len(lines) > 8):
            break
    return lines


def headed_tables(text: Text, lines: Sequence[str]) -> Iterator[Table]:
    """Every way to take one of the opening `lines` as the header. Callers know theirs by its names.

    Lines with numbers right below come first, since a title or a comment may list the columns too.
    """
    filled = [index for index, line in enumerate(lines) if line.strip(" \t,;")]
    unlikely = []
    for place, index in enumerate(filled):
        for delimiter in _delimiters(lines[index], ";,\t| "):
            names = [_name(cell) for cell in split(lines[index], delimiter)]
            if delimiter == " ":
                names = _with_units_joined(names)
            if len(names) < 2 or sum(map(cells.is_number, names[:20])) > len(names[:20]) / 2:
                continue
            first, second, *_ = [split(lines[i], delimiter) for i in filled[place + 1 : place + 3]] + [[], []]
            is_units = _are_units(first[:50]) and len(first) > len(names) / 2
            header = Header(tuple(names), tuple(first) if is_units else ())
            start = filled[place + 1] + 1 if is_units else index + 1
            table = Table(text, header, delimiter, tuple(lines[:index]), start)
            if sum(map(cells.is_number, (second if is_units else first)[:50])) > 1:
                yield table
            elif delimiter != " ":
                unlikely.append(table)
    yield from unlikely


def numeric_table(text: Text, lines: Sequence[str], columns: Sequence[int]) -> Table | None:
    """The table that starts where `columns` first hold numbers in row after row, with or without a header."""
    filled = [index for index, line in enumerate(lines) if line.strip(" \t,;")]
    for place, index in enumerate(filled):
        for delimiter in _delimiters(lines[index], ";\t,| "):
            rows = [split(lines[below], delimiter) for below in filled[place : place + 3]]
            if not all(len(row) == len(rows[0]) > max(columns) for row in rows):
                continue
            filled_cells = [rows[0][column] for column in columns if rows[0][column].strip()]
            if sum(map(cells.is_number, filled_cells)) > max(1, len(filled_cells) / 2):
                for table in headed_tables(text, lines[:index]):
                    fits = table.delimiter == delimiter and len(table.header.names) == len(rows[0])
                    if fits and table.start > filled[place - 1]:
                        return table
                return Table(text, Header(("",) * len(rows[0])), delimiter, tuple(lines[:index]), index)
    return None


def split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader(_spaced([line], delimiter), delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _delimiters(line: str, choices: str) -> list[str]:
    return [
        mark for mark in choices if (mark in line if mark != " " else " " in line.strip() and ";" not in line)
    ]


def _spaced(lines: Iterable[str], delimiter: str) -> Iterable[str]:
    return (line.replace("\t", " ").strip() for line in lines) if delimiter == " " else lines


def _name(cell: str) -> str:
    return repaired(cell).strip().lstrip("#%\ufeff").strip().strip("\"'").strip()


def _are_units(row: Sequence[str]) -> bool:
    words = [cell.strip() for cell in row if cell.strip() not in ("", "1")]
    if any(cells.is_number(word) for word in words if word != "-"):
        return False
    return any(is_unit(word) or word == "-" or word[0] in "[(" or word.endswith("/s") for word in words)


def _label(cell: str) -> str:
    text = unicodedata.normalize("NFC", repaired(cell)).replace("\N{NO-BREAK SPACE}", " ").strip("\x00 \t")
    return _FORMULA_GUARD.sub(r"\1", text)


def _with_units_joined(words: list[str]) -> list[str]:
    names: list[str] = []
    for word in filter(None, words):
        if names and word[0] in "[(":
            names[-1] += " " + word
        else:
            names.append(word)
    return names
