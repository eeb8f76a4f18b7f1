"""The virtual fields method: how far a stress is from equilibrium, and from the loads of a test.

No solve is needed, as the deformation is measured. A frame's R residuals are, in order:

    the virtual work under each of Q virtual fields that vanish at the edges, along x and then along y
    the same for S virtual fields that reach the free sides
    the mean stresses that the grips cannot carry: none, the shear, or the shear and the sideways stress
    the stress on each of K cross-sections, less the measured load

The functions are pure, and take NumPy's arrays or JAX's. Sizes and layout are those of `specimen.sample`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from pgs_jax.materials.tensors import Array, in_turned_axes, namespace, product, size_of
from pgs_jax.specimen.mounting import Mounting
from pgs_jax.specimen.sample import Sample, Sums, window_stress

FLOOR = 0.2
"""Of a frame's load. Added to the stress under a virtual field, so that unloaded corners count for little."""
_LEAST_TRACKED = 0.9
"""Of a cross-section whose load is compared."""


class Rows(NamedTuple):
    """Where each kind lies among a frame's residuals."""

    bumps: slice
    sides: slice
    loads: slice

    @classmethod
    def of(cls, sums: Sums, unloaded: int) -> "Rows":
        bumps = 2 * sums.bump_work.shape[0]
        sides = bumps + 2 * sums.side_work.shape[0] + unloaded
        return cls(slice(0, bumps), slice(bumps, sides), slice(sides, sides + sums.cuts.shape[0]))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Observed:
    """All that a residual needs of a sample, as its material felt it. It is a pytree."""

    gradient: Array
    """(2, 2, n, H) F from the stress-free state."""
    carry: Array | None
    """(2, 2, n, 1) takes P to the reference image's areas, where the virtual work is summed."""
    compared: Array
    """(T,) picks the frames that are compared with the loads out of the H that are followed."""
    sums: Sums
    load: Array
    """(T,) the size of each frame's load."""
    scale: Array
    """(R, T) a factor on each sum, which is 0 where it was not measured."""
    target: Array
    """(R, T) what the scaled sums should be."""
    turn: float = field(metadata={"static": True})
    """Of the loading axes."""
    unloaded: int = field(metadata={"static": True})
    """How many mean stresses must vanish."""
    across: int = field(metadata={"static": True})
    """The axis of the sideways stress."""

    @property
    def rows(self) -> Rows:
        return Rows.of(self.sums, self.unloaded)

    @property
    def virtual_fields(self) -> np.ndarray:
        """(2 Q + 2 S,) the one that each row of virtual work belongs to."""
        inner, sides = np.split(np.arange(self.sums.reach.shape[0]), [self.sums.bump_work.shape[0]])
        return np.concatenate([inner, inner, sides, sides])


def observed(sample: Sample, mounting: Mounting, unloaded: int) -> Observed:
    """Host set-up."""
    (whole, covered), load = sample.tracked, sample.load
    inner, sides = np.split(whole, [sample.sums.bump_work.shape[0]])
    window = window_stress(sample.experiment, mounting, sample.numbers).T
    on_cuts, shear = window[sample.cut_axes], window[2]
    measured = ~np.isnan(on_cuts) & (covered > _LEAST_TRACKED)
    shear_known = (covered[0] > _LEAST_TRACKED) & ~np.isnan(shear)
    of_means, of_cuts = (
        np.tile(shear_known / load, (unloaded, 1)),
        measured / (load * covered.clip(_LEAST_TRACKED)),
    )
    scale = np.concatenate([inner, inner, sides, sides, of_means, of_cuts])
    target, first_cut = np.zeros(scale.shape), len(scale) - len(on_cuts)
    target[first_cut:] = np.where(measured, on_cuts / load, 0)
    if unloaded:
        target[first_cut - unloaded] = np.where(shear_known, shear / load, 0)
    gradient, carry = sample.deformation(mounting)
    compared, across = (
        np.arange(len(sample.followed))[sample.compared],
        int(sample.experiment.loaded.argmin()),
    )
    return Observed(
        gradient, carry, compared, sample.sums, load, scale, target, float(mounting.turn), unloaded, across
    )


