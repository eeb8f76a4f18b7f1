"""The one report of a specimen that `pgs run` has taken as far as it goes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pgs_jax.data import Measurement, Smoothed
from pgs_jax.laws.law import Law
from pgs_jax.laws.response import Trace
from pgs_jax.report.charts import COLOURS, Series, chart
from pgs_jax.report.curves import mean_stretch
from pgs_jax.report.law_page import law_part
from pgs_jax.report.markup import element
from pgs_jax.report.region import region_section
from pgs_jax.report.shell import (
    Grade,
    Part,
    Verdict,
    definitions,
    in_words,
    material_verdict,
    section,
    write_page,
)
from pgs_jax.specimen.experiment import MOST_MARKERS

_LISTED = 12


def write_specimen_report(
    path: Path,
    *,
    about: Mapping[str, str],
    measured: Measurement | None,
    strain: Smoothed | None,
    law: Law | None,
    traces: Sequence[Trace],
    tracking: Mapping[str, str],
    stopped: str,
    failed: bool,
    cautions: Sequence[str],
    files: Sequence[str],
    made_by: Mapping[str, Any],
    more: Sequence[Part] = (),
) -> Grade:
    """`stopped` says why there is no law. Returns the grade of the verdict."""
    parts, of_strain = [], Verdict("good", "")
    if strain is not None and strain.n_points > MOST_MARKERS:
        from pgs_jax.report import page  # matplotlib is slow to load

        facts = page.strain_summary(measured, strain) | {
            name.capitalize(): text for name, text in tracking.items()
        }
        parts, of_strain = (
            [Part(section("Strain", definitions(facts)), _tracking(strain, tracking))],
            page.strain_verdict(strain),
        )
        parts.append(page.strain_part(measured, strain))
    elif strain is not None:
        parts = [_marker_part(strain), Part(region_section(measured or strain))]
    reasons = [*cautions]  # they hold those of the strain
    if law is not None:
        verdict, own = (
            material_verdict(law.verdict, "law", reasons),
            law_part(law, traces, curves_only=strain is None),
        )
        parts = [Part(own.html), *more, *parts, Part(method=own.method)]
    elif failed:
        verdict = Verdict(
            "doubt",
            "This specimen failed" + ", after its strain" * (strain is not None) + ".",
            [stopped, *reasons],
        )
    else:
        headline = "The strain needs a look before it is used." if reasons else of_strain.headline
        verdict = Verdict(
            "limited" if reasons else of_strain.grade,
            f"{headline} There is no law.".strip(),
            [stopped.capitalize(), *reasons],
        )
    source = (law.source if law else None) or (strain.source if strain else None)
    shown = {name: text for name, text in {**about, "Source": source}.items() if text and name != "Specimen"}
    write_page(path, "Specimen", about["Specimen"], verdict, shown, [*parts, _provenance(files, made_by)])
    return verdict.grade


def _marker_part(strain: Smoothed) -> Part:
    stretch, frames = (
        mean_stretch(strain.strain),
        strain.time if strain.time is not None else np.arange(strain.n_frames),
    )
    series = [Series(f"along {axis}", frames, stretch[:, k], COLOURS[k]) for k, axis in enumerate("xy")]
    plot = chart(
        "Stretch of the markers",
        ("frame" if strain.time is None else "time [s]", "stretch"),
        series,
        from_zero=False,
    )
    method = f"Strain is that of the uniform deformation that best fits {strain.n_points} markers."
    return Part(section("Strain", element("plots", [plot]), "From the reference frame."), method)


def _tracking(strain: Smoothed, tracking: Mapping[str, str]) -> str:
    if "step" not in tracking:
        return ""
    return (
        f"Displacement was measured by subset correlation in pgs-jax (zero-normalised squared difference, "
        f"cubic B-splines), with subsets of {strain.subset:.3g} {strain.length_unit} at a step of "
        f"{tracking['step']}."
    )


def _provenance(files: Sequence[str], made_by: Mapping[str, Any]) -> Part:
    links = element("file_links", [*files, "run.json"])
    flags = " ".join(_flag(name, value) for name, value in made_by["flags"].items())
    names = [Path(each["file"]).name for each in made_by["inputs"]]
    inputs = ", ".join(names if len(names) <= _LISTED else [*names[:2], "...", *names[-2:]])
    rows = {
        "Version": f"pgs-jax {made_by['version']}",
        "Flags": flags or "none",
        f"Inputs ({len(names)})": inputs or "none",
    }
    return Part(section("Files, and what made them", links + definitions(rows)))


def _flag(name: str, value: Any) -> str:
    spelt = name.replace("_", "-")
    if isinstance(value, bool):
        return f"--{'no-' * (not value)}{spelt}"
    return f"--{spelt} {' '.join(map(in_words, value)) if isinstance(value, list) else in_words(value)}"
