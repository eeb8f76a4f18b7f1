"""A smoothing run in words: a methods paragraph for a paper, and a summary and warnings for the terminal."""

from collections import Counter
from typing import Any

import numpy as np

from pgs_jax.errors import warn
from pgs_jax.smoothing.fit import Arrays


def methods_paragraph(settings: dict[str, Any], diagnostics: Arrays, unit: str | None) -> str:
    (nx, ny), diagnostics = settings["nodes"], _of_measured_frames(diagnostics)
    window = settings["basis"]["window"]
    sentences = [
        f"Displacements were smoothed with pgs-jax {settings['version']} ({settings['preset']} preset), "
        "after the physics-guided smoothing of Wang, Lee, Richardson and Yu (arXiv 2505.18784).",
        f"They were fitted with reproducing-kernel shape functions of order {settings['order']} on "
        f"{nx} x {ny} nodes, with a {window} cubic B-spline window of radius {settings['support']:g} "
        "node spacings.",
    ]
    if settings["preset"] == "paper":
        sentences.append("Each frame was fitted on its own by least squares.")
    else:
        choice = "chosen by marginal likelihood" if settings["length"] is None else "set by the gauge length"
        sentences.append(f"Third derivatives were penalised, with a weight {choice}.")
        if settings["length"] is None:
            sentences.append("Shorter waves were kept wherever they stood clear of the noise.")
        if settings["cracks"] or settings["slots"]:
            sentences.append(f"The shape functions were cut along {_cuts(settings)}.")
        if diagnostics["shared_patterns"].any():
            sentences.append("The frames of each protocol were smoothed together, as principal components.")
        if settings["robust"]:
            sentences.append(f"{diagnostics['outliers'].sum():,} measured values were rejected as outliers.")
    origin = "estimated at" if settings["noise"] is None else "given as"
    sentences += [
        f"The displacement noise was {origin} {_noise(settings, diagnostics, unit)}.",
        "The effective gauge length, the width of the linear strain window with the same cut-off "
        f"wavelength, was {_typical(diagnostics['gauge_length'], unit)}.",
    ]
    if drift := _largest_drift(diagnostics):
        sentences.append(
            f"The strain's uncertainty includes the tracker's drift, of up to {_length(drift, unit)} RMS."
        )
    if (diagnostics["constrained_x"] | diagnostics["constrained_y"]).any():
        weight = "raised until it held" if settings["beta"] is None else f"of {settings['beta']:g}"
        sentences.append(
            f"Normal strain was constrained not to be negative ({_axes(diagnostics)}), with a penalty weight "
            f"{weight}, solved by {settings['solver']}; this moved a frame by at most "
            f"{_length(np.nanmax(diagnostics['moved']), unit)} RMS."
        )
    else:
        sentences.append("No constraint was put on the strain.")
    sentences.append("Strain is Green-Lagrange, from the exact gradient of the fit, with tensor shear.")
    if settings["surface"]:
        sentences.append(
            "It lies along the surface, in a tangent frame whose first axis is the projection of x."
        )
    return " ".join(sentences)


def summary(settings: dict[str, Any], diagnostics: Arrays, unit: str | None) -> dict[str, str]:
    """Rows of name and value."""
    values = _of_measured_frames(diagnostics)
    rows = {
        "preset": "{}, {} x {} nodes".format(settings["preset"], *settings["nodes"]),
        "noise": _noise(settings, values, unit),
        "gauge length": _typical(values["gauge_length"], unit),
    }
    if drift := _largest_drift(values):
        rows["drift"] = f"{_length(drift, unit)} RMS at most; the strain's uncertainty includes it"
    if settings["preset"] == "auto":
        most = values["shared_patterns"].max()
        rows["across frames"] = f"on, with up to {most} shared patterns" if most else "off"
        rows["outliers"] = f"{values['outliers'].sum():,} values left out"
        ends = [" to ".join("({:.4g}, {:.4g})".format(*end) for end in crack) for crack in settings["cracks"]]
        where = f"; from {', from '.join(ends[:3])}{', ...' * (len(ends) > 3)}" * bool(ends)
        rows["discontinuities"] = (
            (_cuts(settings) + where or "none found") if settings["discontinuities"] else "not looked for"
        )
    if settings["surface"]:
        rows["strain"] = "along the surface, from z and w"
    constrained = values["constrained_x"] | values["constrained_y"]
    watched = constrained if constrained.any() else ~constrained
    before, after = (values[f"min_strain_{when}"][watched].min() for when in ("before", "after"))
    misfit = np.sqrt(np.mean(values["misfit"] ** 2))
    kept = values["loss_u_before"].sum() / max(values["loss_u_after"].sum(), np.finfo(float).tiny)
    stops = Counter(np.where(_references(diagnostics), "reference", diagnostics["stop_reason"]).tolist())
    return rows | {
        "constraint": f"{settings['constrain']}: {_axes(values)}",
        "minimum strain": f"{before:.3g} -> {after:.2g}" if constrained.any() else f"{after:.3g}",
        "RMS misfit": f"{misfit * np.sqrt(kept):.3g} -> {_length(misfit, unit)}",
        "moved": f"{_length(values['moved'].max(), unit)} RMS at most, by the constraint",
        "stopped": ", ".join(f"{count} {reason}" for reason, count in stops.most_common()),
    }