class VirtualWork(NamedTuple):
    """Of B stresses, in the data's stress unit."""

    sums: Array
    """(R, B, T)"""
    scale: Array
    """(R, B, T) what makes them shares of the stress."""
    around: Array
    """(2 Q + 2 S, B, T) the size of the stress under each virtual field."""


def virtual_work(test: Observed, stress: Array, stiffness: Array | None = None) -> VirtualWork:
    """Of B stresses (2, 2, n, B, T), which a `stiffness` map (n,) may have gone into.

    Work is divided by the stress around it. Otherwise a fit would go soft wherever the noise is high.
    """
    xp, sums, works = namespace(stress), summed(test, stress), len(test.virtual_fields)
    scale = xp.broadcast_to(test.scale[:, None], sums.shape)
    if not works:
        return VirtualWork(sums, scale, sums[:0])
    size, floor = size_of(stress), FLOOR * test.load
    around = under_fields(test, size)
    if stiffness is not None:
        floor = under_fields(test, mapped_floor(test, size, stiffness)) + 1e-6 * floor
    return VirtualWork(sums, xp.concatenate([scale[:works] / (around + floor), scale[works:]]), around)


def residuals(test: Observed, work: VirtualWork) -> Array:
    """(T R, B) frame by frame."""
    return by_frame(work.sums * work.scale - test.target[:, None])


def robust_loss(residuals: Array, weights: Array, knees: Array) -> Array:
    """A weighted sum of half squares over the knee, which turn into sizes beyond it. All are (rows,)."""
    xp = namespace(residuals)
    return xp.sum(weights * residuals**2 / (xp.hypot(residuals, knees) + knees))


def summed(test: Observed, stress: Array) -> Array:
    """(R, B, T) the sums, which are linear in the stress (2, 2, n, B, T)."""
    return namespace(stress).concatenate([_applied(*part) for part in parts(test, stress)])


def parts(test: Observed, stress: Array) -> Iterator[tuple[Any, Array]]:
    """The rows' matrices in order, each with the components (k, n, B, T) that it sums."""
    sums, pulled = test.sums, in_turned_axes(stress, test.turn)
    if sums.bump_work.shape[0]:
        carried = stress if test.carry is None else product(stress, test.carry[..., None])
        yield from ((sums.bump_work, row) for row in carried)
    if sums.side_work.shape[0]:
        yield from ((sums.side_work, row) for row in pulled)
    if test.unloaded:
        gradient = in_turned_axes(test.gradient[..., test.compared], test.turn)
        true = true_over_stretch(pulled, gradient[:, :, :, None])
        means = (true[0, 1], true[test.across, test.across])[: test.unloaded]
        yield from ((sums.mean, each[None]) for each in means)
    yield sums.cuts, namespace(stress).stack([pulled[0, 0], pulled[1, 1]])


def under_fields(test: Observed, values: Array) -> Array:
    """(2 Q + 2 S, B, T) the mean of values (n, B, T) under each row's virtual field."""
    return _applied(test.sums.reach, values[None])[test.virtual_fields]


def mapped_floor(test: Observed, size: Array, stiffness: Array) -> Array:
    """(n, B, T) the floor under a map (n,), from the size of the stress (n, B, T).

    It follows the map. A fixed floor would reward a map that leaves all the load to a strip along a free
    edge, and makes the rest too soft to be out of equilibrium.
    """
    stiffness = stiffness[:, None, None]
    return FLOOR * stiffness * _applied(test.sums.mean, (size / stiffness)[None])


def true_over_stretch(stress: Array, gradient: Array) -> Array:
    """Kirchhoff stress from P and F (2, 2, ...), over the larger stretch so as to compare with a load."""
    larger = namespace(gradient).maximum(gradient[0, 0], gradient[1, 1])
    return product(stress, gradient.swapaxes(0, 1) / larger)


def by_frame(values: Array) -> Array:
    """(T R, B) from (R, B, T)."""
    return values.transpose(2, 0, 1).reshape(-1, values.shape[1])


def _applied(matrix: Any, components: Array) -> Array:
    """(R, B, T) from (R, k n) and (k, n, B, T)."""
    return (matrix @ components.reshape(matrix.shape[1], -1)).reshape(-1, *components.shape[2:])
