"""Simulated specimens in two groups, as a lab's folders of marker tracks and force logs."""

from pathlib import Path

import numpy as np

import pgs_jax as pgs
from pgs_jax.materials.energies import ENERGIES

GROUPS = {"healthy": {"C10": 20.0, "k1": 150.0, "k2": 6.0}, "treated": {"C10": 35.0, "k1": 320.0, "k2": 9.0}}
RATIOS = ((1, 1), (1, 0.5), (0.5, 1))
MARKERS = np.array([[-2.5, -2.5], [-2.5, 2.5], [2.5, -2.5], [2.5, 2.5]])


def stretches(frames: int = 20) -> np.ndarray:
    """(3 frames, 2) three ramps to 1.2."""
    return 1 + 0.2 * np.concatenate([np.outer(np.linspace(0, 1, frames), ratio) for ratio in RATIOS])


def write_specimen(folder: Path, law: pgs.Law, thickness: float, rng: np.random.Generator) -> None:
    """A 10 mm square whose edges are loaded evenly."""
    stretch = stretches()
    seen = stretch[:, None] * MARKERS + rng.normal(0, 0.001, (len(stretch), 4, 2))
    force = np.einsum("tii->ti", law.stress(stretch[..., None] * np.eye(2))) * 1e-3 * 10 * thickness
    force += rng.normal(0, 0.0005 * force.max(), force.shape)
    labels = np.repeat([f"{x:g}:{y:g}" for x, y in RATIOS], len(stretch) // len(RATIOS))
    folder.mkdir(parents=True)
    rows = [
        f"{t},{t / 5},{n},{x:.5f},{y:.5f}" for t, frame in enumerate(seen) for n, (x, y) in enumerate(frame)
    ]
    (folder / "markers.csv").write_text("\n".join(["frame,time (s),marker,x (mm),y (mm)", *rows]) + "\n")
    rows = [
        f"{t / 5},{label},{x:.6f},{y:.6f}"
        for t, (label, (x, y)) in enumerate(zip(labels, force, strict=True))
    ]
    (folder / "forces.csv").write_text("\n".join(["time (s),protocol,fx (N),fy (N)", *rows]) + "\n")


def write_batch(
    root: Path, count: int, broken: tuple[int, ...] = (), seed: int = 0
) -> dict[str, list[pgs.Law]]:
    """Folders and specimens.csv. Returns each group's true laws, without those of the broken specimens."""
    rng, truth = np.random.default_rng(seed), {name: [] for name in GROUPS}
    rows = ["folder,name,group,thickness"]
    for number in range(count):
        group, thickness = list(GROUPS)[number % 2], round(rng.uniform(0.3, 0.7), 2)
        parameters = {name: value * rng.lognormal(0, 0.3) for name, value in GROUPS[group].items()}
        law = pgs.Law(energy=ENERGIES["holzapfel"], parameters=parameters | {"kappa": 0.1, "angle": 0.0})
        write_specimen(root / f"test{number}", law, thickness, rng)
        if number in broken:
            (root / f"test{number}" / "markers.csv").write_bytes(rng.bytes(500))
        else:
            truth[group].append(law)
        rows.append(f"test{number},S{number:02d},{group},{thickness}")
    (root / "specimens.csv").write_text("\n".join(rows) + "\n")
    return truth


def group_error(law: pgs.Law, members: list[pgs.Law]) -> float:
    """Against the mean of the true stresses, on the tested paths."""
    gradient = stretches()[..., None] * np.eye(2)
    mean = np.mean([each.stress(gradient) for each in members], axis=0)
    return float(np.linalg.norm(law.stress(gradient) - mean) / np.linalg.norm(mean))
