"""The report of a fitted law."""

from collections.abc import Sequence
from html import escape
from importlib.metadata import version

import numpy as np
from matplotlib.figure import Figure

from pgs_jax.curves import Curve
from pgs_jax.data import Measurement
from pgs_jax.io.atomic import PathLike
from pgs_jax.laws.law import Law
from pgs_jax.report.material_figures import BLUE, ORANGE, with_unit
from pgs_jax.report.page import definitions
from pgs_jax.report.specimen_figures import law_fields_figure, load_figure
from pgs_jax.report.static_page import picture, table, verdict_section, write_page
from pgs_jax.specimen.from_curves import unit_factor
from pgs_jax.specimen.loads import nominal_stress


def write_law_report(
    law: Law, data: Measurement | None, path: PathLike, input_name: str, curves: Sequence[Curve] = ()
) -> None:
    """`data` and `curves` are what the law was fitted to."""
    summary = law.summary()
    parameters = [["parameter", "value"], *([name, summary.pop(name)] for name in law.parameters)]
    sections = {
        "Does it explain the data?": verdict_section(summary, law.verdict),
        "The law": f"<p>{escape(summary.pop('law'))}</p>{table(parameters)}<dl>{definitions(summary)}</dl>",
        "Errors on held-out frames": table(law.ranking_table()),
    }
    if data is not None:
        held_out, caption = (
            np.isin(np.arange(data.n_frames), law.verdict["held_out"]),
            "Measured against fitted load",
        )
        loads = load_figure(
            nominal_stress(data), law.nominal_stress(data), held_out, ("P11", "P22"), law.stress_unit
        )
        sections[caption] = picture(loads, caption)
    if curves:
        sections["Curves"] = picture(
            _curves_figure(law, curves), "Measured and fitted stress against stretch"
        )
    if law.fields is not None:
        sections["Maps"] = picture(law_fields_figure(law, bool(law.y_down)), "Stiffness and fibre direction")
    smoothing = getattr(data, "settings", {}).get("method", "")
    write_page(
        path, "Material law", law.source, input_name, sections, f"{smoothing} {_method(law, data is None)}"
    )


def _curves_figure(law: Law, curves: Sequence[Curve]) -> Figure:
    columns = min(len(curves), 3)
    rows = -(-len(curves) // columns)
    figure = Figure(figsize=(max(3.4 * columns, 5), 0.5 + 2.9 * rows), layout="constrained")
    for number, curve in enumerate(curves, 1):
        axes = figure.add_subplot(rows, columns, number)
        both = (curve.stretch, curve.stress * unit_factor(curve, law.stress_unit), law.nominal_stress(curve))
        stretch, measured, fitted = (np.reshape(each, (len(each), -1)) for each in both)
        for axis, colour in zip(range(stretch.shape[1]), (BLUE, ORANGE), strict=False):
            along = f" along {'xy'[axis]}" * (curve.mode == "biaxial")
            axes.plot(
                stretch.max(axis=1),
                measured[:, axis],
                "o",
                color=colour,
                ms=3.5,
                fillstyle="none",
                label=f"measured{along}",
            )
            axes.plot(stretch.max(axis=1), fitted[:, axis], color="k", lw=1, label="law" * (axis == 0))
        axes.set_title(curve.name, fontsize=10, parse_math=False)
        axes.set_xlabel(
            {"simple-shear": "amount of shear", "biaxial": "larger stretch"}.get(curve.mode, "stretch")
        )
        axes.set_ylabel(with_unit("nominal stress", law.stress_unit), parse_math=False)
        axes.spines[["top", "right"]].set_visible(False)
        if number == 1:
            axes.legend(frameon=False, fontsize=8)
    return figure


def _method(law: Law, curves_only: bool) -> str:
    loads = "grip forces on cuts" if law.verdict["loads"] == "sections" else "the mean stress"
    balance = "" if law.verdict["imbalance"] is None else "the virtual work of the measured field and to "
    target = (
        "least squares, to each curve over its own norm"
        if curves_only
        else f"robust least squares, to {balance}{loads}"
    )
    relaxing = f" with a Prony series of {len(law.relaxation)} term(s), after Simo," * bool(law.relaxation)
    return (
        f"An incompressible plane-stress {law.name} law{relaxing} was fitted in pgs-jax "
        f"{version('pgs-jax')}, by {target}. It was chosen and judged on held-out frames, and then fitted to "
        "all but any held-out protocols. The 95% intervals join jackknife estimates over runs of frames and "
        "over blocks of the specimen with the errors of the reference frame, the tare, the rakes and the "
        "spatial resolution, where those apply. They leave out errors of calibration and thickness."
    )
