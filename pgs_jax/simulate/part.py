"""A part for the demo and the benchmarks to predict: a strip with a hole, in quadratic triangles."""

import numpy as np
from scipy.spatial import Delaunay

from pgs_jax.meshes import Mesh

LENGTH, WIDTH, RADIUS = 24.0, 10.0, 2.0


def strip_with_a_hole(nodes: int) -> Mesh:
    """With about so many nodes, and the sets FIXED and PULLED at its ends."""
    step, centre = 2 * np.sqrt((LENGTH * WIDTH - np.pi * RADIUS**2) / nodes), np.array([LENGTH, WIDTH]) / 2
    x, y = (np.linspace(0, side, round(side / step) + 1) for side in (LENGTH, WIDTH))
    grid = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    angles = np.linspace(0, 2 * np.pi, round(2 * np.pi * RADIUS / step), endpoint=False)
    rim = centre + RADIUS * np.column_stack([np.cos(angles), np.sin(angles)])
    points = np.r_[grid[np.hypot(*(grid - centre).T) > RADIUS + step / 2], rim]
    corners = Delaunay(points).simplices
    corners = corners[np.hypot(*(points[corners].mean(axis=1) - centre).T) > RADIUS]

    sides = np.sort(np.stack([corners, np.roll(corners, -1, axis=1)], axis=-1).reshape(-1, 2), axis=1)
    sides, middles = np.unique(sides, axis=0, return_inverse=True)
    cells = np.column_stack([corners, len(points) + middles.reshape(-1, 3)])
    points = np.r_[points, points[sides].mean(axis=1)]
    ends = {"FIXED": np.flatnonzero(points[:, 0] == 0), "PULLED": np.flatnonzero(points[:, 0] == LENGTH)}
    return Mesh(points=points, cells=[cells], sets=ends)


def as_abaqus_input(strip: Mesh) -> str:
    """The text of its .inp file."""
    lines = ["*NODE", *(f"{k}, {x:.10g}, {y:.10g}" for k, (x, y) in enumerate(strip.points.tolist(), 1))]
    lines.append("*ELEMENT, TYPE=CPS6, ELSET=PART")
    lines += [", ".join(map(str, [k, *nodes])) for k, nodes in enumerate((strip.cells[0] + 1).tolist(), 1)]
    for name in ("FIXED", "PULLED"):
        lines += [f"*NSET, NSET={name}", *map(str, strip.sets[name] + 1)]
    return "\n".join(lines) + "\n"
