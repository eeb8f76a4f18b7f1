"""A Prony series over any energy, after Simo (1987), as FEBio's `uncoupled viscoelastic` has it. Host code.

The elastic law's deviatoric Cauchy stress is pulled back, and each term remembers its changes with a fading
weight. That memory is pushed forward again, under the pressure that frees the membrane's faces.

A term is a strength, its share of the relaxed stiffness, and a time in seconds. Tensors have their indices
first, and a history runs along the last axis.
"""

import numpy as np
import scipy.linalg.lapack

from pgs_jax.materials.tensors import determinant, inverse, product


def relaxing_stress(
    elastic: np.ndarray, gradient: np.ndarray, terms: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """P (2, 2, ..., T) from the relaxed law's, under F of that shape, for terms (M, 2).

    `steps` (T,) are the seconds since the frame before; after an infinite one the material is relaxed.
    """
    if not len(terms):
        return elastic
    changes = np.diff(deviator := pulled_back(elastic, gradient), prepend=deviator[..., :1])
    memory = sum(strength * faded(changes, steps, time) for strength, time in terms)
    return elastic + pushed_forward(np.asarray(memory), gradient)


def pulled_back(stress: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """(4, ...) components 11, 22, 12 and 33 of F^-1 dev(sigma) F^-T, from P and F (2, 2, ...)."""
    back, mean = inverse(gradient), np.einsum("ij...,ij...->...", stress, gradient) / 3
    plane = product(back, stress - mean * back.swapaxes(0, 1))
    return np.array([plane[0, 0], plane[1, 1], plane[0, 1], -mean * determinant(gradient) ** 2])


def pushed_forward(memory: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """P (2, 2, ...) of such components (4, ...), with no stress across the thickness."""
    xx, yy, xy, across = memory
    pressure = across / determinant(gradient) ** 2
    return product(gradient, np.array([[xx, xy], [xy, yy]])) - pressure * inverse(gradient).swapaxes(0, 1)


def fading(steps: np.ndarray, time: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What is left after each step: of the memory before it, and of a change spread evenly over it."""
    lengths = np.maximum(steps / time, 1e-12)
    return np.exp(-lengths), -np.expm1(-lengths) / lengths


def faded(changes: np.ndarray, steps: np.ndarray, time: float) -> np.ndarray:
    """(..., T) the sum of all changes (..., T) so far, each faded by exp(-its age / time)."""
    of_memory, of_change = fading(steps, time)
    # memory[t] - of_memory[t] memory[t - 1] = of_change[t] changes[t] is a lower bidiagonal system.
    bands = np.stack([np.ones(len(steps)), -np.roll(of_memory, -1)])
    gains = (changes * of_change).reshape(-1, len(steps)).T
    solved = scipy.linalg.lapack.dtbtrs(bands, gains, uplo="L", diag="U", overwrite_b=True)[0]
    return solved.T.reshape(changes.shape)


def shares_of(terms: np.ndarray) -> np.ndarray:
    """(M, 2) with each strength as a share of the instantaneous stiffness."""
    return terms / [1 + terms[:, 0].sum(), 1]


def terms_of(shares: np.ndarray) -> np.ndarray:
    """The reverse of `shares_of`."""
    return shares / [1 - shares[:, 0].sum(), 1]
