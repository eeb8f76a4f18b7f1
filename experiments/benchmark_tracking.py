"""Tracking speed beside pyvale's, on the same simulated pictures, subsets and cores.

Each runs in a fresh process, with its imports done and nothing cached, so our time includes compiling. Both
use a quadratic warp and cubic B-splines. Run it with nothing else on the machine.
"""

import contextlib
import importlib.util
import multiprocessing
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tyro
from benchmark_solver import peak_memory
from PIL import Image
from scipy import ndimage


@dataclass(frozen=True)
class Flags:
    pictures: tyro.conf.Positional[Path]
    """A folder of frame_N.png, as the reference data's speckle.py writes."""
    subset: int = 31
    step: int = 5


def loaded(flags: Flags) -> tuple[np.ndarray, np.ndarray]:
    """The pictures, and the specimen's mask."""
    from pgs_jax.tracking.silhouette import silhouette_of
    from pgs_jax.tracking.speckle import speckle_of

    paths = sorted(flags.pictures.glob("*.png"), key=lambda path: int(path.stem.rpartition("_")[2]))
    pictures = np.array([np.asarray(Image.open(path)) for path in paths])
    reference = pictures[0].astype(np.float32)
    return pictures, silhouette_of(reference, speckle_of(reference))


def ours(flags: Flags) -> tuple[float, int, float]:
    from pgs_jax import track

    pictures, _ = loaded(flags)
    start = time.perf_counter()
    data = track(pictures, subset=flags.subset, step=flags.step)
    return time.perf_counter() - start, int(np.sum(~data.lost[1:])), peak_memory()


def pyvale(flags: Flags) -> tuple[float, int, float]:
    pictures, mask = loaded(flags)
    seed = np.array(np.unravel_index(ndimage.distance_transform_edt(mask).argmax(), mask.shape))[::-1]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # importing it writes a log
        import pyvale.dic

        settings = {"subset_size": flags.subset, "subset_step": flags.step, "shape_function": "QUAD"}
        settings["incremental_update"] = "IMAGE"  # without it, its seed is lost at large stretch
        start = time.perf_counter()
        pyvale.dic.calculate_2d(
            pictures[0], pictures[1:], mask, seed.tolist(), **settings, max_displacement=128, print_level=0
        )
        seconds = time.perf_counter() - start
        tables = [np.genfromtxt(path, delimiter=",", skip_header=1) for path in Path().glob("*.csv")]
    return seconds, sum(int(np.isfinite(table[:, 2]).sum()) for table in tables), peak_memory()


def main(flags: Flags) -> None:
    print("| Tracker | Values found | Seconds | Values a second | Peak GB |", "|---" * 5 + "|", sep="\n")
    for tracker in [ours, pyvale] if importlib.util.find_spec("pyvale") else [ours]:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            seconds, values, memory = pool.apply(tracker, (flags,))
        print(
            f"| {tracker.__name__} | {values:,} | {seconds:.1f} | {values / seconds:,.0f} | {memory:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main(tyro.cli(Flags, description=__doc__))
