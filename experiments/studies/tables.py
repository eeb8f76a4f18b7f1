"""Sum up runs over their seeds, judge the paper's orderings, and write a study's folder."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib.metadata import version

import numpy as np
from matplotlib.figure import Figure

import pgs_jax as pgs
from pgs_jax.io.atomic import atomic_output, make_folder
from pgs_jax.io.exports.tables import csv_line
from studies import scoring
from studies.runs import Method, Runs, code_digest, write_json
from studies.scoring import Row

Claim = tuple[str, str]
"""Two labels of data, the first of which should give the lower error."""

MAIN_CLAIMS = (("Smooth", "Rough"), ("PGS", "Smooth"), ("PGS", "Rough"), ("Auto", "PGS"))
"""The paper's three orderings, and ours."""
MEASURES = ("error", "truth_error", "baseline", "stress_error", "stress_baseline")
_UNJUDGED = ("train", "validation", "own grid")


class Study:
    """One study's folder of tables, figures and settings."""

    def __init__(self, name: str, runs: Runs, methods: Mapping[str, Method]) -> None:
        self.name, self.runs, self.methods = name, runs, methods
        self.folder = make_folder(runs.flags.output / name)

    def report(self, rows: Iterable[Row], claims: Sequence[Claim]) -> list[Row]:
        """Write the tables that every study has, print the main ones, and return the summary."""
        rows, specimen = list(rows), self.runs.specimen
        summary, verdicts = list(summarise(rows)), list(orderings(rows, claims))
        self.table("runs", rows)
        self.table("errors", summary)
        self.table("orderings", verdicts)
        self.table("materials", scoring.materials(self.runs, self.methods))
        self.table("data", scoring.data_quality(self.runs, self.methods))
        settings = {
            "versions": {name: version(name) for name in ("pgs-jax", "jax")} | {"code": code_digest()},
            "flags": {name: self._flag(name) for name in dataclasses.asdict(self.runs.flags)},
            "data": {"source": specimen.measured.source, **specimen.identity},
            "training": dataclasses.asdict(specimen.training) | {"seed": self.runs.flags.value("seeds")},
            "smoothing": {label: each and dataclasses.asdict(each) for label, each in self.methods.items()},
        }
        write_json(settings, self.folder / "settings.json")
        print(f"\n{self.name} ({specimen.measured.source}): errors in %, mean +- deviation over seeds")
        print(_aligned([_for_reading(row) for row in summary]), flush=True)
        return summary

    def table(self, name: str, rows: Iterable[Row]) -> None:
        rows = list(rows)
        columns = list(dict.fromkeys(column for row in rows for column in row))
        cells = [[_rounded(row.get(column, "")) for column in columns] for row in rows]
        with atomic_output(self.folder / f"{name}.csv") as scratch:
            scratch.write_text("".join(map(csv_line, [columns, *cells])), encoding="utf-8")

    def figure(self, name: str, figure: Figure) -> None:
        if not figure.get_suptitle() and name != "fibres":
            figure.suptitle(self.runs.specimen.measured.source or "", parse_math=False, fontsize=10)
        pgs.figures.save_figure(figure, self.folder / f"{name}.png", dpi=100)

    def _flag(self, name: str) -> object:
        try:
            return self.runs.flags.value(name)
        except KeyError:  # its default depends on the specimen, and stands under "data" or "training"
            return None


def summarise(rows: Sequence[Row]) -> Iterator[Row]:
    """Mean and standard deviation over the seeds. One seed without a score makes them NaN."""
    for (label, name), group in _grouped(rows).items():
        summary: Row = {"data": label, "set": name, "seeds": len(group)}
        summary |= {count: sum(row[count] for row in group) for count in ("frames", "failed")}
        for measure in MEASURES:
            if any(measure in row for row in rows):
                values = _values(group, measure)
                summary |= {measure: float(values.mean()), f"{measure}_std": _deviation(values)}
        yield summary


def orderings(rows: Sequence[Row], claims: Sequence[Claim]) -> Iterator[Row]:
    """Whether each claim holds. The two sides of a seed share their frames, so the gaps are paired."""
    groups = _grouped(rows)
    for lower, higher in claims:
        for name in (name for label, name in groups if label == lower and name not in _UNJUDGED):
            for measure in ("error", "truth_error"):
                repeated = (name, measure) == ("true collar", "truth_error")
                if repeated or not any(measure in row for row in rows):
                    continue
                ours, theirs = groups[lower, name], groups[higher, name]
                gaps = _values(theirs, measure) - _values(ours, measure)
                yield {
                    "claim": f"{lower} < {higher}",
                    "set": name,
                    "measure": measure,
                    "gap": float(gaps.mean()),
                    "gap_std": _deviation(gaps),
                    "failed": sum(row["failed"] for row in (*ours, *theirs)),
                    "verdict": verdict(gaps),
                }


def verdict(gaps: np.ndarray) -> str:
    """A gap counts if its mean over the seeds is more than twice its standard deviation."""
    mean, deviation = gaps.mean(), _deviation(gaps)
    if np.isnan(deviation):
        return "cannot tell"
    if abs(mean) <= 2 * deviation:
        return "within the spread"
    return "holds" if mean > 0 else "reversed"


def _grouped(rows: Sequence[Row]) -> dict[tuple, list[Row]]:
    groups: dict[tuple, list[Row]] = {}
    for row in rows:
        groups.setdefault((row["data"], row["set"]), []).append(row)
    return groups


def _values(group: Sequence[Row], measure: str) -> np.ndarray:
    return np.array([row.get(measure, np.nan) for row in group], float)


def _deviation(values: np.ndarray) -> float:
    return float(values.std(ddof=1)) if len(values) > 1 else np.nan


def _rounded(value: str | float) -> str | float:
    return float(f"{value:.5g}") if isinstance(value, float) else value


def _for_reading(row: Row) -> dict[str, str]:
    shown = [measure for measure in MEASURES[:4] if measure in row]
    errors = {measure: f"{row[measure]:.2f} +- {row[f'{measure}_std']:.2f}" for measure in shown}
    return {"data": row["data"], "set": row["set"], **errors, "failed": f"{row['failed']} of {row['frames']}"}


def _aligned(rows: Sequence[Mapping[str, str]]) -> str:
    lines = [list(rows[0]), *(list(row.values()) for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
