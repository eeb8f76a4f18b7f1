"""The last step of a run: each group's law, the summary tables and the index page."""

import csv
import io
import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from pgs_jax.data import MEGAPASCALS
from pgs_jax.digests import digest_of_file
from pgs_jax.errors import PgsError, PgsWarning, printable
from pgs_jax.io.atomic import InUse, atomic_output, locked
from pgs_jax.io.exports.tables import write_rows
from pgs_jax.laws.law import named_values
from pgs_jax.laws.response import Standard
from pgs_jax.report.index_page import Entry, write_index
from pgs_jax.report.stale import mark_stale
from pgs_jax.workflows.batch.groups import Member, group_entries, to_common_unit
from pgs_jax.workflows.batch.ledger import state_of
from pgs_jax.workflows.batch.outcome import Outcome
from pgs_jax.workflows.batch.specimens import Specimen
from pgs_jax.workflows.law_files import load_law

_PATIENCE = 120.0
"""Seconds for which a run waits while another gathers."""
_NOT_GATHERED = "A later run has begun, and its results have not been gathered."
_TOE = 6
"""The steps of a standard curve, a tenth of it, over which the low tangent stiffness is taken."""


def mark_summaries_stale(output: Path) -> None:
    """As a run begins, so that they are marked if it is killed, or is a task of an array."""
    if (output / "summary.csv").exists() or (output / "index.html").exists():
        with locked(output, patience=_PATIENCE):
            mark_stale(output / "index.html", _NOT_GATHERED)
            for name in ("summary.csv", "groups.csv"):
                _mark_rows_stale(output / name)


