"""Our unconstrained strain against the strain that DIC vendors wrote into their own exports.

    python experiments/vendor_strain.py FOLDER [--figure PAGE.png]

FOLDER holds the sample exports named in docs/formats.md. The vendors' columns are read here by number, apart
from the readers under test.
"""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tyro
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from pgs_jax.errors import PgsWarning
from pgs_jax.io.options import ReadOptions
from pgs_jax.io.read import read
from pgs_jax.smoothing.api import smooth
from pgs_jax.smoothing.config import SmoothConfig

COMPONENTS = ("E11", "E22", "E12")


@dataclass(frozen=True)
class Sample:
    """An export; `position` and `strain` are column numbers from 0, and `radius` is in point spacings."""

    name: str
    file: str
    position: tuple[int, int]
    strain: tuple[int, ...]
    separator: str = ","
    displacement: tuple[int, int] | None = None  # Given where positions are current.
    small_strain: bool = False
    stereo: bool = False
    radius: float = 5.0


SAMPLES = (
    Sample("VIC-3D", "vic3d/def_final_vic3d.csv", (0, 1), (6, 7, 8), stereo=True),
    Sample("DaVis 10", "davis10/B0010.csv", (0, 1), (7, 8, 9), ";", small_strain=True),
    Sample("MatchID", "matchid/Image_0007_0.tiff.csv", (2, 3), (9, 10, 11), displacement=(5, 6)),
    Sample("DICe, full field", "dice/full_field/DICe_solution_0.txt", (1, 2), (5, 6)),
    Sample("DICe, plate with a hole", "dice/dic_challenge_12/DICe_solution_11.txt", (0, 1), (4, 5)),
)


def strains(sample: Sample, folder: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points (N, 2), the vendor's strain (N, C) and ours (N, C), where both exist."""
    path = folder / sample.file
    lines = [line for line in path.read_text("latin-1").splitlines() if re.match(r"\s*-?\d", line)]
    rows = np.loadtxt(lines, delimiter=sample.separator)
    reference = rows[:, sample.position] - (rows[:, sample.displacement] if sample.displacement else 0)
    with warnings.catch_warnings(action="ignore", category=PgsWarning):
        points = read(path).points
        data = read(path, ReadOptions(plane="fit" if sample.stereo else "keep"))
        result = smooth(data, SmoothConfig(constrain="none"))
    theirs = rows[KDTree(reference).query(points)[1]][:, sample.strain]
    ours = result.strain[0]
    if sample.small_strain:
        gradient = result.deformation_gradient[0] - np.eye(2)
        ours = (gradient[:, (0, 1, 0), (0, 1, 1)] + gradient[:, (0, 1, 1), (0, 1, 0)]) / 2
    both = np.isfinite(ours).all(axis=1) & theirs.any(axis=1)
    return points[both], theirs[both], ours[both, : len(sample.strain)]


def averaged(points: np.ndarray, values: np.ndarray, spacings: float) -> np.ndarray:
    """Means over discs, which bring two differently smoothed fields to one resolution."""
    tree = KDTree(points)
    radius = spacings * np.median(tree.query(points, k=2)[0][:, 1])
    return np.array([values[near].mean(axis=0) for near in tree.query_ball_point(points, 1.01 * radius)])


def agreement(theirs: np.ndarray, ours: np.ndarray) -> tuple[float, float]:
    """The correlation of two (N,) fields, and the ratio of their root mean squares, ours over theirs."""
    return np.corrcoef(theirs, ours)[0, 1], np.linalg.norm(ours) / np.linalg.norm(theirs)


def main(folder: Path, /, figure: Path | None = None) -> None:
    """Print the comparison as a Markdown table, with strains in units of 0.001."""
    print(
        "| Export | Strain | Vendor's mean | Our mean | Correlation | Averaged: correlation | Averaged: RMS ratio |"
    )
    print("|---" * 7 + "|")
    page = Figure(figsize=(18, 3.2 * len(SAMPLES)), layout="constrained")
    for sample, panels in zip(SAMPLES, page.subplots(len(SAMPLES), 6), strict=True):
        points, theirs, ours = strains(sample, folder)
        blurred = [averaged(points, field, sample.radius) for field in (theirs, ours)]
        for panel in panels:
            panel.set_axis_off()
        for c, name in enumerate(COMPONENTS[: theirs.shape[1]]):
            correlation, ratio = agreement(blurred[0][:, c], blurred[1][:, c])
            print(
                f"| {sample.name * (c == 0)} | {name} | {1e3 * theirs[:, c].mean():.3f} "
                f"| {1e3 * ours[:, c].mean():.3f} | {agreement(theirs[:, c], ours[:, c])[0]:.2f} "
                f"| {correlation:.2f} | {ratio:.2f} |"
            )
            low, high = np.percentile(theirs[:, c], [2, 98])
            for panel, field, who in zip(
                panels[2 * c :], (theirs, ours), (sample.name, "ours"), strict=False
            ):
                dots = panel.scatter(*points.T, c=field[:, c], s=2e4 / len(points), vmin=low, vmax=high)
                panel.set_title(f"{name}, {who}")
            page.colorbar(dots, ax=panel)
    if figure:
        page.savefig(figure, dpi=80)


if __name__ == "__main__":
    tyro.cli(main)
