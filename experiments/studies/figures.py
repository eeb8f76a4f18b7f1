"""The studies' own figures. The others come from `pgs.figures`."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import pgs_jax as pgs
from pgs_jax.data import drawn_y_down
from pgs_jax.report.maps import rasterise
from pgs_jax.report.smoothing_figures import lowest_frame
from studies.scoring import Row
from studies.tables import Study

_BARS = (
    ("test", "error", "against its own data (the paper's measure)", "#2166ac"),
    ("test", "truth_error", "against the truth", "#e08214"),
    ("true collar", "error", "against the truth, from the true collar", "#1b9e77"),
)


def draw_data(study: Study, labels: Sequence[str]) -> None:
    """The minimum strain of every frame, and the fields of the frame that smoothing alone leaves worst."""
    runs, truth = study.runs, study.runs.specimen.truth
    results = {label: runs.processed(study.methods[label]) for label in labels}
    results |= {"Truth": truth} if truth else {}
    paper = {"smooth": runs.paper_method(beta=0), "PGS": runs.paper_method()}
    frame = lowest_frame({label: runs.processed(method) for label, method in paper.items()})
    # All are shown on the axes that PGS constrains, whichever the auto preset chose for itself.
    axes = {
        name: runs.processed(paper["PGS"]).diagnostics[name] for name in ("constrained_x", "constrained_y")
    }
    results = {label: dataclasses.replace(each, diagnostics=axes) for label, each in results.items()}
    study.figure("minimum_strain", pgs.figures.minimum_strain_figure(results))
    study.figure("sample_strain", pgs.figures.strain_maps_figure(results, frame=frame))
    study.figure("sample_displacement", displacement_figure(results, frame))


def errors_figure(summary: Sequence[Row]) -> Figure:
    """Test errors with their deviation over seeds, and the no-learning baseline of each."""
    labels = list(dict.fromkeys(row["data"] for row in summary))
    found = {(row["data"], row["set"]): row for row in summary}
    bars = [bar for bar in _BARS if bar[1] in found.get((labels[0], bar[0]), {})]
    figure = Figure(figsize=(max(7.5, 1.3 * len(labels)), 3.8), layout="constrained")
    axes, width = figure.subplots(), 0.8 / len(bars)
    for index, (name, measure, text, colour) in enumerate(bars):
        rows = [found[label, name] for label in labels]
        places = np.arange(len(labels)) + (index - (len(bars) - 1) / 2) * width
        means, deviations, baselines = (
            [row[key] for row in rows] for key in (measure, f"{measure}_std", "baseline")
        )
        axes.bar(places, means, 0.92 * width, yerr=np.nan_to_num(deviations), color=colour, label=text)
        if measure == "error":
            axes.plot(places, baselines, "kx", label=None if index else "no learning")
    axes.set_xticks(range(len(labels)), labels)
    axes.set_ylabel("displacement error on test frames [%]")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def trade_off_figure(quality: Sequence[Row], unit: str | None) -> Figure:
    """What a larger beta buys and what it costs, from rows of `data_quality`."""
    panels = {
        "least_strain": "least constrained strain",
        "misfit_rms": "RMS distance from the measurement" + (f" [{unit}]" if unit else ""),
        "strain_error_rms": "RMS strain error against the truth",
    }
    panels = {column: title for column, title in panels.items() if column in quality[0]}
    figure = Figure(figsize=(3.9 * len(panels), 3.2), layout="constrained")
    for axes, (column, title) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        places = [row["data"].removeprefix("beta=") for row in quality]
        axes.plot(places, [row[column] for row in quality], "o-", color="#2166ac")
        axes.set_title(title, fontsize=10, parse_math=False)
        axes.set_xlabel("beta")
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def displacement_figure(results: Mapping[str, pgs.Smoothed], frame: int) -> Figure:
    """Maps of u and v, a column for each result."""
    first = next(iter(results.values()))
    figure = Figure(figsize=(2.6 * len(results) + 1.3, 5.6), layout="constrained")
    for component, row in enumerate(
        figure.subplots(2, len(results), sharex=True, sharey=True, squeeze=False)
    ):
        fields = {label: each.displacement[frame, :, component] for label, each in results.items()}
        _maps(row, first, fields, "uv"[component], first.length_unit)
    figure.suptitle(", ".join(filter(None, [f"Frame {frame}", first.source])), parse_math=False)
    return figure


def body_force_figure(force: np.ndarray, response: pgs.Prediction) -> Figure:
    """A body force (N, 2) along x where it acts, and the displacement that the model answers with."""
    figure = Figure(figsize=(12, 3.7), layout="constrained")
    units = (response.stress_unit, response.length_unit)
    load, *moved = figure.subplots(1, 3, sharey=True, gridspec_kw={"wspace": 0.08})
    _maps([load], response, {"body force": force[:, 0] * response.free}, "b1", all(units) and "/".join(units))
    for axes, name, field in zip(moved, "uv", response.displacement[0].T, strict=True):
        title = f"predicted {name}" if response.converged[0] else "the solve failed"
        _maps([axes], response, {title: field}, name, response.length_unit)
    return figure


def _maps(
    row: Sequence[Axes], data: pgs.Measurement, fields: Mapping[str, np.ndarray], name: str, unit: str | None
) -> None:
    """Fields (N,) side by side, on one colour scale about zero."""
    raster, largest = rasterise(data.points), np.nan_to_num(np.abs(list(fields.values()))).max() or 1.0
    length = f" [{data.length_unit}]" if data.length_unit else ""
    for axes, (title, field) in zip(row, fields.items(), strict=True):
        image = axes.imshow(
            raster.image(field), "PuOr", vmin=-largest, vmax=largest, origin="lower", extent=raster.extent
        )
        axes.set_ylim(raster.extent[:1:-1] if drawn_y_down(data) else raster.extent[2:])
        axes.set_title(title)
        axes.set_xlabel(f"x{length}", parse_math=False)
        axes.set_ylabel(f"y{length}", parse_math=False)
        axes.label_outer()
    bar = row[-1].figure.colorbar(image, cax=row[-1].inset_axes((1.05, 0, 0.05, 1)))
    bar.set_label(f"{name} [{unit}]" if unit else name, parse_math=False)