def _mark_rows_stale(path: Path) -> None:
    # A table that is missing, or that a spreadsheet has saved in its own way, is left alone.
    with suppress(FileNotFoundError, UnicodeError, csv.Error):
        rows = list(csv.reader(io.StringIO(path.read_bytes().decode(), newline="")))
        if rows and "status" in rows[0]:
            column = [*rows[0], "stale"].index("stale")
            for row, text in zip(rows, ["stale", *[_NOT_GATHERED] * len(rows)], strict=False):
                row[column : column + 1] = [text]
            with atomic_output(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as stream:
                csv.writer(stream).writerows(rows)


def gather(
    specimens: Sequence[Specimen], outcomes: Sequence[Outcome], output: Path, at_stress: float | None
) -> None:
    """`at_stress` is in kPa. By default it is a round stress that every specimen reached."""
    with locked(output, patience=_PATIENCE):
        found = list(map(_as_left, specimens, outcomes))
        if changed := [each.name for each, member in zip(specimens, found, strict=True) if member is None]:
            raise PgsError(
                "nothing was gathered, since another run or an edit is changing the results of "
                f"{printable(', '.join(changed))}. Give the command again when that has ended."
            )
        members = [each for each in found if each is not None]
        groups = group_entries(members, output)
        _write_summaries(specimens, [each.entry for each in members], groups, output, at_stress)


def _as_left(specimen: Specimen, outcome: Outcome) -> Member | None:
    """None if the specimen's folder is no longer as this run left it."""
    asked, law_file = specimen.config.fitting.law, outcome.folder / "law.json"
    if outcome.state is None:
        return None if outcome.status == "busy" else Member(_entry(outcome), asked)
    with suppress(InUse), locked(outcome.folder):
        if state_of(outcome.folder) == outcome.state:
            entry = _entry(outcome)
            if entry.law is None:
                return Member(entry, asked)
            source = {"file": f"{outcome.folder.name}/law.json", "sha256": digest_of_file(law_file)}
            return Member(entry, asked, np.array(outcome.facts["peaks"]), source)
    return None


def _write_summaries(
    specimens: Sequence[Specimen],
    entries: list[Entry],
    groups: list[Entry],
    output: Path,
    at_stress: float | None,
) -> None:
    tops = [each.curve.stress[-1].min() for each in entries if each.curve and each.curve.stress[-1].min() > 0]
    stress = at_stress or (_round_below(min(tops)) if tops else 0.0)
    entries, groups = (
        [each._replace(figures=_figures(each, stress)) for each in some] for some in (entries, groups)
    )
    rows = _rows(entries)
    taken = {"stale", *(heading for row in rows for heading in row)}
    for row, specimen in zip(rows, specimens, strict=True):
        row |= {f"{name} (table)" if name in taken else name: text for name, text in specimen.notes.items()}
    write_rows(rows, output / "summary.csv")
    if groups:
        write_rows(_rows(groups), output / "groups.csv")
    else:
        (output / "groups.csv").unlink(missing_ok=True)
    write_index(output / "index.html", entries, groups)


def _entry(outcome: Outcome) -> Entry:
    facts, law, curve = outcome.facts, None, None
    if "stretch" in facts:
        with warnings.catch_warnings(action="ignore", category=PgsWarning):  # the specimen has given them
            law = load_law(outcome.folder / "law.json")
        stress = np.array(facts["stress"]) * to_common_unit(law)
        curve = Standard(facts["mode"], tuple(facts["axes"]), np.array(facts["stretch"]), stress)
    said = (*(law.warnings if law else ()), *outcome.warnings)
    page = (
        f"{outcome.folder.name}/report.html"
        if outcome.state and (outcome.folder / "report.html").is_file()
        else ""
    )
    return Entry(
        outcome.name,
        outcome.group,
        outcome.status,
        outcome.grade,
        outcome.message,
        tuple(dict.fromkeys(said)),
        page,
        law,
        curve,
        stale=outcome.stale,
    )


def _round_below(value: float) -> float:
    decade = 10.0 ** math.floor(math.log10(value))
    return decade * max(factor for factor in (1, 2, 5) if factor * decade <= value * (1 + 1e-12))


def _figures(entry: Entry, at_stress: float) -> dict[str, float]:
    """What papers on tissue report, from the standard curve. NaN beyond the tested stress."""
    if entry.curve is None or entry.law is None:
        return {}
    unit = " [kPa]" if entry.law.stress_unit in MEGAPASCALS else ""
    stretch, figures = entry.curve.stretch, {f"given stress{unit}": at_stress}
    for axis, stress in zip(entry.curve.axes, entry.curve.stress.T, strict=True):
        reached = float(np.interp(at_stress, np.maximum.accumulate(stress), stretch, right=np.nan))
        figures[f"stretch {axis} at given stress"] = reached
        figures[f"low tangent stiffness {axis}{unit}"] = (stress[_TOE] - stress[0]) / (stretch[_TOE] - 1)
        figures[f"high tangent stiffness {axis}{unit}"] = float(
            np.gradient(stress, stretch, edge_order=2)[-1]
        )
    if len(entry.curve.axes) == 2:
        figures["anisotropy"] = entry.curve.stress[-1, 0] / entry.curve.stress[-1, 1]
    loop = entry.law.verdict.get("loop_size")
    return figures | {"top stretch": stretch[-1], "loop size": np.nan if loop is None else loop}


def _rows(entries: Sequence[Entry]) -> list[dict[str, Any]]:
    """The column of stale files is there only if some row has any."""
    any_stale = any(each.stale for each in entries)
    return [_row(each, {"stale": ", ".join(each.stale)} if any_stale else {}) for each in entries]


def _row(entry: Entry, stale: dict[str, str]) -> dict[str, Any]:
    row: dict[str, Any] = {
        "name": entry.name,
        "group": entry.group,
        "status": entry.status,
        "verdict": entry.grade,
        **stale,
    }
    law, doubts = entry.law, entry.law.verdict.get("doubts", []) if entry.law else []
    row |= {"message": entry.message, "doubts": " | ".join(doubts)}
    row["cautions"] = " | ".join(text for text in entry.warnings if text not in doubts)
    if law is None or entry.curve is None:
        return row
    row |= {
        "law": law.name,
        "stress unit": law.stress_unit or "",
        "load error": law.verdict.get("load_error"),
    }
    row |= {"standard curve": entry.curve.mode, **entry.figures}
    for name, value in named_values(law).items():
        row[name] = value
        row |= dict(zip((f"{name} low", f"{name} high"), law.intervals.get(name, ()), strict=False))
    return row
