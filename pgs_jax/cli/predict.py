"""pgs predict"""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import tyro

from pgs_jax.cli.console import print_rows, progress_bar
from pgs_jax.learning.scoring import score
from pgs_jax.workflows.learn import predict_file


@dataclass(frozen=True)
class Flags:
    """Prescribe the data's collar, solve for the interior with a learnt model, and score the result."""

    model: tyro.conf.Positional[Path]
    """A file that `pgs train` wrote."""
    data: tyro.conf.Positional[Path]
    """Displacements, best smoothed. Stress is optional."""
    output: Annotated[Path, tyro.conf.arg(aliases=["-o"])]
    """Its ending chooses the format: .h5, .npz, .csv, .mat or .pvd (ParaView)."""
    resolution: int | None = None
    """Solve with this many nodes along the shorter side. By default the data's grid, or the model's."""
    body_force: Path | None = None
    """A .npy array (F, N, 2), (N, 2) or (2,), in stress per length."""
    reference: Path | None = None
    """Score against this file in place of the data. It has the same points and frames."""
    figures: Path | None = None
    """A folder for figures: kernel, fibres, fields, stress and the training curve."""


def run(flags: Flags) -> None:
    with progress_bar("solving") as progress:
        prediction = predict_file(
            flags.model,
            flags.data,
            flags.output,
            body_force=flags.body_force,
            resolution=flags.resolution,
            reference=flags.reference,
            figures=flags.figures,
            progress=progress,
        )
    rows = {
        "grid": " x ".join(map(str, prediction.settings["grid"] or [])) or "the data's own points",
        "stress": "grip force over the section"
        if prediction.settings["loads"] == "sections"
        else "mean over the tracked region",
        "free points": f"{prediction.free.sum()} of {prediction.n_points}",
        "all frames": str(score(prediction)),
    }
    if "field" in prediction.settings:
        rows["fibre field or map"] = prediction.settings["field"]
    if prediction.protocol is not None:
        for label in dict.fromkeys(prediction.protocol.tolist()):
            rows[f"protocol {label}"] = str(score(prediction, frames=prediction.protocol == label))
    print_rows(rows | {"wrote": str(flags.output)})
