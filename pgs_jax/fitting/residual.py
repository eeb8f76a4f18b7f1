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

from pgs_jax.materials.material import Material
from pgs_jax.materials.tensors import Array, in_turned_axes, namespace, product, size_of
from pgs_jax.specimen.mounting import Mounting
from pgs_jax.specimen.sample import Sample, Sums, window_stress

FLOOR = 0.2
"""Of a frame's load. Added to the stress under a virtual field, so that unloaded corners count for little."""
_LEAST_TRACKED = 0.9
"""Of a cross-section whose load is compared."""


class FreeSides(NamedTuple):
    """What is known of a specimen's sides, and of the stresses that its grips cannot carry."""

    free: bool
    narrows_enough: bool
    """For an incompressible material."""
    corrected: bool
    """Whether the mounting is fitted."""

    @property
    def believed(self) -> bool:
        return self.free and self.narrows_enough

    def count_for(self, material: Material) -> bool:
        """If a material's own parameters cannot free a side, they must not be bent to try."""
        if not material.incompressible:
            return self.free
        return self.believed and (self.corrected or not material.isotropic)


class Rows(NamedTuple):
    """Where each kind lies among a frame's residuals."""

    inner: slice
    sides: slice
    loads: slice

    @classmethod
    def of(cls, sums: Sums, unloaded: int) -> "Rows":
        inner = 2 * sums.inner_work.shape[0]
        sides = inner + 2 * sums.side_work.shape[0] + unloaded
        return cls(slice(0, inner), slice(inner, sides), slice(sides, sides + sums.sections.shape[0]))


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
    steps: Array
    """(H,) seconds since the frame before."""
    free_width: Array
    """The frames among the H whose width was not seen."""
    measured: Array
    """(n, T) where F is known."""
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
        inner, sides = np.split(np.arange(self.sums.reach.shape[0]), [self.sums.inner_work.shape[0]])
        return np.concatenate([inner, inner, sides, sides])


def observed(sample: Sample, mounting: Mounting) -> Observed:
    """Host set-up."""
    (whole, covered), load, unloaded = sample.tracked, sample.load, sample.unloaded
    inner, sides = np.split(whole, [sample.sums.inner_work.shape[0]])
    window = window_stress(sample.experiment, mounting, sample.numbers).T
    on_sections, shear = window[sample.section_axes], window[2]
    measured = ~np.isnan(on_sections) & (covered > _LEAST_TRACKED)
    shear_known = (covered[0] > _LEAST_TRACKED) & ~np.isnan(shear)
    of_means, of_sections = (
        np.tile(shear_known / load, (unloaded, 1)),
        measured / (load * covered.clip(_LEAST_TRACKED)),
    )
    scale = np.concatenate([inner, inner, sides, sides, of_means, of_sections])
    target, first_section = np.zeros(scale.shape), len(scale) - len(on_sections)
    target[first_section:] = np.where(measured, on_sections / load, 0)
    if unloaded:
        target[first_section - unloaded] = np.where(shear_known, shear / load, 0)
    gradient, carry = sample.deformation(mounting)
    compared, across = np.arange(len(sample.followed))[sample.compared], sample.experiment.loaded.argmin()
    frames = compared, sample.steps, np.flatnonzero(sample.free_width), sample.seen[1]
    axes = float(mounting.turn), unloaded, int(across)
    return Observed(gradient, carry, *frames, sample.sums, load, scale, target, *axes)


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
    """(T R,) of one stress, frame by frame."""
    return by_frame(work.sums * work.scale - test.target[:, None])[:, 0]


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
    if sums.inner_work.shape[0]:
        carried = stress if test.carry is None else product(stress, test.carry[..., None])
        yield from ((sums.inner_work, row) for row in carried)
    if sums.side_work.shape[0]:
        yield from ((sums.side_work, row) for row in pulled)
    if test.unloaded:
        gradient = in_turned_axes(test.gradient[..., test.compared], test.turn)
        true = true_over_stretch(pulled, gradient[:, :, :, None])
        means = (true[0, 1], true[test.across, test.across])[: test.unloaded]
        yield from ((sums.mean, each[None]) for each in means)
    yield sums.sections, pulled.reshape(4, *pulled.shape[2:])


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
