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

from pgs_jax.data import Measurement
from pgs_jax.errors import PgsWarning
from pgs_jax.io.readers.options import ReadOptions
from pgs_jax.io.readers.read import read
from pgs_jax.smoothing.api import smooth
from pgs_jax.smoothing.baselines import strain_window
from pgs_jax.smoothing.config import SmoothConfig

COMPONENTS = ("E11", "E22", "E12")
ROW, COLUMN = (0, 1, 0), (0, 1, 1)


@dataclass(frozen=True)
class Sample:
    """An export. Columns count from 0; `length` is a gauge length near the vendor's, in point spacings."""

    name: str
    file: str
    position: tuple[int, int]
    strain: tuple[int, ...]
    length: float
    separator: str = ","
    displacement: tuple[int, int] | None = None  # Given where positions are current.
    small_strain: bool = False
    tilted: bool = False
    surface_window: int | None = None  # Given where z and w, columns 2 and 5, matter.


SAMPLES = (
    Sample("DICe, full field", "dice/full_field/DICe_solution_0.txt", (1, 2), (5, 6), 4),
    Sample("DICe, plate", "dice/dic_challenge_12/DICe_solution_11.txt", (0, 1), (4, 5), 9),
    Sample("VIC-3D", "vic3d/def_final_vic3d.csv", (0, 1), (6, 7, 8), 20, tilted=True, surface_window=13),
    Sample("DaVis 10", "davis10/B0010.csv", (0, 1), (7, 8, 9), 2, ";", small_strain=True, surface_window=3),
    Sample("MatchID", "matchid/Image_0007_0.tiff.csv", (2, 3), (9, 10, 11), 10, displacement=(5, 6)),
)


def strains(sample: Sample, folder: Path) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Points (N, 2) and each kind of strain (N, C), where all of them exist."""
    path = folder / sample.file
    lines = [line for line in path.read_text("latin-1").splitlines() if re.match(r"\s*-?\d", line)]
    rows = np.loadtxt(lines, delimiter=sample.separator)
    reference = rows[:, sample.position] - (rows[:, sample.displacement] if sample.displacement else 0)
    projected = read(path)
    data = read(path, ReadOptions(plane="fit")) if sample.tilted else projected
    rows = rows[KDTree(reference).query(projected.points)[1]]
    spacing = np.median(KDTree(data.points).query(data.points, k=2)[0][:, 1])

    fields = {"vendor": rows[:, sample.strain]}
    matched = SmoothConfig(constrain="none", length=sample.length * spacing, robust=False)
    for name, config in (("default", SmoothConfig(constrain="none")), ("matched", matched)):
        result = smooth(data, config)
        gradient = result.deformation_gradient[0] - np.eye(2)
        small = (gradient[:, ROW, COLUMN] + gradient[:, COLUMN, ROW]) / 2
        fields[name] = small if sample.small_strain else result.strain[0]
    if sample.surface_window:
        fields["surface"] = surface_strain(projected, rows[:, (2, 5)], sample.surface_window)
    known = np.isfinite(np.hstack(list(fields.values()))).all(axis=1)
    return projected.points[known], {
        name: field[known, : len(sample.strain)] for name, field in fields.items()
    }


def surface_strain(data: Measurement, z_and_w: np.ndarray, size: int) -> np.ndarray:
    """(N, 3) Green-Lagrange strain along the measured surface, from the u, v read and the file's z, w."""
    both = Measurement(points=data.points, displacement=[data.displacement[0], z_and_w])
    in_plane, depth = strain_window(both, size=size).deformation_gradient
    z, w = np.split(depth - np.eye(2), 2, axis=1)
    before = np.concatenate([np.broadcast_to(np.eye(2), in_plane.shape), z], axis=1)
    after = np.concatenate([in_plane, z + w], axis=1)
    to_tangent_axes = np.linalg.inv(np.linalg.cholesky(np.eye(2) + np.nan_to_num(z.mT @ z)))
    strain = to_tangent_axes @ (after.mT @ after - before.mT @ before) @ to_tangent_axes.mT / 2
    return strain[:, ROW, COLUMN]


def agreement(theirs: np.ndarray, ours: np.ndarray) -> str:
    """The correlation of two (N,) fields, then the ratio of their root mean squares, ours over theirs."""
    return f"{np.corrcoef(theirs, ours)[0, 1]:.2f}, {np.linalg.norm(ours) / np.linalg.norm(theirs):.2f}"


def draw(panels: np.ndarray, name: str, points: np.ndarray, fields: dict[str, np.ndarray]) -> None:
    """The vendor's fields beside ours at a matched gauge length, each pair on one colour scale."""
    for panel in panels:
        panel.set_axis_off()
    for c, pair in zip(range(fields["vendor"].shape[1]), panels.reshape(-1, 2), strict=False):
        low, high = np.percentile(fields["vendor"][:, c], [2, 98])
        for panel, kind, who in zip(pair, ("vendor", "matched"), (name, "ours"), strict=True):
            dots = panel.scatter(*points.T, c=fields[kind][:, c], s=5e4 / len(points), vmin=low, vmax=high)
            panel.set_title(f"{COMPONENTS[c]}, {who}")
        panel.figure.colorbar(dots, ax=panel)


def main(folder: Path, /, figure: Path | None = None) -> None:
    """Print the comparison as a Markdown table, with mean strains in units of 0.001."""
    warnings.simplefilter("ignore", PgsWarning)  # The stereo samples are known to be tilted and curved.
    print("| Export | Strain | Vendor's mean | Our mean | Default | Matched | With z and w |")
    print("|---" * 7 + "|")
    page = Figure(figsize=(18, 3.2 * len(SAMPLES)), layout="constrained")
    for sample, panels in zip(SAMPLES, page.subplots(len(SAMPLES), 6), strict=True):
        points, fields = strains(sample, folder)
        for c, theirs in enumerate(fields["vendor"].T):
            means = [f"{1e3 * fields[kind][:, c].mean():.3f}" for kind in ("vendor", "default")]
            kinds = ("default", "matched", "surface")
            scores = [agreement(theirs, fields[kind][:, c]) if kind in fields else "" for kind in kinds]
            print("|", " | ".join([sample.name * (c == 0), COMPONENTS[c], *means, *scores]), "|", flush=True)
        draw(panels, sample.name, points, fields)
    if figure:
        page.savefig(figure, dpi=80)


if __name__ == "__main__":
    tyro.cli(main)
