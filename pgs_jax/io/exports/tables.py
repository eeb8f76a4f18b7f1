"""CSV exports: a row for each point of each frame, or a row for each frame."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from pgs_jax.data import Measurement
from pgs_jax.io.atomic import atomic_output
from pgs_jax.io.exports.fields import Field, frame_columns, mean_over_points, positions, with_unit


def write_long_table(data: Measurement, fields: list[Field], path: Path) -> None:
    """Fields get 10 significant digits; positions, which may lie far from the origin, get all of theirs."""
    columns, points = frame_columns(data), positions(data)
    headings = [heading for field in fields for heading in field.headings]
    header = csv_line(
        ["frame", "point", *with_unit(list("xyz"[: points.shape[1]]), data.length_unit), *headings, *columns]
    )
    numbers = ",%.10g" * len(headings)
    template = "".join(
        f"{index},{','.join(map(repr, point))}{numbers}\n" for index, point in enumerate(points.tolist())
    )
    with atomic_output(path) as scratch, _opened(scratch, header, data) as stream:
        for frame in range(data.n_frames):
            values = np.hstack([field.frame(frame) for field in fields]).ravel().tolist()
            lines = (template % tuple(values)).replace("nan", "NaN").splitlines()
            ending = "".join("," + _cell(column[frame]) for column in columns.values())
            stream.write("".join(f"{frame},{line}{ending}\n" for line in lines))


def write_means_table(data: Measurement, fields: list[Field], path: Path) -> None:
    """Each frame's stress, its mean strain over the points that have one, and its diagnostics."""
    columns = {"frame": np.arange(data.n_frames), **frame_columns(data)}
    for field in fields:
        if field.name == "strain":
            columns["points"] = np.count_nonzero(~np.isnan(field.values).any(axis=2), axis=1)
        if field.name.endswith(("strain", "gradient")):
            means = mean_over_points(field.values).reshape(data.n_frames, -1).T
            named = zip(field.headings, means, strict=True)
            # Directions wrap around, so their plain mean would mislead.
            columns.update({f"mean {heading}": mean for heading, mean in named if "[rad]" not in heading})
    columns |= {
        name: values for name, values in getattr(data, "diagnostics", {}).items() if name not in columns
    }
    with _opened(path, csv_line(columns), data) as stream:
        stream.writelines(csv_line(values) for values in zip(*columns.values(), strict=True))


def write_rows(rows: Sequence[Mapping[str, Any]], path: Path) -> None:
    """A column for each key. What a row lacks, or has as None or NaN, is an empty cell."""
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    cells = [[row.get(heading) for heading in headings] for row in rows]
    lines = [headings, *([("" if each is None or each != each else each) for each in row] for row in cells)]
    text = "".join(map(csv_line, lines))
    with atomic_output(path) as scratch:
        scratch.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig", errors="replace"))


def _opened(path: Path, header: str, data: Measurement) -> TextIO:
    """Excel takes text for UTF-8 only after a byte-order mark, which plain ASCII does without."""
    text = header + "".join(() if data.protocol is None else data.protocol)
    stream = path.open("w", encoding="utf-8" if text.isascii() else "utf-8-sig", newline="")
    stream.write(header)
    return stream


def csv_line(values: Iterable[Any]) -> str:
    return ",".join(map(_cell, values)) + "\n"


def _cell(value: Any) -> str:
    if not isinstance(value, str):
        return repr(float(value)).removesuffix(".0").replace("nan", "NaN")
    # An apostrophe keeps a formula as text, also where a spreadsheet splits cells at semicolons or tabs.
    text = re.sub(r'(^|[;\t\r\n])(?=[\s"]*[=+\-@])', r"\1'", value)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', text) else text
