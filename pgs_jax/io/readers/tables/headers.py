"""Finds where a table starts in a text, under any titles and with any separator."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice, takewhile

from pgs_jax.errors import PgsError
from pgs_jax.io.readers.limits import MAX_COLUMNS
from pgs_jax.io.readers.tables import cells
from pgs_jax.io.readers.tables.blocks import heads_units
from pgs_jax.io.readers.tables.rows import STARTS_NUMERIC, Header, Table, clean_name, split
from pgs_jax.io.readers.tables.text import Text, repaired
from pgs_jax.io.readers.tables.units import is_unit_row

_MAX_HEAD_LINES, _MOST_SUBHEADS = 2000, 3


def head(text: Text) -> list[str]:
    """The opening lines, down to a few rows into the numbers."""
    lines: list[str] = []
    run = size = 0
    for line in islice(text.lines(), _MAX_HEAD_LINES):
        lines.append(repaired(line).rstrip("\n"))
        run, size = run + 1 if STARTS_NUMERIC.match(line) else 0, size + len(line)
        if run > 10 or (size > 2**18 and len(lines) > 8):
            break
    return lines


def headed_tables(text: Text, lines: Sequence[str]) -> Iterator[Table]:
    """Every way to take one of the opening `lines` as the header. Callers know theirs by its names.

    Lines with numbers right below come first, since a title or a comment may list the columns too.
    """
    _check_width(text, lines)
    filled = [index for index, line in enumerate(lines) if line.strip(" \t,;") and not line.startswith("***")]
    unlikely = []
    for place, index in enumerate(filled):
        for delimiter in _delimiters(lines[index], ";,\t| "):
            names = [clean_name(cell) for cell in split(lines[index], delimiter)]
            if delimiter == " ":
                names = _with_units_joined(names)
            if len(names) < 2:
                continue
            numbers = sum(map(cells.is_number, names[:20])) > len(names[:20]) / 2
            following = filled[place + 1 : place + 2]
            if numbers and not (following and heads_units(names, split(lines[following[0]], delimiter))):
                continue
            below = [split(lines[i], delimiter) for i in filled[place + 1 : place + 2 + _MOST_SUBHEADS]]
            # Other spellings of the names may stand between them and their units.
            skipped = sum(1 for _ in takewhile(partial(_is_subhead, width=len(names)), below[:-1]))
            first, second = (below[skipped:] + [[]] * 2)[:2]
            is_units = is_unit_row(first[:50]) and len(first) > len(names) / 2
            header = Header(tuple(names), tuple(first) if is_units else ())
            start = filled[place + skipped + is_units] + 1
            table = Table(text, header, delimiter, tuple(lines[:index]), start)
            if sum(map(cells.is_number, (second if is_units else first)[:50])) > 1 and not skipped:
                yield table
            elif delimiter != " ":
                unlikely.append(table)
    yield from unlikely


def numeric_table(text: Text, lines: Sequence[str], columns: Sequence[int]) -> Table | None:
    """The table that starts where `columns` first hold numbers in row after row, with or without a header."""
    _check_width(text, lines)
    filled = [index for index, line in enumerate(lines) if line.strip(" \t,;")]
    for place, index in enumerate(filled):
        for delimiter in _delimiters(lines[index], ";\t,| "):
            rows = [split(lines[below], delimiter) for below in filled[place : place + 3]]
            if not all(len(row) == len(rows[0]) > max(columns) for row in rows):
                continue
            if len(rows) > 1 and heads_units(rows[0], rows[1]):
                continue
            filled_cells = [rows[0][column] for column in columns if rows[0][column].strip()]
            if sum(map(cells.is_number, filled_cells)) > max(1, len(filled_cells) / 2):
                for table in sorted(headed_tables(text, lines[:index]), key=_nearest_names):
                    fits = table.delimiter == delimiter and len(table.header.names) == len(rows[0])
                    if fits and table.start > filled[place - 1]:
                        return table
                return Table(text, Header(("",) * len(rows[0])), delimiter, tuple(lines[:index]), index)
    return None


def _nearest_names(table: Table) -> tuple[bool, int]:
    return is_unit_row(table.header.names), -len(table.preamble)


def _is_subhead(row: Sequence[str], width: int) -> bool:
    words = row[:50]
    return (
        len(row) == width and all(words) and not any(map(cells.is_number, words)) and not is_unit_row(words)
    )


def _delimiters(line: str, choices: str) -> list[str]:
    return [
        mark for mark in choices if (mark in line if mark != " " else " " in line.strip() and ";" not in line)
    ]


def _check_width(text: Text, lines: Sequence[str]) -> None:
    if any(
        max(map(line.count, ";,\t|")) > MAX_COLUMNS or len(line.split(None, MAX_COLUMNS)) > MAX_COLUMNS
        for line in lines
        if len(line) > MAX_COLUMNS
    ):
        raise PgsError(
            f"{text.path}: a line passes the limit of {MAX_COLUMNS:,} columns. Export a row for each point."
        )


def _with_units_joined(words: list[str]) -> list[str]:
    names: list[str] = []
    for word in filter(None, words):
        if names and word[0] in "[(":
            names[-1] += " " + word
        else:
            names.append(word)
    return names
