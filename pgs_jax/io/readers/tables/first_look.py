"""What a table of unknown columns seems to be, and its first rows, for an error message."""

import re
from itertools import islice

from pgs_jax.errors import printable
from pgs_jax.io.readers.tables.rows import Table
from pgs_jax.io.readers.tables.text import repaired
from pgs_jax.io.readers.tables.units import KILOPASCALS, MILLIMETRES, NEWTONS, SECONDS

_ROWS, _COLUMNS, _LETTERS = 3, 8, 18
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", " ": "spaces", "|": "bars"}


def first_look(table: Table) -> str:
    header, sample = table.header, [row for _, row in islice(table.numbered_rows(), 200)]
    rows = [list(header.names)] * any(header.names) + sample[:_ROWS]
    lines = [
        " | ".join(printable(repaired(cell).strip()[:_LETTERS]) for cell in row[:_COLUMNS])
        + " | ..." * (len(row) > _COLUMNS)
        for row in rows
    ]
    read = f"Its first rows, as read from line {table.start + 1} and split at {_SEPARATORS[table.delimiter]}:"
    return "\n  ".join([f"It seems to be {_kind(table, sample)}. {read}", *lines])


def _kind(table: Table, sample: list[list[str]]) -> str:
    keys, units = table.header.keys, table.header.units

    def has(pattern: str, known: dict | None = None) -> bool:
        return any(re.search(pattern, key) for key in keys) or any(unit in (known or ()) for unit in units)

    # The points of a grid share their x or their y, and a record's rows share nothing.
    gridded = sum(2 < len(set(column)) < len(column) / 2 for column in zip(*sample, strict=False)) > 1
    lengths = sum(unit in (*MILLIMETRES, "px") for unit in units)
    strain, stress = has(r"strain|stretch|lambda|^e(xx|yy|xy|11|22|12)"), has("stress", KILOPASCALS)
    if strain and stress and not gridded:
        return "a curve of stress against strain, which `pgs fit FILE --mode MODE` reads"
    if has("force|load|kraft", NEWTONS) and not gridded and lengths < 4:
        return "a force log, which goes with a DIC test as --forces, and may need --force-columns"
    if strain and not has("disp|^d?[uv]$|^[ud][xy]$") and lengths < 4:
        return "a field of strains. Export the displacements too, since strain is computed from those"
    if gridded or lengths >= 4:
        return "a field of points under other names"
    if len(keys) < 4:
        return f"a record of only {len(keys)} columns, where a field needs x, y, u and v"
    return (
        "a record over time, not a field"
        if has("^time|^zeit", SECONDS)
        else "a table of numbers of no known kind"
    )
