"""The last step of a run: each group's law, the summary tables and the index page."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pgs_jax.data import MEGAPASCALS, stress_factor
from pgs_jax.errors import PgsError, PgsWarning, warn
from pgs_jax.io.exports.tables import write_rows
from pgs_jax.laws.groups import group_law
from pgs_jax.laws.law import Law, named_values
from pgs_jax.laws.response import Standard, standard_stress
from pgs_jax.report.index_page import Entry, write_index
from pgs_jax.workflows.batch.ledger import RECORD, Ledger, digest_of_file
from pgs_jax.workflows.batch.specimens import GROUPS, Specimen, folder_name
from pgs_jax.workflows.batch.steps import Outcome
from pgs_jax.workflows.cards import write_cards
from pgs_jax.workflows.law_files import load_law, save_law

_TOE = 6
"""The steps of a standard curve, a tenth of it, over which the low tangent stiffness is taken."""


def gather(
    specimens: Sequence[Specimen], outcomes: Sequence[Outcome], output: Path, at_stress: float | None
) -> None:
    """`at_stress` is in kPa. By default it is a round stress that every specimen reached."""
    with warnings.catch_warnings(action="ignore", category=PgsWarning):  # each specimen has given its own
        entries = [_entry(outcome) for outcome in outcomes]
    groups = _groups(specimens, outcomes, entries, output)
    tops = [each.curve.stress[-1].min() for each in entries if each.curve and each.curve.stress[-1].min() > 0]
    stress = at_stress or (_round_below(min(tops)) if tops else 0.0)
    entries, groups = (
        [each._replace(figures=_figures(each, stress)) for each in some] for some in (entries, groups)
    )
    rows = [_row(each) for each in entries]
    taken = {heading for row in rows for heading in row}
    for row, specimen in zip(rows, specimens, strict=True):
        row |= {f"{name} (table)" if name in taken else name: text for name, text in specimen.notes.items()}
    write_rows(rows, output / "summary.csv")
    if groups:
        write_rows([_row(each) for each in groups], output / "groups.csv")
    else:
        (output / "groups.csv").unlink(missing_ok=True)
    write_index(output / "index.html", entries, groups)


def _entry(outcome: Outcome) -> Entry:
    facts, law, curve = outcome.facts, None, None
    if "stretch" in facts:
        law = load_law(outcome.folder / "law.json")
        stress = np.array(facts["stress"]) * _to_common_unit(law)
        curve = Standard(facts["mode"], tuple(facts["axes"]), np.array(facts["stretch"]), stress)
    said = (*(law.warnings if law else ()), *outcome.warnings)
    page = f"{outcome.folder.name}/report.html" if facts else ""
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
    )


def _to_common_unit(law: Law) -> float:
    return stress_factor(law.stress_unit, "kPa") if law.stress_unit in MEGAPASCALS else 1.0


def _groups(
    specimens: Sequence[Specimen], outcomes: Sequence[Outcome], entries: Sequence[Entry], output: Path
) -> list[Entry]:
    names = list(dict.fromkeys(each.group for each in entries if each.group))
    folders = [folder_name(name) for name in names]
    folded = [each.casefold() for each in folders]
    folders = [
        folder if folded.count(folder.casefold()) == 1 else folder_name(f"{name}.")
        for name, folder in zip(names, folders, strict=True)
    ]
    for record in output.glob(f"{GROUPS}/*/{RECORD}"):  # of a group that the table no longer has
        if record.parent.name not in folders and not record.parent.is_symlink():
            Ledger(record.parent).close()
    groups = []
    for name, folder in zip(names, folders, strict=True):
        members = [number for number, each in enumerate(entries) if each.group == name and each.law]
        asked = {specimens[number].config.fitting.law for number in members}
        law = asked.pop() if len(asked) == 1 else "auto"
        groups.append(
            _group(
                name,
                output / GROUPS / folder,
                [outcomes[k] for k in members],
                [entries[k] for k in members],
                law,
            )
        )
    return groups


def _group(
    name: str, folder: Path, outcomes: Sequence[Outcome], members: Sequence[Entry], asked: str
) -> Entry:
    laws = [each.law for each in members if each.law]
    if folder.is_symlink() or folder.parent.is_symlink():
        raise PgsError(f"{folder} leads outside the output by a link. Remove the link.")
    ledger = Ledger(folder)

    def work() -> tuple[list[Path], dict[str, Any]]:
        if not laws:
            raise PgsError("none of its specimens has a law.")
        law = group_law(laws, [np.array(each.facts["peaks"]) for each in outcomes], name, asked)
        law.verdict["made_by"] = {
            "version": ledger.record["version"],
            "flags": {"law": asked},
            "inputs": sources,
        }
        save_law(law, folder / "law.json")
        return [folder / "law.json", *write_cards(law, folder, name)], {}

    sources = [
        {"file": f"{each.folder.name}/law.json", "sha256": digest_of_file(each.folder / "law.json")}
        for each in outcomes
    ]
    try:
        entry = ledger.step("law", [name, asked, sources], work)
    except PgsError as error:
        warn(f"the group {name} has no law: {error}")
        return Entry(name, name, "failed", "doubt", str(error))
    finally:
        ledger.close()
    law, curves = load_law(folder / "law.json"), [each.curve for each in members if each.curve]
    axes = max((each.axes for each in curves), key=len)
    stretch = np.linspace(1, np.median([each.stretch[-1] for each in curves]), len(curves[0].stretch))
    curve = Standard(
        max(curves, key=lambda each: len(each.axes)).mode,
        axes,
        stretch,
        standard_stress(law, axes, stretch) * _to_common_unit(law),
    )
    spread = np.std(
        [standard_stress(each, axes, stretch) * _to_common_unit(each) for each in laws],
        axis=0,
        ddof=len(laws) > 1,
    )
    for doubt in law.verdict["doubts"]:
        warn(f"the group {name}: {doubt}")
    grade: Any = "doubt" if law.verdict["doubts"] else "limited" if law.warnings else "good"
    said, page = tuple(dict.fromkeys([*law.warnings, *entry["warnings"]])), f"{GROUPS}/{folder.name}/law.json"
    status = "card" if entry["files"][1:] else "law"
    return Entry(name, name, status, grade, law.verdict["findings"]["group"], said, page, law, curve, spread)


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


def _row(entry: Entry) -> dict[str, Any]:
    row: dict[str, Any] = {
        "name": entry.name,
        "group": entry.group,
        "status": entry.status,
        "verdict": entry.grade,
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
