"""Whether the sign in 1,402 or 1.402 marks decimals or thousands, from the cells round it."""

import re
from collections.abc import Collection, Iterable

from pgs_jax.io.readers.tables.cells import ambiguous_sign, number, proven_mark

_HUNDREDS = re.compile(r"\s*[+-]?[1-9]\d\d\s*")


def marks_in(cells: Iterable[str]) -> set[str]:
    return {mark for cell in cells if (mark := proven_mark(cell))}


def settled_mark(cell: str, column: Collection[str], elsewhere: set[str], delimiter: str) -> str | None:
    """The decimal mark of an ambiguous cell, or None if the table leaves a doubt.

    Args:
        column: the numbers of its own column.
        elsewhere: the marks that other columns show. Those may hold lists or notes, so they settle nothing,
            and can only raise a doubt.
    """
    sign, own = ambiguous_sign(cell), marks_in(column)
    assert sign is not None
    if own == {sign}:
        return sign
    if own:  # thousands must be shown, as in 1.310,5; beside 0,5 alone, it may be another typist's habit
        sets_thousands_apart = any(sign in each and proven_mark(each) for each in column)
        return own.pop() if len(own) == 1 and sets_thousands_apart else None
    if abs(number(cell, sign)) < 100 and any(map(_HUNDREDS.fullmatch, column)):  # as 1.402 beside 985
        return None
    # Spreadsheets part cells by semicolons where the decimal mark is a comma.
    usual = "," if delimiter == ";" else "."
    return sign if elsewhere | {usual} == {sign} else None


def doubt_about(cell: str) -> str:
    sign = "comma" if ambiguous_sign(cell) == "," else "point"
    return f"the {sign} in {cell.strip()!r} could mark decimals or thousands."
