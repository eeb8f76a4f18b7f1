"""The tracker on measured photographs, and `pgs run` on simulated folders as cameras fill them.

The masks and the landmarks are read only to score the tracks.
"""

import contextlib
import importlib
import io
import sys
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tyro
from PIL import Image
from scipy import ndimage
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import KDTree

import pgs_jax as pgs
from pgs_jax.cli.main import main as command

RIM = 25


@dataclass(frozen=True)
class Flags:
    data: tyro.conf.Positional[Path]
    """The folder of reference data."""
    photos: bool = True
    """Score the measured photographs."""
    seed: int = 0
    """Of the simulated folders."""
    size: float = 1.0
    """Scales their marks and their faults."""


def skin(photos: Path) -> None:
    landmarks = np.loadtxt(photos / "skin_landmarks.csv", delimiter=",", skiprows=1)
    data = pgs.track(photos / "skin", pgs.ReadOptions(reference_frame=-1))
    found = LinearNDInterpolator(data.points, data.displacement[0])(landmarks[:, :2])
    distance = np.linalg.norm(found - landmarks[:, 2:], axis=1)
    print(f"skin: {np.isfinite(distance).mean():.0%} of the landmarks are covered,", end=" ")
    print(f"and 90% of those lie within {np.nanquantile(distance, 0.9):.2f} px.", end=" ")
    print(f"The drift reported is {np.sqrt(np.nanmean(data.drift[0] ** 2)):.2f} px.", flush=True)


def region(photos: Path, name: str) -> None:
    specimen = np.asarray(Image.open(photos / f"{name}_specimen.png").convert("L")) > 127
    inner = np.argwhere(ndimage.distance_transform_edt(specimen) > RIM)[::7, ::-1]
    data = pgs.track(photos / name)
    step = KDTree(data.points).query(data.points, 2)[0][:, 1].min()
    covered = np.mean(KDTree(data.points[~data.lost[-1]]).query(inner)[0] <= step)
    off = 1 - specimen[tuple(data.points.astype(int).T[::-1])].mean()
    print(f"{name}: subset {data.subset:g} px, {covered:.0%} covered in the last image,", end=" ")
    print(f"{off:.1%} of the points off it.")
    if name == "hourglass":
        print(f"hourglass: the neck's E11 is {np.nanmax(pgs.smooth(data).strain[-1, :, 0]):.2f}.", flush=True)


def camera_folders(flags: Flags) -> None:
    sys.path.append(str(flags.data / "images"))
    stretch, modulus = np.linspace(1.05, 1.3, 6), 100.0
    print("| Folder | Largest error in stress |", "|---|---|", sep="\n")
    with tempfile.TemporaryDirectory() as folder:
        cases = importlib.import_module("cameras").write(folder, modulus, flags.seed, flags.size)
        for name, given in cases.items():
            output, said = Path(folder) / "out", io.StringIO()
            with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
                command(["run", str(Path(folder) / name), "-o", str(output), *given.split()])
            if not (output / name / "law.json").exists():
                print(f"| {name} | no law: {said.getvalue().strip()} |")
                continue
            along = int(name == "phone_upright")
            gradient = np.array([np.diag(np.roll([each, each**-0.5], along)) for each in stretch])
            stress = pgs.load_law(output / name / "law.json").stress(gradient)[:, along, along]
            error = np.abs(stress / (2 * modulus * (stretch - stretch**-2)) - 1).max()
            print(f"| {name} | {error:.1%} |", flush=True)


def main(flags: Flags) -> None:
    warnings.simplefilter("ignore", pgs.PgsWarning)
    if flags.photos:
        skin(flags.data / "photos")
        for name in ("hourglass", "slot"):
            region(flags.data / "photos", name)
    camera_folders(flags)


if __name__ == "__main__":
    main(tyro.cli(Flags, description=__doc__))
