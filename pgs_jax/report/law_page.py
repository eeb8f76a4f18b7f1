"""The report of a fitted law."""

from html import escape
from importlib.metadata import version

import numpy as np

from pgs_jax.data import Measurement, drawn_y_down
from pgs_jax.io.atomic import PathLike
from pgs_jax.laws.law import Law
from pgs_jax.report.page import definitions
from pgs_jax.report.specimen_figures import law_fields_figure, load_figure
from pgs_jax.report.static_page import picture, table, verdict_section, write_page
from pgs_jax.specimen.loads import nominal_stress


def write_law_report(law: Law, data: Measurement, path: PathLike, input_name: str) -> None:
    """`data` is what the law was fitted to."""
    summary, caption = law.summary(), "Measured against fitted load"
    held_out = np.isin(np.arange(data.n_frames), law.verdict["held_out"])
    loads = load_figure(
        nominal_stress(data), law.nominal_stress(data), held_out, ("P11", "P22"), law.stress_unit
    )
    parameters = [["parameter", "value"], *([name, summary.pop(name)] for name in law.parameters)]
    sections = {
        "Does it explain the data?": verdict_section(summary, law.verdict),
        "The law": f"<p>{escape(summary.pop('law'))}</p>{table(parameters)}<dl>{definitions(summary)}</dl>",
        "Errors on held-out frames": table(law.ranking_table()),
        caption: picture(loads, caption),
    }
    if law.fields is not None:
        sections["Maps"] = picture(
            law_fields_figure(law, drawn_y_down(data)), "Stiffness and fibre direction"
        )
    smoothing = getattr(data, "settings", {}).get("method", "")
    write_page(path, "Material law", law.source, input_name, sections, f"{smoothing} {_method(law)}")


def _method(law: Law) -> str:
    loads = "grip forces on cuts" if law.verdict["loads"] == "sections" else "the mean stress"
    balance = "" if law.verdict["imbalance"] is None else "the virtual work of the measured field and to "
    return (
        f"An incompressible plane-stress {law.name} law was fitted in pgs-jax {version('pgs-jax')}, by "
        f"robust least squares, to {balance}{loads}. "
        f"{len(law.verdict['held_out'])} frames were held out for testing. "
        "The 95% intervals join jackknife estimates over runs of frames and over blocks of the specimen with "
        "the errors of the reference frame, the tare and the spatial resolution. They leave out errors of "
        "calibration and thickness."
    )
