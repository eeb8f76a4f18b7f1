"""The flags that every study takes, and the entry point that reads them."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import tyro

from pgs_jax.errors import PgsError


@dataclass(frozen=True, kw_only=True)
class Flags:
    """A setting left at None takes the value of the documented study, or a small one under --quick."""

    output: Annotated[Path, tyro.conf.arg(aliases=["-o"])]
    """The folder. Finished runs in it are reused, by every study."""
    quick: bool = False
    """Few frames, a coarse grid and hardly any training: it shows that things work, and no more."""
    data: Path | None = None
    """Your own test with its stress, as `pgs convert` writes it, in place of the simulated ones."""
    seeds: tuple[int, ...] | None = None
    """Each picks a split, the first weights and the scored frames (0 1 2)."""

    support: float = 3.1
    """Of the smooth and PGS data, in node spacings."""
    beta: float = 100.0
    """Of the PGS data."""
    constrain: Literal["dominant", "both", "x", "y"] | None = None
    """PGS's axes: both in the glove's studies; dominant in the leaflet's, or both without load ratios."""
    supports: tuple[float, ...] = (2.1, 3.1, 4.1)
    """The support ablation's values."""
    betas: tuple[float, ...] = (0.0, 1.0, 100.0, 1000.0)
    """The beta ablation's values."""
    transfer_grids: tuple[int, ...] | None = None
    """Points along a side of the grids that the glove's models are moved to (16 31)."""
    body_force: float = 1.0
    """Amplitude of b = (cos x1 cos x2, 0), in stress units per length unit."""

    preset: Literal["fast", "paper"] = "fast"
    """The networks. The paper's come with their own, uncut, steps and epochs."""
    steps: int | None = None
    """Warm-start steps of each training."""
    epochs: int | None = None
    """Epochs of each training with the paper's loss."""
    symmetry: Literal["auto", "isotropic", "anisotropic"] = "auto"
    """As in `pgs train`."""
    train_frames: int | None = None
    """Frames to train on (100)."""
    validation_frames: int | None = None
    """Frames that pick the best model (20)."""
    scored_frames: int | None = None
    """Most frames scored in each of train, validation, test and STest."""
    transfer_frames: int | None = None
    """Most test frames scored on the other grids."""

    tines: tuple[int, float] | None = None
    """COUNT SPACING of the rakes, to learn from their forces only. A twin is then simulated on such rakes."""
    frames: int | None = None
    """Frames of a simulated test (glove: 600, leaflet: 1926)."""
    grid: int | None = None
    """Its points along a side (21)."""

    def __post_init__(self) -> None:
        for name in ("seeds", "supports", "betas", "transfer_grids"):
            values = getattr(self, name)
            if values is not None and len(set(values)) < max(len(values), name != "transfer_grids"):
                raise PgsError(f"--{name.replace('_', '-')} is {values}. Give one or more, each once.")
        for name in ("scored_frames", "transfer_frames"):
            if self.value(name) < 1:
                raise PgsError(f"--{name.replace('_', '-')} is {self.value(name)}. Give 1 or more.")
        if not self.beta > 0:
            raise PgsError(f"--beta is {self.beta}, but PGS needs one above 0. The smooth data has beta 0.")
        if min(self.value("transfer_grids"), default=9) < 9:
            raise PgsError(f"--transfer-grids is {self.transfer_grids}. Give 9 or more points a side.")
        if self.data is not None and (self.frames, self.grid) != (None, None):
            raise PgsError("--frames and --grid size a simulated test. Cut your own with `pgs convert`.")

    def value(self, name: str) -> Any:
        own = getattr(self, name)
        return (_QUICK if self.quick else _FULL)[name] if own is None else own


_FULL = {
    "seeds": (0, 1, 2),
    "transfer_grids": (16, 31),
    "train_frames": 100,
    "validation_frames": 20,
    "scored_frames": 100,
    "transfer_frames": 24,
}
_QUICK = {
    "seeds": (0, 1),
    "transfer_grids": (12, 18),
    "train_frames": 16,
    "validation_frames": 4,
    "scored_frames": 8,
    "transfer_frames": 4,
}


def main(
    run: Callable[[Any], None], about: str | None, kind: type = Flags, arguments: Sequence[str] | None = None
) -> int:
    """Call `run` with the command line's flags, and return the exit status."""
    try:
        run(tyro.cli(kind, description=about, args=arguments))
    except PgsError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("interrupted; the same command goes on from the last finished run", file=sys.stderr)
        return 130
    return 0
