"""Cells of text as numbers, with either decimal mark."""

import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

_MISSING = re.compile(
    r"|-+|\?+|#?n/?a|#nv|null|none|[+-]?nan(\(\w*\))?|[+-]?1[.,]#(qnan|ind)0*|n\. ?def\.|neun"
    r"|non un numero reale|non num.rique",
    re.IGNORECASE,
)
NUMBER = r"([-+]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)"
_WORDS = {"true": 1.0, "false": 0.0}
_SPACES = "\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}'"
_TYPOGRAPHIC = {0x2212: "-"} | {0xFEE0 + ord(letter): letter for letter in "+-.,0123456789"}  # Full-width.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_EXACT = "e000"
_STATED = (
    rf"([-+]?[1-9]\d{{0,2}}(?:(?:,\d{{3}})+\.\d+|(?:\.\d{{3}})+,\d+|(?:[{_SPACES}]\d{{3}})+(?:[.,]\d+)?)"
    rf"(?![\d.eE])|{NUMBER[1:-1]})"
)
"""A number whose thousands are set apart beyond doubt, or a plain one."""
_OTHER = {".": ",", ",": "."}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other}{_SPACES}]\d{{3}})+([{mark}]\d*)?")
    for mark, other in _OTHER.items()
}
_UNGROUP = {mark: str.maketrans("", "", other + _SPACES) for mark, other in _OTHER.items()}


def number(cell: str, mark: str) -> float:
    """One cell with the decimal mark `mark`. NaN when it says "missing"; ValueError when it is no number."""
    cell = cell.strip().translate(_TYPOGRAPHIC)
    if _GROUPED[mark].fullmatch(cell):
        cell = cell.translate(_UNGROUP[mark])
    if _OTHER[mark] not in cell and "_" not in cell:
        try:
            return float(cell.replace(mark, "."))
        except ValueError:
            pass
    if _MISSING.fullmatch(cell):
        return np.nan
    if cell.lower() in _WORDS:
        return _WORDS[cell.lower()]
    raise ValueError(cell)


def numbers(cells: Sequence[str], mark: str) -> np.ndarray:
    """`number` for each cell, (len(cells),)."""
    joined = "\x1f".join(cells)
    if _OTHER[mark] not in joined and "_" not in joined:
        try:
            return np.array([cell or "nan" for cell in joined.replace(mark, ".").split("\x1f")], dtype=float)
        except ValueError:
            pass
    return np.array([number(cell, mark) for cell in cells])


def stated(pattern: str, lines: Sequence[str]) -> float | None:
    """The number that the first match of a pattern has at its {}, in the lines above a table."""
    match = re.search(pattern.format(_STATED), "\n".join(lines), re.IGNORECASE | re.MULTILINE)
    return lone_number(match[1]) if match else None


def is_infinite(values: np.ndarray) -> np.ndarray:
    """Infinities, and the stand-ins such as 3.4e38 that some programs write for them."""
    return np.abs(values) > 1e30


def reads_as(cell: str, mark: str) -> bool:
    try:
        number(cell, mark)
    except ValueError:
        return False
    return True


@lru_cache(maxsize=1024)
def is_number(cell: str) -> bool:
    return bool(cell.strip()) and (reads_as(cell, ".") or reads_as(cell, ","))


def proven_mark(cell: str) -> str | None:
    """The decimal mark of a cell that is a number with that mark only, as 0.5 and 1.310,5 are."""
    if cell.isdecimal():
        return None
    point, comma = reads_as(cell, "."), reads_as(cell, ",")
    return None if point == comma else "." if point else ","


def ambiguous_sign(cell: str) -> str | None:
    """The comma of 1,402 or the point of 1.402, which could mark decimals or thousands."""
    match = _AMBIGUOUS.fullmatch(cell.strip().translate(_TYPOGRAPHIC))
    return match[1] if match else None


def lone_number(text: str) -> float:
    """A number that a program wrote outside any table. There a single sign marks decimals."""
    return number(text, proven_mark(text) or ambiguous_sign(text) or ".")


def spelt_exactly(value: float, mark: str) -> str:
    """A workbook's number as text. An exponent keeps 1.402 from being taken for thousands."""
    text = str(value).replace(".", mark)
    return text + _EXACT if ambiguous_sign(text) else text


def as_typed(cell: str) -> str:
    """Without the exponent that `spelt_exactly` added."""
    plain = cell.removesuffix(_EXACT)
    return plain if plain != cell and ambiguous_sign(plain) else cell
