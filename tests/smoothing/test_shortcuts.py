"""What makes smoothing fast changes no result: iteration around gaps, threads and padding."""

import threading

import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse.linalg

import pgs_jax as pgs
from pgs_jax import threads
from pgs_jax.rk.basis import Basis
from pgs_jax.rk.roughness import roughness
from pgs_jax.smoothing.auto import noise
from pgs_jax.smoothing.auto.gaps import fit_around_gaps
from pgs_jax.smoothing.auto.smoother import Smoother
from pgs_jax.smoothing.batching import hold, size_class
from tests.smoothing.fields import dented

NOISE = 0.01


def grid(side):
    return np.mgrid[:side, :side].reshape(2, -1).T.astype(float)


def waves(points):
    return 0.05 * points + np.sin(points[:, ::-1] * 3 / points.max())


@pytest.mark.parametrize("gap", [0, 7], ids=["scattered", "and a wide gap"])
def test_lost_points_are_fitted_as_by_a_direct_solve(x64, monkeypatch, gap):
    points, rng = grid(21), np.random.default_rng(0)
    basis = Basis.with_spacing(points, 1.4)
    smoother = Smoother(points, basis, 1.0, 2)
    trusted = (rng.random((6, len(points))) > 0.1) & (np.linalg.norm(points - 3, axis=1) >= gap)
    measured = np.where(trusted[..., None], waves(points) + rng.normal(0, NOISE, (6, *points.shape)), np.nan)
    if not gap:
        monkeypatch.setattr(smoother, "solve", None)  # no frame may need a factorisation of its own
    found = smoother.values(fit_around_gaps(smoother, smoother.filling_level, measured, trusted))

    used = smoother.mass > 1e-6
    penalty = roughness(basis, used, smoother.crossover**2)
    for fit, values, kept in zip(found, measured, trusted, strict=True):
        phi = smoother.matrix[kept]
        matrix = (phi.T @ phi + smoother.weights[smoother.filling_level] * penalty).tocsc()
        exact = smoother.matrix @ scipy.sparse.linalg.spsolve(matrix, phi.T @ values[kept])
        assert np.abs(fit - exact)[kept].max() < 0.01 * NOISE and np.abs(fit - exact).max() < NOISE


def test_a_large_quiet_signal_gives_no_outliers():
    points, loads, quiet = grid(140), np.linspace(0.2, 1, 10)[:, None, None], NOISE / 10
    truth = loads * (0.05 * points + 2 * np.sin(points[:, ::-1] * 8 / 139))
    values = truth + np.random.default_rng(0).normal(0, quiet, truth.shape)
    result = pgs.smooth(
        pgs.Measurement(points=points, displacement=values), pgs.SmoothConfig(constrain="none")
    )
    assert np.std(result.displacement - truth) < 0.1 * quiet and not result.outlier.any()


def test_threads_change_no_number(monkeypatch):
    data = dented(loads=np.linspace(0.05, 1, 18), protocol=list("abc") * 6, load_ratio=[[1, 0.5]] * 18)
    together = pgs.smooth(data)
    monkeypatch.setattr(threads, "_MOST", 1)
    np.testing.assert_equal(vars(together), vars(pgs.smooth(data)))


def test_an_error_in_one_task_stops_the_others():
    running, stopped = threading.Event(), []

    def work(task):
        if task == 0:
            running.wait(10)
            raise pgs.PgsError("bad frame")
        running.set()
        try:
            for _ in range(2000):
                threads.stop_if_abandoned()
                threading.Event().wait(0.01)
        except Exception:
            stopped.append(task)
            raise

    with pytest.raises(pgs.PgsError, match="bad frame"):
        list(threads.in_order(work, range(2), 2))
    assert stopped == [1]


def test_size_classes_hold_their_sizes_and_are_few():
    sizes = np.arange(1, 20_000)
    classes = np.array([size_class(size, 32) for size in sizes.tolist()])
    assert (classes >= sizes).all() and (classes <= np.maximum(1.25 * sizes, 32)).all()
    assert len(set(classes)) < 45


def test_held_frames_come_back_without_their_padding(x64):
    values = np.random.default_rng(0).normal(size=(7, 5, 2))
    held = hold(values, 3, 8, np.nan)
    np.testing.assert_array_equal(np.asarray(held), values)
    np.testing.assert_array_equal(held[np.array([6, 0, 4])], values[[6, 0, 4]])


@pytest.mark.parametrize("frames", [1, 12])
@pytest.mark.parametrize("shared", [0, 0.3, 0.6, 1])
def test_a_glance_at_two_patches_finds_the_noise_that_all_do(monkeypatch, frames, shared):
    points, rng = grid(30), np.random.default_rng(frames)
    white, blurred = rng.normal(0, NOISE, (2, frames, 30, 30, 2))
    blurred = 3 * scipy.ndimage.uniform_filter(blurred, (1, 3, 3, 1), mode="wrap")
    errors = np.sqrt(1 - shared) * white + np.sqrt(shared) * blurred
    values = np.linspace(1, 0.2, frames)[:, None, None] * waves(points) + errors.reshape(frames, -1, 2)
    glanced = noise.learn_noise(points, values, 1.0, None).correlation
    monkeypatch.setattr(noise, "_clearly_white", lambda *_: False)
    assert glanced == noise.learn_noise(points, values, 1.0, None).correlation
    assert shared not in (0, 1) or (glanced.shape == "white") == (shared == 0)


def test_roughness_of_polynomials_has_its_closed_form():
    basis = Basis.with_spacing(grid(8), 1.0)
    (x, y), side = basis.positions.T, len(basis.numbering)
    penalty = roughness(basis, np.ones(basis.size, bool), 0.25)
    for values, squared_derivative, blocks in (
        (x + 2 * y, 0, 0),
        (x * x, 0.25 * 4, side * (side - 2)),
        (x * y, 0.25 * 2, (side - 1) ** 2),
    ):
        assert values @ penalty @ values == pytest.approx(squared_derivative * blocks, abs=1e-8)
    cubic = x * x * y
    assert cubic @ roughness(basis, np.ones(basis.size, bool), 0) @ cubic == pytest.approx(
        3 * 4 * (side - 2) * (side - 1)
    )
