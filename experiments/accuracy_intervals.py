"""How often the strain's 95% intervals hold the truth, on our own tracks of coarse and noisy speckle.

The images are simulated: speckle.py's plate with a hole, under three patterns and several levels of noise.
"""

import importlib
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tyro

import pgs_jax as pgs
from pgs_jax.kinematics import green_lagrange

_FRAMES = 20


class Case(NamedTuple):
    noise: float
    """In grey levels."""
    step: int
    subset: int | None = None
    every: int = 1
    """Only every so many images are tracked."""


PATTERNS = {
    "fine": ({"area": 28.0, "sigma": (1.2, 2.0)}, [Case(8, 8), Case(5, 5, 31)]),
    "medium": (
        {"area": 70.0, "sigma": (2.0, 3.2)},
        [Case(5, 5), Case(5, 12), Case(10, 8, 31), Case(6, 7, every=4)],
    ),
    "coarse": (
        {"area": 130.0, "sigma": (2.8, 4.4)},
        [Case(4, 8), Case(8, 12), Case(8, 8, 31), Case(14, 10), Case(6, 10, 41, 2)],
    ),
}


def main(data: Path, /) -> None:
    """Print a Markdown table. DATA holds images/speckle.py."""
    sys.path.append(str(data / "images"))
    speckle, rng = importlib.import_module("speckle"), np.random.default_rng(0)
    warnings.simplefilter("ignore", pgs.PgsWarning)
    columns = ["Speckle", "Noise", "Frames", "Subset", "Step", "Error", "Coverage", "At low load"]
    print(f"| {' | '.join(columns)} |", "|---" * len(columns) + "|", sep="\n")
    for seed, (name, (pattern, cases)) in enumerate(PATTERNS.items()):
        clean = speckle.series(frames=_FRAMES, noise=0, seed=seed, **pattern)[0]
        for case in cases:
            images = clean[:: case.every]
            images = np.clip(np.rint(images + rng.normal(0, case.noise, images.shape)), 0, 255)
            tracks = pgs.track(images.astype(np.uint8), subset=case.subset, step=case.step)
            result, frames = pgs.smooth(tracks).select(frames=slice(1, None)), len(images) - 1
            miss = result.strain - green_lagrange(speckle.truth(tracks.points, frames)[1] - np.eye(2))
            held = np.where(np.isnan(miss), np.nan, np.abs(miss) < 1.96 * result.strain_std)
            print(
                f"| {name} | {case.noise} | {frames} | {tracks.subset:g} | {case.step} "
                f"| {1e3 * np.sqrt(np.nanmean(miss**2)):.2f} | {np.nanmean(held):.0%} "
                f"| {np.nanmean(held[: -(-frames // 3)]):.0%} |",
                flush=True,
            )


if __name__ == "__main__":
    tyro.cli(main, description=__doc__)
