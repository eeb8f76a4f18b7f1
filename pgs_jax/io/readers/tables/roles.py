"""A table format as a declaration: which column plays which role."""

import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pgs_jax.errors import PgsError
from pgs_jax.io.readers.frames import Convention
from pgs_jax.io.readers.tables.rows import Header
from pgs_jax.io.readers.tables.units import MILLIMETRES, split_name

LENGTHS = ("x", "y", "z", "u", "v", "w")
Columns = Mapping[str, np.ndarray]
Roles = dict[str, int]

# Any table may carry these, also a vendor's export that someone has added columns to.
SERIES = {
    "frame": "frame framenumber frameno frameindex frameid step stage",
    "time": "time t",
    "protocol": "protocol",
    "valid": "valid isvalid",
    "p11": "p11",
    "p22": "p22",
    "ratio_x": "loadratiox ratiox",
    "ratio_y": "loadratioy ratioy",
}
USER_ROLES = (*LENGTHS, "id", *SERIES)


@dataclass(frozen=True)
class TableFormat:
    """Roles map to space-separated column keys (see `units.split_name`), best first.

    Attributes:
        needs: the columns that identify the format.
        takes: columns used when present. Points are matched by id, else by pixel_x and pixel_y.
        flags: quality columns, which `valid` turns into an (R,) verdict.
        when: a further test of the header.
        keys: the header's keys, for a format where they depend on more than each name alone.
        facts: fields of a Frame, from the file's name, the lines above the header and the delimiter.
    """

    convention: Convention
    needs: Mapping[str, str]
    takes: Mapping[str, str] = field(default_factory=dict)
    flags: Mapping[str, str] = field(default_factory=dict)
    valid: Callable[[Columns], Any] = lambda columns: True
    when: Callable[[Header], Any] = lambda header: True
    keys: Callable[[Header], Sequence[str]] = lambda header: header.keys
    facts: Callable[[Path, Sequence[str], str], dict[str, Any]] = lambda path, lines, delimiter: {}

    def roles(self, header: Header, path: Path, given: Roles | None = None) -> Roles | None:
        """The column of each role, or None when the header is not of this format."""
        keys, given = self.keys(header), given or {}

        def named(aliases: str) -> list[int]:
            key = next((key for key in aliases.split() if key in keys), None)
            return [i for i, own in enumerate(keys) if own == key and i not in given.values()] if key else []

        if not all(role in given or named(aliases) for role, aliases in self.needs.items()):
            return None
        wanted = {**SERIES, **self.takes, **self.flags, **self.needs}
        found = {role: named(aliases) for role, aliases in wanted.items()}
        found = _of_one_kind(found | {role: [index] for role, index in given.items()}, header)
        for role, indices in found.items():
            if len(indices) > 1:
                raise PgsError(
                    f"{path}: columns {' and '.join(str(index + 1) for index in indices[:4])} could each be "
                    f"{role} ({header.names[indices[0]]!r}). Choose with --columns {role}={indices[0] + 1}."
                )
        return {role: indices[0] for role, indices in found.items() if indices}

    def with_flags_of(self, other: "TableFormat") -> "TableFormat":
        return dataclasses.replace(self, flags=other.flags, valid=other.valid)


def _of_one_kind(found: dict[str, list[int]], header: Header) -> dict[str, list[int]]:
    """Where lengths come both calibrated and in pixels, keep one whole set, the calibrated if possible."""
    for unwanted in (("px",), MILLIMETRES):
        kept = {
            role: [index for index in indices if role not in LENGTHS or header.units[index] not in unwanted]
            for role, indices in found.items()
        }
        if all(kept[role] for role in "xyuv" if found.get(role)):
            return kept
    return found


def parse_roles(pairs: Sequence[str], allowed: Sequence[str], flag: str) -> dict[str, str]:
    """ROLE=COLUMN pairs, separate or joined by commas, as a mapping."""
    pairs = [pairs] if isinstance(pairs, str) else pairs
    asked = {}
    for pair in (part for text in pairs for part in re.split(r"[,\s]\s*(?=\w+=)", text)):
        role, _, column = (part.strip() for part in pair.partition("="))
        if role.lower() not in allowed or not column:
            raise PgsError(
                f"{flag} {pair!r} is not understood. Give ROLE=COLUMN pairs, where COLUMN is a header or a "
                f"number from 1 and ROLE is one of {', '.join(allowed)}."
            )
        asked[role.lower()] = column
    if len(set(asked.values())) < len(asked):
        raise PgsError(f"{flag} gives one column two roles. Name each column once.")
    return asked


def locate(asked: Mapping[str, str], header: Header) -> Roles | None:
    """The columns that a user named; None unless each names exactly one."""
    roles = {}
    for role, column in asked.items():
        key, unit = split_name(column)
        alike = [i for i in header.find(key) if unit in (None, header.units[i])]
        exact = [i for i, name in enumerate(header.names) if name == column]
        cased = [i for i in alike if header.names[i].startswith(column)]
        numbered = [int(column) - 1] if column.isdecimal() and 0 < int(column) <= len(header.names) else []
        found = numbered or exact or cased or alike
        if len(found) != 1:
            return None
        roles[role] = found[0]
    return roles
