"""A table that goes on in several blocks, each under its own titles and header."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, pairwise

from pgs_jax.io.readers.tables import cells
from pgs_jax.io.readers.tables.units import is_unit, is_unit_row

Row = tuple[int, list[str]]
"""A line's number and its cells."""

_MOST_TITLES = 200


def own_rows(
    rows: Iterable[Row], is_header: Callable[[list[str]], bool], passed: Callable[[Row], None]
) -> Iterator[Row]:
    """The rows of the first block, and of each later one whose header `is_header`, with any row of units.

    The header of any other block is `passed`. Odd rows that no header follows are handed on, to be refused.
    """
    numeric: list[int] = []
    waiting: list[Row] = []
    own, own_width = True, 0
    for (line, row), (_, below) in pairwise(chain(rows, [(0, [])])):
        if heads_units(row, below):  # so it holds names, even if they are numbers
            waiting.append((line, row))
            continue
        if not numeric:
            numeric = [index for index, cell in enumerate(row) if cells.is_number(cell)][:8]
            own_width = _width(row)
        if not waiting and own and _fits(row, numeric):
            yield line, row
        elif not _is_numbers(row) and not (own and _fits(row, numeric)):
            waiting.append((line, row))
            if len(waiting) > _MOST_TITLES:
                yield from waiting if own else ()
                waiting = []
        else:
            start = max((place for place, (_, each) in enumerate(waiting) if is_header(each)), default=None)
            if start is not None:
                own, waiting = True, waiting[start + 1 :]
            elif header := _header_of(row, waiting, own_width):
                own = False
                passed(header)
            yield from (*waiting, (line, row)) if own else ()
            waiting = []
    # A log may stop right after a header.
    if own and not any(is_header(row) for _, row in waiting):
        yield from waiting


def _fits(row: list[str], numeric: list[int]) -> bool:
    """Whether it has a number, or a gap, in every place where the table's first row has a number."""
    if numeric and len(row) <= numeric[-1]:
        return False
    return all(not row[index] or row[index][-1].isdigit() or _is_value(row[index]) for index in numeric[:2])


def _is_value(cell: str) -> bool:
    return cells.reads_as(cell, ".") or cells.reads_as(cell, ",")


def _is_numbers(row: list[str]) -> bool:
    return all(map(_is_value, row))


def _header_of(row: list[str], above: list[Row], own_width: int) -> Row | None:
    """The line of names for a row of numbers, among the lines above it."""
    width = _width(row)
    for (line, names), (_, below) in pairwise([*above[-2:], (0, row)]):
        # In a block as wide as ours, a line with numbers is more likely a damaged row.
        worded = sum(map(cells.is_number, names)) <= (0 if width == own_width else width / 2)
        if _width(names) == width > 1 and (worded or heads_units(names, below)) and not is_unit_row(names):
            return line, names
    return None


def heads_units(row: list[str], below: list[str]) -> bool:
    """Whether a row of units follows, under each of its cells."""
    if not below or below[0][-1:].isdigit():  # nearly every row ends here
        return False
    return (
        _width(row) == _width(below) > 1
        and sum(map(is_unit, below)) > _width(below) / 2
        and not is_unit_row(row)
    )


def _width(row: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(row) if cell.strip()), default=0)
