"""Each group's folder, with the law of its specimens' mean response and that law's cards."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pgs_jax.data import MEGAPASCALS, stress_factor
from pgs_jax.digests import digest_of_file
from pgs_jax.errors import PgsError, printable, warn
from pgs_jax.laws.groups import group_law
from pgs_jax.laws.law import Law
from pgs_jax.laws.response import Standard, standard_stress
from pgs_jax.report.index_page import Entry
from pgs_jax.report.shell import Grade
from pgs_jax.workflows.batch.ledger import RECORD, Ledger, Made
from pgs_jax.workflows.batch.specimens import GROUPS, folder_name
from pgs_jax.workflows.batch.steps import cards_step
from pgs_jax.workflows.law_files import load_law, save_law

_EDITED = "its law was edited by hand, and has not been checked against its specimens."


class Member(NamedTuple):
    """A specimen, as its group needs it. The last two are there if it has a law."""

    entry: Entry
    asked: str
    """Its --law."""
    peaks: np.ndarray | None = None
    """(P, 2, 2) its peak deformations."""
    source: dict[str, str] | None = None
    """Its law's file and digest."""


def group_entries(members: Sequence[Member], output: Path) -> list[Entry]:
    """The groups of this run, and then those of earlier runs whose results are still there."""
    names = list(dict.fromkeys(each.entry.group for each in members if each.entry.group))
    folded = [folder_name(name).casefold() for name in names]
    # Windows and macOS take names that differ in case for one.
    folders = [
        output / GROUPS / folder_name(name if folded.count(key) == 1 else f"{name}.")
        for name, key in zip(names, folded, strict=True)
    ]
    entries = [
        _group(name, folder, [each for each in members if each.entry.group == name])
        for name, folder in zip(names, folders, strict=True)
    ]
    for record in sorted(output.glob(f"{GROUPS}/*/{RECORD}")):
        if not _is_linked(record.parent) and not any(map(record.parent.samefile, folders)):
            entries += _former_group(record.parent)
    return entries


def to_common_unit(law: Law) -> float:
    return stress_factor(law.stress_unit, "kPa") if law.stress_unit in MEGAPASCALS else 1.0


def _is_linked(folder: Path) -> bool:
    return folder.is_symlink() or folder.parent.is_symlink()


def _former_group(folder: Path) -> list[Entry]:
    with Ledger(folder).opened() as ledger:
        ledger.close()
    if not ledger.stale:
        return []
    name = str(ledger.record.get("name", folder.name))
    message = f"no specimen of this run is in it. Delete {GROUPS}/{folder.name} if it is no longer wanted."
    warn(printable(f"the group {name} is stale: {message}"))
    return [Entry(name, name, "stale", "doubt", message, stale=tuple(ledger.stale))]


def _group(name: str, folder: Path, members: Sequence[Member]) -> Entry:
    if _is_linked(folder):
        raise PgsError(f"{folder} leads outside the output by a link. Remove the link.")
    with Ledger(folder).opened() as ledger:
        ledger.record["name"] = name
        try:
            _law_step(ledger, name, [each for each in members if each.entry.law])
            cards_step(ledger, name)
            entry = _described(ledger, name, [each.entry for each in members])
        except PgsError as error:
            warn(f"the group {name} has no law: {error}")
            entry = Entry(name, name, "failed", "doubt", str(error))
        ledger.close()
    for notice in ledger.notices:
        warn(f"the group {name}: {notice}")
    return entry._replace(warnings=(*entry.warnings, *ledger.notices), stale=tuple(ledger.stale))


def _law_step(ledger: Ledger, name: str, members: Sequence[Member]) -> None:
    if not members:
        raise PgsError("none of its specimens has a law from this run.")
    wishes, sources = {each.asked for each in members}, [each.source for each in members]
    asked = wishes.pop() if len(wishes) == 1 else "auto"
    laws = [each.entry.law for each in members if each.entry.law]
    peaks = [each.peaks for each in members if each.peaks is not None]

    def work() -> Made:
        law, made_by = group_law(laws, peaks, name, asked), {"flags": {"law": asked}, "inputs": sources}
        law.verdict["made_by"] = {key: ledger.record[key] for key in ("version", "code")} | made_by
        save_law(law, ledger.unfinished / "law.json")
        return [ledger.unfinished / "law.json"], {}

    ledger.step("law", [name, asked, sources], work)


def _described(ledger: Ledger, name: str, members: Sequence[Entry]) -> Entry:
    law_file = ledger.folder / "law.json"
    law = load_law(law_file)
    edited = digest_of_file(law_file) != ledger.current("law").files[law_file.name]
    if edited:
        law = replace(law, verdict=law.verdict | {"doubts": [*law.verdict.get("doubts", []), _EDITED]})
    doubts, cautions = law.verdict["doubts"], []
    if left_out := [each.name for each in members if "law.json" in each.stale]:
        cautions.append(f"its law leaves out the specimens whose laws are stale: {', '.join(left_out)}.")
    for text in (*doubts, *cautions):
        warn(f"the group {name}: {text}")
    grade: Grade = "doubt" if doubts else "limited" if law.warnings or cautions else "good"
    curve, spread = _curve_and_spread(law, members)
    return Entry(
        name,
        name,
        status="card" if ledger.current("cards").files else "law",
        grade=grade,
        message="edited by hand" if edited else law.verdict["findings"]["group"],
        warnings=tuple(dict.fromkeys([*law.warnings, *cautions, *ledger.warnings_of("law", "cards")])),
        page=f"{GROUPS}/{ledger.folder.name}/law.json",
        law=law,
        curve=curve,
        spread=spread,
    )


def _curve_and_spread(law: Law, members: Sequence[Entry]) -> tuple[Standard, np.ndarray]:
    """The group's standard curve, and the standard deviation (K, A) of its specimens' along it."""
    curves = [each.curve for each in members if each.curve]
    widest = max(curves, key=lambda each: len(each.axes))
    stretch = np.linspace(1, np.median([each.stretch[-1] for each in curves]), len(widest.stretch))

    def stress_of(own: Law) -> np.ndarray:
        return standard_stress(own, widest.axes, stretch) * to_common_unit(own)

    stresses = [stress_of(each.law) for each in members if each.law]
    spread = np.std(stresses, axis=0, ddof=len(stresses) > 1)
    return Standard(widest.mode, widest.axes, stretch, stress_of(law)), spread
