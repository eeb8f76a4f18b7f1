"""How one specimen's run ended."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pgs_jax.errors import PgsError, is_out_of_memory, out_of_memory
from pgs_jax.io.atomic import InUse
from pgs_jax.report.shell import Grade
from pgs_jax.workflows.batch.ledger import Ledger
from pgs_jax.workflows.batch.specimens import Specimen


@dataclass(frozen=True)
class Outcome:
    """How one specimen ended.

    Attributes:
        folder: where its files are.
        status: "card", "law" if no solver has a card for it, "strain" if it has no loads, "failed", or
            "busy" if another run has its folder.
        grade: "good", "limited" or "doubt", as its report's verdict.
        message: why it failed, or stopped where it did.
        redone: the steps that this run had to do.
        stale: the files of an earlier run that this one neither confirmed nor replaced.
        state: of its folder as this run left it, if it could be opened.
        facts: for the summary.
    """

    name: str
    group: str
    folder: Path
    status: str
    grade: Grade = "doubt"
    message: str = ""
    warnings: tuple[str, ...] = ()
    redone: tuple[str, ...] = ()
    stale: tuple[str, ...] = ()
    state: str | None = None
    facts: dict[str, Any] = field(default_factory=dict, repr=False)


def concluded(
    specimen: Specimen, ledger: Ledger, message: str, *, failed: bool, notes: tuple[str, ...] = ()
) -> Outcome:
    """Close a specimen's ledger, and tell what it holds."""
    facts = ledger.current("report").facts
    reached = "card" if ledger.current("cards").files else "law" if "law" in ledger.passed else "strain"
    return Outcome(
        specimen.name,
        specimen.group,
        ledger.folder,
        status="failed" if failed else reached,
        grade=facts.get("grade", "doubt"),
        message=message,
        warnings=(*notes, *ledger.warnings_of(*ledger.passed), *ledger.notices),
        redone=tuple(ledger.redone),
        stale=tuple(ledger.stale),
        state=ledger.close(f"The last run failed: {message}" if failed else ""),
        facts=facts,
    )


def cut_short(specimen: Specimen, folder: Path, message: str) -> Outcome:
    """Of a specimen whose run could not close its own ledger, as when its process died."""
    try:
        with Ledger(folder).opened(same_run=True) as ledger:
            return concluded(specimen, ledger, message, failed=True)
    except InUse as error:
        return Outcome(specimen.name, specimen.group, folder, "busy", message=str(error))
    except (PgsError, OSError):  # the folder itself is at fault, which the message says
        return Outcome(specimen.name, specimen.group, folder, "failed", message=message)


def explained(error: Exception) -> str:
    if is_out_of_memory(error):
        return out_of_memory("run")
    return (
        str(error)
        if isinstance(error, PgsError)
        else f"pgs-jax met a fault of its own: {error!r}. Please report it."
    )
