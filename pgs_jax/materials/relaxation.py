"""A Prony series over any material, after Simo (1987).

A term is a strength, its share of the relaxed stiffness, and a time in seconds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from pgs_jax.errors import PgsError
from pgs_jax.materials.material import Inelastic, Material, State
from pgs_jax.materials.tensors import Array, determinant, inner, inverse, namespace, product


class Memory(NamedTuple):
    """The state of a relaxing point."""

    underlying: State
    """That of the material under the series."""
    last: Array
    """(4,) its stress, as `pulled_back` gives it."""
    terms: Array
    """(M, 4) what each term remembers of that stress's changes."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Relaxing(Inelastic):
    """Each term remembers the changes of another material's stress, with a weight that fades.

        S(t) = S0(t) + sum_i strength_i integral exp(-(t - s) / time_i) dS0(s)

    S0 is that material's second Piola-Kirchhoff stress. If it is incompressible, only the deviatoric part
    is remembered, and a pressure keeps the sheet's faces free, as in FEBio's `uncoupled viscoelastic`.
    """

    strengths: Any
    """(M,)"""
    times: Any
    """(M,)"""

    def initial_state(self) -> Memory:
        return Memory(self.material.initial_state(), np.zeros(4), np.zeros((len(self.times), 4)))

    def update(self, state: Memory, F: jax.Array, time_step: ArrayLike) -> tuple[jax.Array, Memory]:
        elastic, underlying = self.material.update(state.underlying, F, time_step)
        now = pulled_back(elastic, F, self.incompressible)
        kept, gained = fading(jnp.asarray(time_step, F.dtype), self.times)
        terms = kept[:, None] * state.terms + gained[:, None] * (now - state.last)[None]
        remembered = jnp.sum(self.strengths[:, None] * terms, axis=0)
        return elastic + pushed_forward(remembered, F), Memory(underlying, now, terms)


def relaxing(material: Material, terms: np.ndarray) -> Material:
    """A material under terms (M, 2), or as it is if there are none."""
    return Relaxing(material, terms[:, 0], terms[:, 1]) if len(terms) else material


def pulled_back(stress: jax.Array, F: jax.Array, deviatoric: bool) -> jax.Array:
    """(4,) components 11, 22, 12 and 33 of F^-1 tau F^-T, from P and F (2, 2).

    tau is the Kirchhoff stress, or its deviatoric part.
    """
    back, mean = inverse(F), inner(stress, F) * (deviatoric / 3)
    plane = product(back, stress - mean * back.T)
    return jnp.array([plane[0, 0], plane[1, 1], plane[0, 1], -mean * determinant(F) ** 2])


def pushed_forward(memory: jax.Array, F: jax.Array) -> jax.Array:
    """P (2, 2) of such components (4,), with no stress across the thickness."""
    xx, yy, xy, across = memory
    return product(F, jnp.array([[xx, xy], [xy, yy]])) - across / determinant(F) ** 2 * inverse(F).T


def fading(steps: Array, time: Array) -> tuple[Array, Array]:
    """What is left after each step: of the memory before it, and of a change spread evenly over it."""
    xp = namespace(steps, time)
    finite = steps < np.inf  # an infinite step is kept out of the quotient, whose derivative would be NaN
    lengths = xp.maximum(xp.where(finite, steps, 0) / time, 1e-12)
    return xp.where(finite, xp.exp(-lengths), 0), xp.where(finite, -xp.expm1(-lengths) / lengths, 0)


def shares_of(terms: np.ndarray) -> np.ndarray:
    """(M, 2) with each strength as a share of the instantaneous stiffness."""
    return terms / [1 + terms[:, 0].sum(), 1]


def terms_of(shares: np.ndarray) -> np.ndarray:
    """The reverse of `shares_of`."""
    return shares / [1 - shares[:, 0].sum(), 1]


def checked_relaxation(shares: Sequence[Sequence[float]]) -> tuple[tuple[float, float], ...]:
    """Pairs of a share of the instantaneous stiffness and a time, as a file gave them."""
    if not all(share >= 0 and 0 < time < np.inf for share, time in shares) or sum(g for g, _ in shares) >= 1:
        raise PgsError("relaxation needs pairs [g, tau], with positive times and shares that sum to under 1.")
    return tuple((share, time) for share, time in shares)
