"""A known deformation, and the means to write it as other programs would."""

import numpy as np

GRID = np.stack(np.meshgrid(100.0 + 10 * np.arange(5), 200.0 + 10 * np.arange(4)), axis=-1).reshape(-1, 2)
GRADIENT = np.array([[0.125, 0.03125], [-0.0625, 0.25]])


def motion(step, points=GRID):
    """Large enough to move points past their neighbours, and exact in binary."""
    return step * ((points - 90) @ GRADIENT.T + [1.5, -0.75])


def series(*steps):
    return np.stack([motion(step) for step in steps])


def write(path, header, rows, *, separator=",", above=(), end="", encoding="utf-8"):
    lines = [*above, *([header] if header else []), *(separator.join(map(str, row)) + end for row in rows)]
    path.write_bytes(("\n".join(lines) + "\n").encode(encoding))
    return path


def long_rows(*steps):
    return [[step, *point, *moved] for step in steps for point, moved in zip(GRID, motion(step), strict=True)]


def plain_table(path, *steps):
    return write(path, "frame,x [mm],y [mm],u [mm],v [mm]", long_rows(*steps))


def assert_field(data, displacement, points=GRID, atol=1e-9):
    """The same points, in any order, with the same displacements and the same lost ones."""
    assert data.points.shape == points.shape
    ours, theirs = (np.lexsort(np.round(values, 2).T) for values in (data.points, points))
    np.testing.assert_allclose(data.points[ours], points[theirs], rtol=0, atol=atol)
    np.testing.assert_allclose(data.displacement[:, ours], displacement[:, theirs], rtol=0, atol=atol)


def without(displacement, frame, point):
    displacement = displacement.copy()
    displacement[frame, point] = np.nan
    return displacement
