"""pgs train"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

import tyro

from pgs_jax.cli.console import print_rows, progress_bar
from pgs_jax.pno.config import TrainConfig
from pgs_jax.pno.scoring import score
from pgs_jax.workflows.learn import train_file


@dataclass(frozen=True)
class Flags:
    """Learn a material law, and with --fibres a fibre field. Run it again to resume an interrupted run."""

    data: tyro.conf.Positional[Path]
    """A result of `pgs smooth` that holds stress."""
    output: Annotated[Path, tyro.conf.arg(aliases=["-o"])]
    """The model file, such as model.h5."""
    figures: Path | None = None
    """A folder for figures: kernel, fibres, fields, stress and the training curve."""
    body_force: Path | None = None
    """A .npy array (F, N, 2), (N, 2) or (2,), in stress per length. Trains on the body-force loss."""
    training: tyro.conf.OmitArgPrefixes[TrainConfig] = field(default_factory=TrainConfig)


def run(flags: Flags) -> None:
    with progress_bar("learning") as progress:
        model, prediction = train_file(
            flags.data,
            flags.output,
            flags.training,
            body_force=flags.body_force,
            figures=flags.figures,
            progress=progress,
        )
    roles = {role.replace("_", " "): frames for role, frames in model.split._asdict().items() if len(frames)}
    errors = {role: str(score(prediction, frames=frames)) for role, frames in roles.items()}
    print_rows(model.summary() | errors | {"wrote": str(flags.output)})