def warn_of_failures(diagnostics: Arrays) -> None:
    reasons = diagnostics["stop_reason"]
    unfinished, folded = np.isin(reasons, ["step_limit", "failed"]), diagnostics["folded"] > 0
    problems = {
        "have too few tracked points for a fit, and are NaN": reasons == "no_data",
        "did not converge (see `converged`); try a larger --max-steps": unfinished,
        "fold over (det F <= 0) where tracking failed; the auto preset gives NaN there": folded,
        "were moved by the constraint by more than their noise. If the compression there is real, give "
        "--constrain none": diagnostics["moved"] > diagnostics["noise"],
    }
    for problem, frames in problems.items():
        if frames.any():
            warn(f"{frames.sum()} of {len(frames)} frames ({_ranges(np.flatnonzero(frames))}) {problem}.")


def _references(diagnostics: Arrays) -> np.ndarray:
    """(F,) the reference frames, unless there is no other frame to speak of."""
    marked = diagnostics.get("reference", np.zeros(len(diagnostics["stop_reason"]), bool))
    return marked & ~marked.all()


def _of_measured_frames(diagnostics: Arrays) -> Arrays:
    """Without the frames that have no data, and the reference, whose zeros have no noise or resolution."""
    measured = (diagnostics["stop_reason"] != "no_data") & ~_references(diagnostics)
    return {name: column[measured] for name, column in diagnostics.items()} if measured.any() else diagnostics


def _ranges(numbers: np.ndarray) -> str:
    """Rising numbers as text, such as "0-4, 9"."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    parts = [f"{run[0]}-{run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs]
    return ", ".join(parts[:12]) + ", ..." * (len(parts) > 12)


def _cuts(settings: dict[str, Any]) -> str:
    counts = {
        ("crack or slip line", "cracks or slip lines"): len(settings["cracks"]),
        ("narrow gap", "narrow gaps"): settings["slots"],
    }
    return " and ".join(f"{count} {names[count > 1]}" for names, count in counts.items() if count)


def _axes(diagnostics: Arrays) -> str:
    x, y = diagnostics["constrained_x"], diagnostics["constrained_y"]
    counts = {"x": x & ~y, "y": y & ~x, "both axes": x & y, "no axis": ~x & ~y}
    parts = [(name, int(frames.sum())) for name, frames in counts.items() if frames.any()]
    return ", ".join(f"{name} in {count} frame{'s' * (count != 1)}" for name, count in parts)


def _noise(settings: dict[str, Any], diagnostics: Arrays, unit: str | None) -> str:
    level, distance = _typical(diagnostics["noise"], unit), settings.get("noise_length")
    return f"{level}, correlated over {_length(distance, unit)}" if distance else level


def _largest_drift(diagnostics: Arrays) -> float:
    return float(np.nanmax(diagnostics.get("drift", np.zeros(1)), initial=0))


def _typical(values: np.ndarray, unit: str | None) -> str:
    known = values[np.isfinite(values)]
    return f"{_length(np.median(known), unit)} (median)" if len(known) else "unknown"


def _length(value: float, unit: str | None) -> str:
    return f"{value:.3g} {unit or 'length units'}"
