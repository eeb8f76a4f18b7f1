"""Simulated pictures under closed-form motions, drawn without the product's code."""

import numpy as np
from scipy import ndimage

SIZE, CENTRE = 320, 160.0
PIXELS = np.stack(np.meshgrid(np.arange(SIZE), np.arange(SIZE)), axis=-1).astype(float)


def pattern(seed=0, blur=1.6, contrast=90):
    """Grey levels at material positions (..., 2), which repeat far outside the picture."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(512, 512)), blur, mode="wrap")
    spline = ndimage.spline_filter(noise / noise.std(), 5, mode="grid-wrap")
    return lambda X: (
        125
        + contrast
        * np.tanh(
            0.8
            * ndimage.map_coordinates(
                spline, np.moveaxis(X, -1, 0), order=5, mode="grid-wrap", prefilter=False
            )
        )
    )


def motion(stretch=(1, 1), turn=0, shift=(0, 0), wave=0.0):
    """A pair of maps: to the picture, and back. A wave of shear comes first, so the inverse is exact."""
    cos, sin = np.cos(np.radians(turn)), np.sin(np.radians(turn))
    F = np.array([[cos, -sin], [sin, cos]]) * stretch

    def sheared(X, sign):
        return X + sign * wave * np.sin(X[..., 1:] / 25) * [1, 0]

    return (
        lambda X: (sheared(X, 1) - CENTRE) @ F.T + CENTRE + shift,
        lambda x: sheared((x - CENTRE - shift) @ np.linalg.inv(F).T + CENTRE, -1),
    )


def plate(half=(70, 90), hole=0):
    """How far material positions lie inside it."""
    return lambda X: np.minimum(
        (half - np.abs(X - CENTRE)).min(-1), np.linalg.norm(X - CENTRE, axis=-1) - hole if hole else np.inf
    )


def draw(motions, inside=plate(), texture=None, background=15.0, noise=1.5, seed=0):  # noqa: B008
    texture, rng = texture or pattern(seed), np.random.default_rng(seed)
    pictures = []
    for _, back in motions:
        X = back(PIXELS)
        cover = np.clip(inside(X) + 0.5, 0, 1)
        pictures.append(cover * texture(X) + (1 - cover) * background + rng.normal(0, noise, cover.shape))
    return np.array(pictures)


def as_bytes(pictures):
    return np.clip(np.rint(pictures), 0, 255).astype(np.uint8)


def misses(data, motions):
    """(F, N) distance from the truth, in pixels."""
    truth = np.array([forward(data.points) - data.points for forward, _ in motions])
    return np.linalg.norm(data.displacement - truth, axis=2)


def ramp(frames, stretch=(1.2, 0.95), turn=0, shift=(0, 0), wave=2.0):
    shares = np.linspace(0, 1, frames)
    return [motion(np.power(stretch, s), s * turn, np.multiply(shift, s), s * wave) for s in shares]
