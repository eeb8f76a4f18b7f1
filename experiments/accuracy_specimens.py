"""The default smoothing on specimens with holes, cracks, necks, preloads and curved surfaces.

All are simulated. The best window is picked for each case with the truth in hand, from sizes 3 to 21 and
orders 1 and 2. A value is confidently wrong if it is off by more than both 0.01 and 5 `strain_std`.
"""

import runpy
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tyro
from scipy.spatial.transform import Rotation

import pgs_jax as pgs
from pgs_jax.kinematics import green_lagrange, principal


class Errors(NamedTuple):
    rms: float
    over_window: float
    confidently_wrong: float
    missing: float
    coverage: float


def errors(data: pgs.Measurement, truth: np.ndarray, frames=slice(None), sizes=range(3, 22, 2)) -> Errors:
    """Of the default smoothing, against some frames' true strain (F, N, 3); NaN is not scored."""
    result, scored = pgs.smooth(data).select(frames=frames), np.isfinite(truth)
    miss, spread = np.abs(result.strain - truth)[scored], result.strain_std[scored]
    windows = (
        pgs.strain_window(data.select(frames=frames), size=size, order=order)
        for size in sizes
        for order in (1, 2)
    )
    rms = np.sqrt(np.nanmean(miss**2))
    best = min(np.sqrt(np.nanmean((window.strain - truth) ** 2)) for window in windows)
    wrong, covered = (
        np.mean((miss > 0.01) & (miss > 5 * spread)),
        np.mean((miss < 1.96 * spread)[~np.isnan(miss)]),
    )
    return Errors(rms, rms / best, wrong, np.isnan(miss).mean(), covered)


def situation(
    recipes: dict, name: str, degrees: float = 0, gain: float = 1
) -> tuple[pgs.Measurement, np.ndarray]:
    """One of situations.py's cases with its true strain, turned, moved off the grid's lines and scaled."""
    field, tips, lost = recipes["SITUATIONS"][name]
    turn, shift = np.exp(1j * np.radians(degrees)), degrees * (0.003 + 0.005j)
    turned = recipes["turned"](field, degrees)

    def moved(x, y, t):
        return tuple(gain * part for part in turned(x - shift.real, y - shift.imag, t))

    def moved_lost(x, y):
        own = (x + 1j * y - shift) / turn
        return lost(own.real, own.imag)

    tips = [(tip.real, tip.imag) for tip in (complex(*each) * turn + shift for each in tips)]
    displacement, strain = recipes["make"](moved, tips, lost and moved_lost, seed=round(degrees))
    return pgs.Measurement(points=recipes["POINTS"], displacement=displacement, source="simulated"), strain


def specimen(folder: Path, name: str) -> tuple[pgs.Measurement, np.ndarray, np.ndarray]:
    """The data, its true strain, and the frames that have one."""
    truth = np.load(folder / f"{name}_truth.npz")
    return (
        pgs.load(folder / f"{name}.npz"),
        green_lagrange(truth["deformation_gradient"] - np.eye(2)),
        truth["frames"],
    )


def inflating(
    shape: str, side: int = 30, frames: int = 20, noise: float = 0.002
) -> tuple[pgs.Measurement, np.ndarray]:
    """A tilted dome or cylinder that swells by 15% while it turns by 27 degrees; its principal strains (F, 1,
    2).
    """
    x, y = np.mgrid[-5 : 5 : side * 1j, -5 : 5 : side * 1j].reshape(2, -1)
    z, growth = (
        (np.sqrt(81 - x * x - y * y), [0.15] * 3)
        if shape == "dome"
        else (np.sqrt(36 - x * x), [0.15, -0.03, 0.15])
    )
    body, tilt, loads = (
        np.column_stack([x, y, z]),
        Rotation.from_rotvec([0.2, 0.1, 0.3]),
        np.linspace(0, 1, frames),
    )
    stretches = 1 + np.outer(loads, growth)
    places = [
        (Rotation.from_rotvec(load * np.array([0.3, -0.3, 0.2])) * tilt).apply(body * own)
        for load, own in zip(loads, stretches, strict=True)
    ]
    rng = np.random.default_rng(0)
    motion = np.array(places) - tilt.apply(body) + rng.normal(0, noise, (frames, *body.shape))
    start = tilt.apply(body) + rng.normal(0, noise, body.shape)
    data = pgs.Measurement(
        points=start[:, :2], z=start[:, 2], displacement=motion[..., :2], w=motion[..., 2], source="simulated"
    )
    return data, (stretches[:, None, :2] ** 2 - 1) / 2


def rows(
    data: Path, turns: tuple[float, ...], gains: tuple[float, ...]
) -> Iterator[tuple[str, list[Errors]]]:
    for name in ("plate", "cruciform"):
        yield name, [errors(*specimen(data / "specimens", name))]
    recipes = runpy.run_path(str(data / "situations.py"))
    variations = [(0, 1), *zip(turns, gains, strict=True)]
    for name in recipes["SITUATIONS"]:
        yield (
            name.replace("_", " "),
            [errors(*situation(recipes, name, *each), sizes=(3, 5, 7, 9, 13, 21)) for each in variations],
        )


def main(
    data: Path, /, turns: tuple[float, ...] = (20, 45, 77), gains: tuple[float, ...] = (1, 0.5, 2)
) -> None:
    """Print a Markdown table. DATA holds specimens/ and situations.py; a variation is a turn and a gain."""
    warnings.simplefilter("ignore", pgs.PgsWarning)
    print(
        "| Case | Error | Over the best window | Worst variation | Confidently wrong | NaN | Coverage |",
        "|---" * 7 + "|",
        sep="\n",
    )
    for name, (plain, *others) in rows(data, turns, gains):
        worst = Errors(*np.max([plain, *others], axis=0))
        variation = f"{max(each.over_window for each in others):.2f}" if others else ""
        print(
            f"| {name} | {1e3 * plain.rms:.2f} | {plain.over_window:.3f} | {variation} "
            f"| {worst.confidently_wrong:.2%} | {worst.missing:.1%} | {plain.coverage:.0%} |",
            flush=True,
        )
    for shape in ("dome", "cylinder"):
        measured, truth = inflating(shape)
        miss = principal(pgs.smooth(measured).strain)[..., :2] - truth
        print(f"\nPrincipal strain of the {shape}: RMS error {np.sqrt(np.nanmean(miss**2)):.4f}")


if __name__ == "__main__":
    tyro.cli(main, description=__doc__)
