"""The tracker's errors on the reference pictures, and the strain from a real correlator's displacements.

Displacement errors are the RMS of one component, in pixels. The best window is picked with the truth in hand.
"""

import importlib
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tyro
from scipy.interpolate import CloughTocher2DInterpolator

import pgs_jax as pgs
from pgs_jax.kinematics import green_lagrange


@dataclass(frozen=True)
class Flags:
    data: tyro.conf.Positional[Path]
    """The folder of reference data."""


def row(name: str, data: pgs.Measurement, miss: np.ndarray, kept: float | None = None) -> None:
    kept = 1 - data.lost[1:].mean() if kept is None else kept
    wrong = np.mean(np.linalg.norm(miss, axis=-1) > 0.5)
    print(
        f"| {name} | {data.subset:g} | {np.sqrt(np.nanmean(miss**2)):.4f} | {kept:.1%} | {wrong:.2%} |",
        flush=True,
    )


def displacements(data: Path, speckle, pictures: np.ndarray) -> None:
    print("| Pictures | Subset | Error | Kept | Wrong by half a pixel |", "|---" * 5 + "|", sep="\n")
    found = pgs.track(pictures, subset=31)
    grid = np.mgrid[19:600:10, 19:600:10].reshape(2, -1).T
    square = np.mgrid[-15:16:5, -15:16:5].reshape(2, -1).T
    inside = {*map(tuple, grid[(speckle.depth(grid[:, None] + square) > 0).all(axis=1)])}
    kept = sum(
        np.mean(~lost)
        for point, lost in zip(found.points, found.lost[1:].T, strict=True)
        if tuple(point) in inside
    )
    row("speckle.py", found, found.displacement[1:] - speckle.truth(found.points)[0], kept / len(inside))
    known = {
        "sample14": lambda x, y: (0.1 * np.sin(2 * np.pi * 2.63525e-6 * (x - 100) ** 2) * (x > 100), 0 * x),
        "star": lambda x, y: (
            0 * x,
            np.where(x > 1000, 0.5 * np.cos(2 * np.pi * (y - 250) / (10 + 0.07 * x)), np.nan),
        ),
        "stretch": lambda x, y: (0.3 * x, -0.09 * (y - 250)),
    }
    for name, motion in known.items():
        found = pgs.track(data / "images" / name)
        miss = found.displacement[1] - np.transpose(motion(*found.points.T))
        row(name, found, miss[np.isfinite(miss).all(axis=1)])
    found, truth = pgs.track(data / "images" / "biotester"), np.load(data / "rigs" / "biotester_truth.npz")
    exact = CloughTocher2DInterpolator(
        truth["points"] / 0.025 + 300, truth["displacement"].swapaxes(0, 1) / 0.025
    )
    row("biotester", found, found.displacement[truth["frames"]] - exact(found.points).swapaxes(0, 1))
    print()


def strains(data: Path, speckle, pictures: np.ndarray) -> None:
    print("| Field | Subset found | Over the best window | Coverage |", "|---" * 4 + "|", sep="\n")
    fields = {path.stem: pgs.load(path) for path in sorted((data / "tracked").glob("*.npz"))}
    fields |= {f"our tracks, step {step}": pgs.track(pictures, subset=31, step=step) for step in (5, 10, 16)}
    for name, field in fields.items():
        truth, result = green_lagrange(speckle.truth(field.points)[1] - np.eye(2)), pgs.smooth(field)
        windows = [
            pgs.strain_window(field, size=size, order=order) for size in (3, 5, 7, 9) for order in (1, 2)
        ]
        own, *others = (np.sqrt(np.nanmean((each.strain[-20:] - truth) ** 2)) for each in (result, *windows))
        covered = np.mean(np.abs(result.strain[-20:] - truth) < 1.96 * result.strain_std[-20:])
        found = f"{result.settings['noise_shape']} {result.settings['noise_length']:.0f}"
        print(f"| {name} | {found} | {own / min(others):.2f} | {covered:.1%} |", flush=True)


def main(flags: Flags) -> None:
    sys.path.append(str(flags.data / "images"))
    speckle = importlib.import_module("speckle")
    pictures = speckle.series()[0]
    warnings.simplefilter("ignore", pgs.PgsWarning)
    displacements(flags.data, speckle, pictures)
    strains(flags.data, speckle, pictures)


if __name__ == "__main__":
    main(tyro.cli(Flags, description=__doc__))
