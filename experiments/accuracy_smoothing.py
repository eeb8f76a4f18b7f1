"""Strain error of the default smoothing against the truth, beside the best strain window and the paper's PGS.

The best window is picked for each case with the truth in hand, from sizes 3 to 21 and orders 1 and 2.
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.ndimage
import tyro

import pgs_jax as pgs


@dataclass(frozen=True)
class Flags:
    data: tyro.conf.Positional[Path]
    """A folder with NAME.npz, NAME_noise_only.npz and NAME_truth.npz on square grids."""
    specimens: tuple[str, ...] = ("sheet", "leaflet")
    only: str = ""
    """Run the cases whose name holds this."""
    seed: int = 0


def error(result: pgs.Smoothed, truth: np.ndarray) -> float:
    return 1e3 * float(np.sqrt(np.nanmean((result.strain - truth) ** 2)))


def best_window(data: pgs.Measurement, truth: np.ndarray) -> float:
    windows = (
        pgs.strain_window(data, size=size, order=order) for size in range(3, 22, 2) for order in (1, 2)
    )
    return min(error(window, truth) for window in windows)


def correlated(shape: tuple[int, ...], kind: str, width: float, rng: np.random.Generator) -> np.ndarray:
    """Unit noise (F, N, 2) on a square grid, blurred as overlapping subsets blur it."""
    side, margin = round(shape[1] ** 0.5), 10
    white = rng.normal(size=(shape[0], side + 2 * margin, side + 2 * margin, 2))
    blur = scipy.ndimage.uniform_filter if kind == "box" else scipy.ndimage.gaussian_filter
    noise = blur(white, width, axes=(1, 2))[:, margin:-margin, margin:-margin].reshape(shape)
    return noise / noise.std()


def cases(
    measured: np.ndarray, exact: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[str, np.ndarray]]:
    noise = measured - exact
    yield "noise only", measured
    yield "noise x 10", exact + 10 * noise
    yield "noise / 10", exact + noise / 10
    for kind, width in (("box", 3), ("box", 5), ("Gaussian", 1), ("Gaussian", 2)):
        yield f"correlated, {kind} {width}", exact + noise.std() * correlated(exact.shape, kind, width, rng)
    draw = rng.uniform(size=exact.shape[:2])[..., None]
    wild = noise.std() * 10 ** rng.uniform(1, 3, size=draw.shape) * rng.normal(size=exact.shape)
    yield "10% lost, 1% wild", np.where(draw < 0.1, np.nan, measured + wild * (draw > 0.99))


def main(flags: Flags) -> None:
    print(
        "| Specimen | Case | Default | Compared with | Its error | Ratio | 95% coverage |",
        "|---" * 7 + "|",
        sep="\n",
    )
    for name in flags.specimens:
        plain, truth = (pgs.load(flags.data / f"{name}_{kind}.npz") for kind in ("noise_only", "truth"))

        def row(
            case: str, result: pgs.Smoothed, strain: np.ndarray, rival: str, its: float, name: str = name
        ) -> None:
            known = np.isfinite(result.strain)
            covered = np.mean((np.abs(result.strain - strain) < 1.96 * result.strain_std)[known])
            own = error(result, strain)
            print(
                f"| {name} | {case} | {own:.2f} | {rival} | {its:.2f} | {own / its:.2f} | {covered:.0%} |",
                flush=True,
            )

        for case, values in cases(plain.displacement, truth.displacement, np.random.default_rng(flags.seed)):
            data = dataclasses.replace(plain, displacement=values)
            if flags.only not in case:
                continue
            if "lost" in case:
                row(
                    case, pgs.smooth(data), truth.strain, "clean data", error(pgs.smooth(plain), truth.strain)
                )
                continue
            row(case, pgs.smooth(data), truth.strain, "best window", best_window(data, truth.strain))
            if case in ("noise only", "correlated, box 3", "correlated, Gaussian 1"):
                for frame in (4, 29):
                    one, strain = data.select(frames=[frame]), truth.strain[[frame]]
                    row(
                        f"{case}, frame {frame} alone",
                        pgs.smooth(one),
                        strain,
                        "best window",
                        best_window(one, strain),
                    )
        if flags.only in "with artefacts":
            data = pgs.load(flags.data / f"{name}.npz")
            paper = pgs.smooth(data, pgs.SmoothConfig(preset="paper"))
            row("with artefacts", pgs.smooth(data), truth.strain, "paper preset", error(paper, truth.strain))


if __name__ == "__main__":
    main(tyro.cli(Flags, description=__doc__))
