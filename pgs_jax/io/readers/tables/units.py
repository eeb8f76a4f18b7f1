"""Column names and the units written in them."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path

from pgs_jax.data import MILLIMETRES as MILLIMETRES
from pgs_jax.errors import PgsError
from pgs_jax.io.readers.tables.cells import is_number

SECONDS = {"us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
NEWTONS = {"uN": 1e-6, "mN": 1e-3, "N": 1.0, "kN": 1e3, "gf": 9.80665e-3, "kgf": 9.80665, "lbf": 4.4482216}
KILOPASCALS = {"Pa": 1e-3, "kPa": 1.0, "MPa": 1e3, "GPa": 1e6}

# Looked up without case, since headers get re-cased; nobody tests tissue in meganewtons.
_SPELLINGS = {unit.lower(): unit for unit in (*MILLIMETRES, *SECONDS, *NEWTONS, *KILOPASCALS, "px")} | {
    "pixel": "px",
    "pixels": "px",
    "pix": "px",
    "micron": "um",
    "microns": "um",
    "inch": "in",
    "msec": "ms",
    "sec": "s",
    "secs": "s",
    "seconds": "s",
    "sek": "s",
    "seg": "s",
    "lbs": "lbf",
    "newton": "N",
    "newtons": "N",
    "\N{CYRILLIC SMALL LETTER ES}": "s",
    "сек": "s",
    "\N{CYRILLIC SMALL LETTER EN}": "N",
    "кн": "kN",
    "мм": "mm",
    "秒": "s",
}
_BRACKETED = re.compile(r"(.*?)[\[(]([^\[\]()]*)[\])]")
_SUFFIXED = re.compile(r"(.*[^\s_/,])[\s_/,]+(\w+)")
_WIDE_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d\u3010\u3011", "()[][]")
_LONGEST_NAME = 200


def standard_unit(text: str | None) -> str | None:
    """The usual spelling of a unit; an unknown one is kept as written."""
    text = (text or "").translate(_WIDE_BRACKETS).strip(" \t[]()")
    plain = unicodedata.normalize("NFKC", text).casefold().replace("\N{GREEK SMALL LETTER MU}", "u")
    plain = re.sub(r"^([umkg]) (n|pa)$", r"\1\2", plain)  # "kPa" put into words
    return _SPELLINGS.get(plain, text) if text not in ("", "-") else None


def is_unit(text: str) -> bool:
    return standard_unit(text) in _SPELLINGS.values()


def is_unit_row(row: Sequence[str]) -> bool:
    words = [cell.strip() for cell in row if cell.strip() not in ("", "1")]
    if any(is_number(word) for word in words if word != "-"):
        return False
    units = sum(is_unit(word) or word in ("-", "%") or word[0] in "[(" or "/" in word for word in words)
    return units > len(words) / 2 or (units > 1 and max(map(len, words)) <= 6)


@lru_cache(maxsize=4096)
def split_name(name: str) -> tuple[str, str | None]:
    """A header as (key, unit). The key ignores case and punctuation: "X_Force_mN" is ("xforce", "mN")."""
    stem, unit = name.strip()[:_LONGEST_NAME].translate(_WIDE_BRACKETS), None
    stem = re.sub(r"(?i)(?<=[ _])([umkg])[ _](n|pa)$", r"\1\2", stem)  # "XForce_mN" put into words.
    bracketed = _BRACKETED.fullmatch(stem)
    if (match := bracketed or _SUFFIXED.fullmatch(stem)) and (bracketed or is_unit(match[2])):
        stem, unit = match[1], standard_unit(match[2])
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", stem).casefold()), unit


def factor(unit: str, known: Mapping[str, float], path: Path, quantity: str) -> float:
    """How many of the base unit of `known` make one `unit`."""
    if unit not in known:
        raise PgsError(f"{path}: the {quantity} is in {unit!r}. Give it in one of {', '.join(known)}.")
    return known[unit]
